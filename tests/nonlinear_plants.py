"""Nonlinear models, and a slow simulation of them that shares nothing with the package."""

from itertools import pairwise

import control as ct
import numpy as np
from scipy.integrate import solve_ivp

import ensemble_ctrl as ec


def crane(t, x, u, length):
    pull = 9.81 * np.sin(x[2]) + u[0] * np.cos(x[2])
    return [x[1], u[0], x[3], -pull / length - 0.02 * x[3]]


def pendulum(t, x, u, length):
    return [x[1], u[0] - 9.81 / length * np.sin(x[0]) - 0.1 * x[1]]


def robot(t, x, u, radius):
    """Two wheels: position and heading."""
    return [radius * u[0] * np.cos(x[2]), radius * u[0] * np.sin(x[2]), radius * u[1]]


def system(rates, states, inputs=1, output=None, dt=0):
    """A model with the one parameter "p"."""

    def update(t, x, u, params):
        return rates(t, x, u, params["p"])

    return ct.nlsys(update, output, states=states, inputs=inputs, params={"p": 1.0}, dt=dt)


def family(rates, states, span, **more):
    return ec.Ensemble.nonlinear(system(rates, states, **more), {"p": span})


def crane_problem(horizon=10, **more):
    return ec.SteeringProblem(family(crane, 4, (2, 4)), [30, 0, 0, 0], horizon, **more)


def paths(rates, u, members, start, times=None, method="DOP853"):
    """The states (members, times, n), by default at the input's breakpoints."""
    members, edges = np.asarray(members, dtype=float), np.asarray(u.breakpoints)
    times = edges if times is None else np.asarray(times, dtype=float)
    x = np.outer(start, np.ones(len(members)))
    found = {0.0: x}

    def flat(t, y, left, right):
        inside = np.clip(t, left + 1e-11 * (right - left), right - 1e-11 * (right - left))
        values = rates(inside, y.reshape(x.shape), u([inside])[:, 0], members)
        return np.concatenate([value + 0 * members for value in values])

    for span in pairwise(np.union1d(edges, times)):
        run = solve_ivp(flat, span, x.ravel(), method, args=span, rtol=1e-11, atol=1e-13)
        x = found[span[1]] = run.y[:, -1].reshape(x.shape)
    return np.array([found[t] for t in times]).transpose(2, 0, 1)


def worst_error(rates, u, span, start, target):
    ends = paths(rates, u, np.linspace(*span, 301), start)[:, -1]
    return np.linalg.norm(ends - target, axis=1).max()
