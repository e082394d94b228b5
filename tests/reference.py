"""Slow answers that share no code with the package."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


def final_states(plant, points, u, start=0.0, end=None):
    """Integrate all members with a Runge-Kutta method, stopping at the input's breakpoints."""
    rows = np.asarray(points).reshape(len(points), -1)
    a, b = (np.array(part) for part in zip(*(plant(*row) for row in rows), strict=True))
    x = np.broadcast_to(start, a.shape[:2]).astype(float)
    end = u.breakpoints[-1] if end is None else end
    edges = np.union1d(u.breakpoints[u.breakpoints < end], [0, end])
    for left, right in itertools.pairwise(edges):
        inset = 1e-13 * end

        def rates(t, flat, low=left + inset, high=right - inset):
            states = flat.reshape(len(a), -1, 1)
            return ((a @ states)[..., 0] + b @ u(min(max(t, low), high))).ravel()

        x = solve_ivp(rates, (left, right), x.ravel(), "DOP853", rtol=1e-13, atol=1e-15).y[:, -1]
    return x.reshape(len(a), -1)


def errors(plant, points, u, target, start=0.0, end=None):
    return np.linalg.norm(final_states(plant, points, u, start, end) - target, axis=1)


def sampled_reach(system, dt, steps):
    """The matrix from held samples to the final state, by the toolbox's discretisation."""
    sampled = system.sample(dt)
    powers = (np.linalg.matrix_power(sampled.A, k) for k in range(steps - 1, -1, -1))
    return np.hstack([power @ sampled.B for power in powers])


def gauss(edges, count=20):
    nodes, weights = np.polynomial.legendre.leggauss(count)
    halves = np.diff(edges)[:, None] / 2
    return (np.array(edges[:-1])[:, None] + halves * (nodes + 1)).ravel(), (
        halves * weights
    ).ravel()


def distance(u, function):
    """The L² distance between an input and a function of time, over the input's span."""
    t, weights = gauss(u.breakpoints)
    return float(np.sqrt(np.sum((u(t) - function(t)) ** 2 * weights)))
