"""From the derivatives of single steps to those of a whole path, by one backward pass."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Array
from .paths import Paths


@dataclass(frozen=True, eq=False)
class Variation:
    """K states on some paths, and what their derivatives by the input are made of."""

    paths: Paths
    # (S, N, n, n + q): each step's end by its start, and by the q coefficients of its piece.
    matrices: Array
    member: Array  # (K,)
    node: Array  # (K,): the last node before each state
    last: Array  # (K, n, n + q): the same derivatives for the stretch from that node on
    states: Array  # (K, n)

    def pulled_back(self, rows: Array, part: slice) -> Array:
        """The derivatives (K, r, pieces, q) of `rows @ state`, for some states' rows (K, r, n)."""
        member, node, (count, r, n) = self.member[part], self.node[part], rows.shape
        entering = rows @ self.last[part]
        terms = np.zeros((node.max() + 1, count, r, entering.shape[2]))
        starts = {int(at): np.flatnonzero(node == at) for at in np.unique(node)}
        for step in range(len(terms) - 1, -1, -1):
            if step + 1 < len(terms):
                own = self.matrices[step].take(member, axis=0)
                np.matmul(terms[step + 1, :, :, :n], own, out=terms[step])
            if (these := starts.get(step)) is not None:
                terms[step, these] = entering[these]
        pieces = len(self.paths.signal.coefficients)
        places = (self.paths.pieces[: len(terms), member] + pieces * np.arange(count)).ravel()
        gather = sparse.csc_array(
            (np.ones(len(places)), places, np.arange(len(places) + 1)),
            (count * pieces, len(places)),
        )
        forced = gather @ terms[..., n:].reshape(len(places), -1)
        return np.asarray(forced.reshape(count, pieces, r, -1).swapaxes(1, 2))
