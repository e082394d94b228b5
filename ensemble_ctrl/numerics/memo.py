"""Remember a costly function of parameter points for the length of one job."""

from collections.abc import Callable

import numpy as np

from .arrays import Array

# When this many numbers (256 MB) are held, the memo starts afresh.
CAPACITY = 2**25


class Memo:
    """Wraps a function from points (N, d) to an array (N, ...), and asks it once per point."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function
        self._rows: dict[bytes, int] = {}
        self._store: Array = np.empty(0)

    def __call__(self, points: Array) -> Array:
        if len(self._rows) * self._store[:1].size > CAPACITY:
            self._rows = {}
        points = np.ascontiguousarray(points, dtype=float)
        keys = points.view(f"V{points.shape[1] * points.itemsize}").ravel().tolist()
        missing = {key: index for index, key in enumerate(keys) if key not in self._rows}
        if missing:
            values = self._function(points[list(missing.values())])
            used, needed = len(self._rows), len(self._rows) + len(values)
            if needed > len(self._store):
                grown = np.empty((needed + used, *values.shape[1:]))
                if used:
                    grown[:used] = self._store[:used]
                self._store = grown
            self._store[used:needed] = values
            self._rows.update(zip(missing, range(used, needed), strict=True))
        return self._store[[self._rows[key] for key in keys]]
