"""Sparse finite-element plants, and their exact responses by dense arithmetic."""

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.spatial import Delaunay


class Sheet:
    """Linear triangles on an irregular mesh of the unit square, with nodes in random order."""

    def __init__(self, side, seed=0):
        rng = np.random.default_rng(seed)
        axis = np.linspace(0, 1, side)
        nodes = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
        inside = (nodes > 0) & (nodes < 1)
        self.nodes = rng.permutation(nodes + inside * rng.uniform(-0.3, 0.3, nodes.shape) / side)
        self.size, self.triangles = len(nodes), Delaunay(self.nodes).simplices
        corners = self.nodes[self.triangles]
        self.centres = corners.mean(axis=1)
        frames = np.concatenate([np.ones((len(corners), 3, 1)), corners], axis=2)
        self.areas = np.abs(np.linalg.det(frames))[:, None, None] / 2
        self.slopes = np.linalg.inv(frames)[:, 1:]
        self._stiffness = self.areas * self.slopes.swapaxes(1, 2) @ self.slopes
        self.mass = self._assemble(self.areas * (1 + np.eye(3)) / 12)
        self.lumped = self.mass.sum(axis=1)

    def _assemble(self, elements):
        rows = np.repeat(self.triangles, 3, axis=1).ravel()
        columns = np.tile(self.triangles, 3).ravel()
        return sparse.csr_array((elements.ravel(), (rows, columns)), (self.size, self.size))

    def stiffness(self, coefficient=1.0):
        """With no boundary condition, so that it is singular. One coefficient for each triangle."""
        return self._assemble(np.reshape(coefficient, (-1, 1, 1)) * self._stiffness)

    def convection(self, velocity):
        return self._assemble(np.repeat(self.areas * (velocity @ self.slopes)[:, None] / 3, 3, 1))

    def spot(self, x, y, width=0.12):
        """Weights that average over a patch."""
        weights = self.lumped * np.exp(-(((self.nodes - [x, y]) / width) ** 2).sum(axis=1))
        return weights / weights.sum()

    def edge(self):
        """A conductance, or a spring, of 1 in all along the side x = 0."""
        left = self.nodes[:, 0] == 0
        return sparse.diags_array(left / left.sum())


def cooled(side):
    """Heat with a draught, and a patch whose conductivity is not affine in its parameter."""
    sheet = Sheet(side)
    b = np.column_stack([sheet.spot(0.2, 0.3), sheet.spot(0.4, 0.8)])
    c = np.array([sheet.spot(0.5, 0.4), sheet.spot(0.8, 0.7)])
    flow = sheet.convection(np.array([1.0, 0.0]))

    def plant(place, speed=3.0):
        bump = np.exp(-(((sheet.centres - [place, 0.5]) / 0.3) ** 2).sum(axis=1))
        return -sheet.stiffness(1 + bump) - speed * flow - 20 * sheet.edge(), b, c, 0

    return plant, sheet


def membrane(side, held=30.0, damping=2e-3):
    """Mass, stiffness, damping, load and probe of a lightly damped sheet, free if not `held`."""
    sheet = Sheet(side)
    stiffness = sheet.stiffness() + held * sheet.edge()
    load, probe = sheet.spot(0.8, 0.6, 0.3), sheet.spot(0.9, 0.3, 0.3)
    return sheet.mass, stiffness, damping * stiffness, load, probe


def first_order(m, k, d, load, probe):
    """(A, B, C, D) and E for positions and then velocities; the outputs are the probe's."""
    one = sparse.eye_array(len(load))
    a = sparse.block_array([[None, one], [-k, -d]])
    return (a, np.append(0 * load, load), np.kron(np.eye(2), probe), 0), sparse.block_diag([one, m])


def exact_states(matrices, mass, edges, samples, start=None, drift=None):
    """The states (len(edges), n) under samples (len(edges) - 1, m) held between the edges."""
    a = matrices[0].toarray()
    n = len(a)
    columns = np.column_stack([a, matrices[1], np.zeros(n) if drift is None else drift])
    generator = np.zeros((columns.shape[1],) * 2)
    generator[:n] = columns if mass is None else np.linalg.solve(mass.toarray(), columns)
    widths, which = np.unique(np.round(np.diff(edges), 13), return_inverse=True)
    steps = [expm(generator * width)[:n] for width in widths]
    path = [np.zeros(n) if start is None else start]
    for k, sample in zip(which, np.reshape(samples, (len(which), -1)), strict=True):
        path.append(steps[k] @ np.concatenate([path[-1], sample, [1]]))
    return np.array(path)


def exact_outputs(matrices, mass, u, end, steps, **more):
    """The outputs (steps + 1, p) at even times, among which a held input's breakpoints must be."""
    edges = np.linspace(0, end, steps + 1)
    samples = np.reshape(u((edges[1:] + edges[:-1]) / 2), (-1, steps)).T
    return exact_states(matrices, mass, edges, samples, **more) @ matrices[2].T


def line(elements):
    """Stiffness and mass of linear elements on the unit interval, free at both ends."""
    slope = sparse.eye_array(elements, elements + 1, k=1) - sparse.eye_array(elements, elements + 1)
    squares, mean = slope.T @ slope, abs(slope) / 2
    return (elements * squares).tocsr(), ((mean.T @ mean + squares / 12) / elements).tocsr()
