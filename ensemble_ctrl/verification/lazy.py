"""Responses as Dask arrays, a chunk of members at a time."""

from typing import Any

import numpy as np

from ..numerics.arrays import Array
from ..signals.input_signal import InputSignal
from ..support import checks
from .simulator import Simulator


def lazy_signals(
    simulator: Simulator, u: InputSignal, times: Array, points: Array, chunks: int, kind: str
) -> Any:
    """The "states" or "outputs" (members, times, channels). A lost chunk can be redone alone."""
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            "chunks= needs Dask, which comes with the extra ensemble_ctrl[dask]. In the project's "
            'folder run: pip install ".[dask]"'
        ) from error
    family = simulator.family
    channels = len(family._signals.named(kind))
    checks.fits_in_memory(
        2 * min(chunks, len(points)) * len(times) * channels,
        f"One chunk of {chunks:,} members",
        "Lower chunks.",
    )
    # As one node of the graph the job is sent to a worker once, not with every chunk.
    job = dask.delayed(_Job(simulator, u, times, kind), traverse=False)
    members = dask.array.from_array(points[:, :, None], chunks=(chunks, -1, -1))
    return members.map_blocks(
        _run,
        job,
        chunks=(members.chunks[0], (len(times),), (channels,)),
        dtype=float,
        meta=np.empty((0, 0, 0)),
    )


class _Job:
    def __init__(self, simulator: Simulator, u: InputSignal, times: Array, kind: str) -> None:
        self.simulator, self.u, self.times, self.kind = simulator, u, times, kind


def _run(points: Array, job: _Job) -> Array:
    return job.simulator.signals(points[:, :, 0], job.u, job.times, job.kind)
