"""Responses as Dask arrays, a chunk of members at a time."""

import pickle
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from ..families.family import Family, Run
from ..numerics.arrays import Array
from ..signals.waveform import Waveform
from ..support import checks
from ..support.extras import import_extra


def lazy_signals(
    family: Family, run: Run, u: Waveform, times: Array, points: Array, chunks: int, kind: str
) -> Any:
    """The "states" or "outputs" (members, times, channels). A lost chunk can be redone alone."""
    dask, arrays = (import_extra(name, "dask", "chunks=") for name in ("dask", "dask.array"))
    channels = len(family.signals.named(kind))
    checks.fits_in_memory(
        2 * min(chunks, len(points)) * len(times) * channels,
        f"One chunk of {chunks:,} members",
        "Lower chunks.",
    )
    # As one node of the graph the job is sent to a worker once, not with every chunk.
    job = dask.delayed(_Job(family, run, u, times, kind), traverse=False)
    members = arrays.from_array(points[:, :, None], chunks=(chunks, -1, -1))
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

    def __reduce__(self) -> tuple[Any, ...]:
        if (parts := pickled(vars(self))) is None:
            raise pickle.PicklingError(
                "The plant does not pickle, so neither does a lazy response. Compute it first, or "
                "let the plant refer to plain data only."
            )
        return _unpickled, (parts,)


def _unpickled(parts: bytes) -> _Job:
    return _Job(**pickle.loads(parts))


def pickled(value: Any) -> bytes | None:
    """Something that holds a user's functions, as bytes; None if they do not pickle."""
    # cloudpickle comes with Dask, and takes lambdas too.
    module = import_module("cloudpickle") if find_spec("cloudpickle") else pickle
    try:
        return module.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def _run(points: Array, job: _Job) -> Array:
    # Threads share the job, so each chunk takes a copy, which keeps what the start has prepared.
    return job.family.started(job.run).response(points[:, :, 0], job.u, job.times, job.kind)
