"""The cones that bound the misses, and a shortcut for programmes with hundreds of modes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..arrays import Array, apply
from .conic import ConeProgramme

# Clarabel factors a dense programme slowly; from this many modes on, subspaces are quicker.
MANY_MODES = 150
SUBSPACE_ROUNDS = 12
# The duality gap, as a share of the objective, at which a subspace holds the optimum.
SUBSPACE_GAP = 1e-4


def add_misses(
    cones: ConeProgramme, first: int, slopes: Array, offsets: Array, live: Array, free_bound: bool
) -> Callable[[Array], Array]:
    """‖slopes_k x[first:] + offsets_k‖ <= 1, or with `free_bound` <= x[-1], for each k.

    Only `live` rows count. Returns the function that reads their multipliers, shape (K, r).
    """
    if slopes.shape[1] > 2 * (slopes.shape[2] + 1):
        # Many channels move in few directions, and a rotation of each miss keeps its length.
        turns, short = np.linalg.qr(np.dstack([slopes, offsets]))
        every = np.ones(short.shape[:2], dtype=bool)
        of_short = add_misses(cones, first, short[..., :-1], short[..., -1], every, free_bound)
        return lambda multipliers: apply(turns, of_short(multipliers))
    widths, places = np.maximum(live.sum(axis=1), 1), []
    for width in np.unique(widths):
        moments = np.flatnonzero(widths == width)
        index = moments[:, None], np.argsort(~live[moments], axis=1, kind="stable")[:, :width]
        block = np.zeros((len(moments), width + 1, cones.size - first))
        block[:, 1:, : slopes.shape[2]], block[:, 0, -1] = slopes[index], free_bound
        offset = np.insert(offsets[index], 0, not free_bound, axis=1).ravel()
        places.append(
            (index, cones.norms(block.reshape(len(offset), -1), offset, width + 1, first))
        )

    def read(multipliers: Array) -> Array:
        result = np.zeros(live.shape)
        for index, where in places:
            result[index] = multipliers[where].reshape(len(index[0]), -1)[:, 1:]
        return result

    return read


@dataclass(frozen=True, eq=False)
class ModalProgramme:
    """Minimise ‖gains · y + centre‖², with all misses within 1, or plus the largest miss."""

    slopes: Array  # (K, r, modes)
    offsets: Array  # (K, r)
    live: Array  # (K, r): the rows that are not padding
    gains: Array
    centre: Array
    free_bound: bool

    def solve(self) -> tuple[Array, Array] | None:
        """The modes y and the misses' multipliers (K, r); None if the bound cannot be met."""
        if not len(self.gains):  # no input moves any member
            return (self.gains, 0 * self.offsets) if self.free_bound else None
        if len(self.gains) > max(MANY_MODES, 2 * len(self.slopes)) and (
            found := self._by_subspaces()
        ):
            return found
        return self._within(None)

    def objective(self, y: Array) -> float:
        largest = np.linalg.norm(self.slopes @ y + self.offsets, axis=1).max()
        return float(np.sum((self.gains * y + self.centre) ** 2) + self.free_bound * largest)

    def _within(self, span: Array | None) -> tuple[Array, Array] | None:
        """The optimum among combinations of the columns of `span`, or among all modes."""
        slopes = self.slopes if span is None else self.slopes @ span
        cones = ConeProgramme(slopes.shape[2] + 1)
        of_misses = add_misses(cones, 0, slopes, self.offsets, self.live, self.free_bound)
        root = np.diag(self.gains) if span is None else self.gains[:, None] * span
        quadratic = np.pad(2 * (root**2 if span is None else root.T @ root), (0, 1))
        quadratic[-1, -1] = not self.free_bound
        solved = cones.solve(quadratic, np.append(2 * self.centre @ root, self.free_bound))
        if solved is None:
            return None
        x, multipliers = solved[0][:-1], of_misses(solved[1])
        return x if span is None else span @ x, multipliers

    def _by_subspaces(self) -> tuple[Array, Array] | None:
        """The optimum is a least-squares solution with one weight per moment. So that solution and
        its derivatives by the K weights span a small space, whose optimum gives better weights."""
        count, _, modes = self.slopes.shape
        weights, found, y = np.ones(count), None, np.zeros(modes)
        for _ in range(SUBSPACE_ROUNDS):
            active = weights > 1e-9 * weights.max()
            weights, roots = weights * active, np.sqrt(weights[active])[:, None]
            rows = (self.slopes[active] * roots[..., None]).reshape(-1, modes)
            try:
                normal = cho_factor(rows.T @ rows + np.diag(self.gains**2))
            except np.linalg.LinAlgError:
                return None
            trial = -cho_solve(
                normal, self.gains * self.centre + (self.offsets[active] * roots).ravel() @ rows
            )
            misses = self.slopes @ trial + self.offsets
            if found is not None:
                least = np.sum((self.gains * trial + self.centre) ** 2) + weights @ np.sum(
                    misses**2, axis=1
                )
                least += 1 / (4 * weights.sum()) if self.free_bound else -weights.sum()
                if self.objective(y) - least <= SUBSPACE_GAP * self.objective(y):
                    return found
            pulls = np.einsum("kr,krj->jk", misses, self.slopes)
            span = np.linalg.qr(np.column_stack([y, trial, cho_solve(normal, pulls)]))[0]
            if (found := self._within(span)) is None:
                return None
            y = found[0]
            bound = (
                np.linalg.norm(self.slopes @ y + self.offsets, axis=1).max()
                if self.free_bound
                else 1
            )
            weights = np.linalg.norm(found[1], axis=1) / (2 * bound) + 1e-300
        return None
