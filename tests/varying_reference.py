"""Time-varying and delayed members, one at a time, by methods that share nothing with ours."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp


def late(u, delay, t):
    """The input that arrives at time t."""
    delays = np.broadcast_to(delay, len(u(0.0)))
    return np.array([u(t - lag)[k] if t >= lag else 0.0 for k, lag in enumerate(delays)])


def path(plant, u, times, *, start=None, delay=0.0, drift=0.0, jumps=(), method="DOP853"):
    """The states (times, n) of the member `plant(t)`, by an integrator that stops at each jump."""
    x = np.zeros(len(plant(0.0)[0])) if start is None else np.array(start, dtype=float)
    edges = np.concatenate([[0], times, jumps, np.add.outer(delay, u.breakpoints).ravel()])
    edges, states, inset = np.unique(edges[edges <= times[-1]]), {0.0: x}, 1e-13 * times[-1]
    for left, right in itertools.pairwise(edges):

        def rates(t, x, low=left + inset, high=right - inset):
            t = min(max(t, low), high)
            a, b = plant(t)[:2]
            return np.dot(a, x) + np.dot(b, late(u, delay, t)) + drift

        if right - left > 4 * inset:
            x = solve_ivp(rates, (left, right), x, method, rtol=1e-12, atol=1e-14).y[:, -1]
        states[right] = x
    return np.array([states[t] for t in times])


def outputs(plant, u, times, states, delay=0.0):
    return np.array(
        [
            np.dot(plant(t)[2], x) + np.dot(plant(t)[3], late(u, delay, t))
            for t, x in zip(times, states, strict=True)
        ]
    )


def recursion(plant, u, steps, dt, *, start, delay=0.0, drift=0.0):
    """The states (steps + 1, n) of a discrete member."""
    states = [np.array(start, dtype=float)]
    for k in range(steps):
        a, b = plant(k * dt)[:2]
        states.append(np.dot(a, states[-1]) + np.dot(b, late(u, delay, (k + 0.5) * dt)) + drift)
    return np.array(states)


def random_plant(rng, varying=True, n=3, m=2, p=2):
    """plant(t, θ) with feedthrough, which jumps at t = θ if it is `varying`."""
    terms = rng.normal(size=(4, n + p, n + m)) / 2

    def plant(t, theta):
        whole = terms[0] + theta * terms[1] / 2
        if varying:
            whole = whole + np.sin(2 * t) * terms[2] + (t > theta) * terms[3]
        return whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]

    return plant
