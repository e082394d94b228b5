"""Where a search over a box of parameters starts, so that it steps over no resonance."""

import numpy as np

from ..families.family import Family
from ..families.parameters import MAX_GRID_AXES, Parameters
from ..numerics.arrays import Array
from ..numerics.bases import chebyshev, time_grid
from ..numerics.search import patch
from ..numerics.stepping import resolution
from ..signals.waveform import Waveform

# By the number of parameters: about as many patches along an axis as a search's budget pays for.
MAX_PATCHES = {1: 4000, 2: 10, 3: 2}
# Radians along one parameter. A search resolves a fortieth of this, so it need not begin.
MAX_PHASE = 1e7
# The most members that a stated resolution may ask for.
MAX_RESOLVED_MEMBERS = 2_000_000


def first_patches(
    family: Family, duration: float, u: Waveform | None = None
) -> tuple[list[Array], Array]:
    """The cuts along each axis, and the radians by which the response turns within a patch."""
    box = family.parameters
    through = box.centre if len(box) == 1 else [box.low, box.centre[0], box.high]
    unit, cuts = chebyshev.nodes(32 if len(box) == 1 else 16), []
    for axis in range(len(box)):
        values, turns = chebyshev.spread(unit, box.low[axis], box.high[axis]), []
        for point in through:
            line = np.tile(point, (len(values), 1))
            line[:, axis] = values
            turns.append(family.turns(line, duration, u))
        if (phase := np.max(turns, axis=0).sum()) > MAX_PHASE:
            raise ValueError(
                f"Over a time of {duration:g} the members drift {phase:.1e} radians apart along "
                f"{box.names[axis]}, and the limit for a search is {MAX_PHASE:.0e}. Shorten the "
                "horizon or the dwell, or narrow theta."
            )
        cuts.append(resolution.patch_edges(values, np.max(turns, axis=0), MAX_PATCHES[len(box)]))
    return [edges for edges, _ in cuts], np.array([phase for _, phase in cuts])


def resolved(box: Parameters, edges: list[Array], phases: Array) -> tuple[list[Array], Array]:
    """Patches whose first samples are no further apart than the box's resolution."""
    if box.resolution is None:
        return edges, phases
    edges, phases = list(edges), phases.copy()
    for axis, width in enumerate(box.resolution):
        degree, lengths = patch.first_degrees(phases)[axis], np.diff(edges[axis])
        while degree < patch.GREATEST_DEGREE and lengths.max() * chebyshev.gap(degree) > width:
            degree *= 2
            phases[axis] = 2 * degree - patch.LEAST_DEGREE[len(box)]
        counts = np.maximum(np.ceil(lengths * chebyshev.gap(degree) / width * (1 + 1e-9)), 1)
        edges[axis] = time_grid.cuts(edges[axis], counts.astype(int))
    return edges, phases


def require_resolvable(box: Parameters) -> None:
    if box.resolution is None:
        return
    counts = (box.high - box.low) / box.resolution + 1
    if len(box) <= MAX_GRID_AXES:
        # Chebyshev points are further apart in the middle of a patch.
        counts = np.maximum(np.pi / 2 * counts, patch.LEAST_DEGREE[len(box)] + 1)
    if counts.prod() > MAX_RESOLVED_MEMBERS:
        raise ValueError(
            f"That resolution takes about {counts.prod():.1e} members, and the limit is "
            f"{MAX_RESOLVED_MEMBERS:,}. Give a coarser one, give it for fewer parameters, or "
            "narrow theta to where the feature may be."
        )
