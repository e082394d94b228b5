"""The cones that bound the misses, and a shortcut for programmes with hundreds of modes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..arrays import Array, apply
from .conic import ConeProgramme
from .room import Room

# Clarabel factors a dense programme slowly; from this many modes on, subspaces are quicker.
MANY_MODES = 150
SUBSPACE_ROUNDS = 12
# The duality gap, as a share of the objective, at which a subspace holds the optimum.
SUBSPACE_GAP = 1e-4


def add_misses(
    cones: ConeProgramme,
    first: int,
    slopes: Array,
    offsets: Array,
    live: Array,
    free_bound: bool,
    room: Room | None = None,
) -> Callable[[Array], Array]:
    """‖slopes_k x[first:] + offsets_k‖ <= 1, or with `free_bound` <= x[-1], for each k.

    Only `live` rows count, and those with `room` by their distance from it. Returns the function
    that reads their multipliers, shape (K, r).
    """
    wide = np.zeros(live.shape, dtype=bool) if room is None else room.wide
    plain, live = ~wide.any(axis=0), live | wide
    if plain.sum() > 2 * (slopes.shape[2] + 1):
        # Many channels move in few directions, and a rotation of each miss keeps its length.
        both, others = np.dstack([slopes, offsets]), np.flatnonzero(~plain)
        turns, short = np.linalg.qr(both[:, plain])
        both, added = np.hstack([short, both[:, others]]), ((0, 0), (short.shape[1], 0))
        live = np.pad(live[:, others], added, constant_values=True)
        room = room and replace(room, sides=np.pad(room.sides[:, others], (*added, (0, 0))))
        of_short = add_misses(cones, first, both[..., :-1], both[..., -1], live, free_bound, room)

        def turned(multipliers: Array) -> Array:
            result, (own, kept) = (
                np.empty(offsets.shape),
                np.hsplit(of_short(multipliers), added[1][:1]),
            )
            result[:, plain], result[:, others] = apply(turns, own), kept
            return result

        return turned

    # A range that is all of its miss needs neither a cone nor a slack.
    widths, places, slacks = np.maximum(live.sum(axis=1), 1), [], np.full(live.shape, -1)
    widths[(widths == 1) & wide.any(axis=1)] = 0
    loose = wide & (widths > 0)[:, None]
    slacks[loose] = cones.slacks(int(loose.sum()))
    for width in np.unique(widths[widths > 0]):
        moments = np.flatnonzero(widths == width)
        index = moments[:, None], np.argsort(~live[moments], axis=1, kind="stable")[:, :width]
        block, own = np.zeros((len(moments), width + 1, cones.size - first)), ~wide[index]
        block[:, 1:, : slopes.shape[2]], block[:, 0, -1] = (
            slopes[index] * own[..., None],
            free_bound,
        )
        offset = np.insert(offsets[index] * own, 0, not free_bound, axis=1).ravel()
        where = cones.norms(block.reshape(len(offset), -1), offset, width + 1, first)
        cones.link(np.flatnonzero(np.insert(~own, 0, False, axis=1)), slacks[index][~own], 1.0)
        places.append((index, own, where))
    sides = room and room.impose(cones, first, slopes, offsets, slacks, free_bound)
    if free_bound and not places:
        cones.nonnegative(np.ones((1, 1)), np.zeros(1), cones.size - 1)

    def read(multipliers: Array) -> Array:
        result = np.zeros(live.shape)
        for index, own, where in places:
            result[index] = multipliers[where].reshape(len(own), -1)[:, 1:] * own
        if sides:
            np.add.at(result, sides[0], sides[1] * multipliers[sides[2]])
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
    room: Room | None = None

    def solve(self) -> tuple[Array, Array] | None:
        """The modes y and the misses' multipliers (K, r); None if the bound cannot be met."""
        if not len(self.gains):  # no input moves any member
            return (self.gains, 0 * self.offsets) if self.free_bound else None
        many = len(self.gains) > max(MANY_MODES, 2 * len(self.slopes))
        if many and self.room is None and (found := self._by_subspaces()):
            return found
        return self._within(None)

    def objective(self, y: Array) -> float:
        misses = self.slopes @ y + self.offsets
        largest = np.linalg.norm(self.room.misses(misses) if self.room else misses, axis=1).max()
        return float(np.sum((self.gains * y + self.centre) ** 2) + self.free_bound * largest)

    def _within(self, span: Array | None) -> tuple[Array, Array] | None:
        """The optimum among combinations of the columns of `span`, or among all modes."""
        slopes = self.slopes if span is None else self.slopes @ span
        cones = ConeProgramme(slopes.shape[2] + 1)
        of_misses = add_misses(
            cones, 0, slopes, self.offsets, self.live, self.free_bound, self.room
        )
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
