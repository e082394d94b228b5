"""Where a search over a box of parameters starts, so that it steps over no resonance."""

import numpy as np

from ..families.family import Family
from ..numerics.arrays import Array
from ..numerics.bases import chebyshev
from ..numerics.stepping import resolution
from ..signals.waveform import Waveform

# By the number of parameters: about as many patches along an axis as a search's budget pays for.
MAX_PATCHES = {1: 4000, 2: 10, 3: 2}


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
        cuts.append(resolution.patch_edges(values, np.max(turns, axis=0), MAX_PATCHES[len(box)]))
    return [edges for edges, _ in cuts], np.array([phase for _, phase in cuts])
