"""Responses as Dask arrays, a chunk of members at a time."""

from typing import Any

import numpy as np

from ..families.family import Family, Run
from ..numerics.arrays import Array
from ..signals.waveform import Waveform
from ..support import checks


def lazy_signals(
    family: Family, run: Run, u: Waveform, times: Array, points: Array, chunks: int, kind: str
) -> Any:
    """The "states" or "outputs" (members, times, channels). A lost chunk can be redone alone."""
    try:
        import dask.array
    except ImportError as error:
        raise ImportError(
            "chunks= needs Dask, which comes with the extra ensemble_ctrl[dask]. In the project's "
            'folder run: pip install ".[dask]"'
        ) from error
    channels = len(family.signals.named(kind))
    checks.fits_in_memory(
        2 * min(chunks, len(points)) * len(times) * channels,
        f"One chunk of {chunks:,} members",
        "Lower chunks.",
    )
    # As one node of the graph the job is sent to a worker once, not with every chunk.
    job = dask.delayed(_Job(family, run, u, times, kind), traverse=False)
    members = dask.array.from_array(points[:, :, None], chunks=(chunks, -1, -1))
    return members.map_blocks(
        _run,
        job,
        chunks=(members.chunks[0], (len(times),), (channels,)),
        dtype=float,
        meta=np.empty((0, 0, 0)),
    )


class _Job:
    def __init__(self, family: Family, run: Run, u: Waveform, times: Array, kind: str) -> None:
        self.family, self.run, self.u, self.times, self.kind = family, run, u, times, kind


def _run(points: Array, job: _Job) -> Array:
    return job.family.started(job.run).response(points[:, :, 0], job.u, job.times, job.kind)
