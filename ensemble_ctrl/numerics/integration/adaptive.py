"""Integration of nonlinear systems."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.integrate import solve_ivp

from ..arrays import Array
from ..bases import legendre
from ..bases.piecewise import Piecewise

RELATIVE_TOLERANCE = 1e-10
# Past this many of the fastest time constants in a piece, an explicit method would crawl.
STIFF = 200
# A model that needs more on one piece chatters, as Coulomb friction does.
MAX_CALLS_PER_PIECE = 500_000

Equations = Callable[[float, Array, Array], Array]


class IntegrationError(ArithmeticError):
    """The model could not be followed."""


def integrate(
    updates: list[Equations],
    signal: Piecewise,
    start: Array,
    times: Array,
    sizes: Array,
    rate: float,
) -> Array:
    """The states (N, len(times), n) of continuous-time members, integrated as one system.

    The integrator stops at each of the signal's edges, so that it cannot step over a pulse.
    `sizes` are the states' magnitudes, and `rate` is that of the fastest mode.
    """
    count, n = start.shape
    result = np.empty((count, len(times), n))
    result[:, times <= 0] = start[:, None]
    x = start.ravel()
    for (left, right), series in zip(
        itertools.pairwise(signal.edges), signal.coefficients, strict=True
    ):
        inside = np.flatnonzero((times > left) & ((times <= right) | (right == signal.edges[-1])))
        stiff = rate * (right - left) > STIFF
        options = (
            {"method": "LSODA", "lband": n - 1, "uband": n - 1}
            if stiff
            else {"method": "DOP853", "first_step": min(right - left, 1 / max(rate, 1e-300))}
        )
        solution = solve_ivp(
            _rates,
            (left, right),
            x,
            args=(updates, left, right, series, itertools.count()),
            dense_output=bool(len(inside)),
            rtol=RELATIVE_TOLERANCE,
            atol=np.tile(1e-2 * RELATIVE_TOLERANCE * sizes, count),
            **options,
        )
        x = solution.y[:, -1]
        if not solution.success or not np.isfinite(x).all():
            raise IntegrationError(f"its state escapes or is not finite at t = {solution.t[-1]:g}")
        if len(inside):
            result[:, inside] = solution.sol(times[inside]).reshape(count, n, -1).swapaxes(1, 2)
    return result


def _rates(
    t: float,
    x: Array,
    updates: list[Equations],
    left: float,
    right: float,
    series: Array,
    calls: "itertools.count[int]",
) -> Array:
    if next(calls) > MAX_CALLS_PER_PIECE:
        raise IntegrationError(f"its steps shrink to nothing at t = {t:g}, as at a discontinuity")
    u = legendre.values(np.array([(t - left) / (right - left)]), len(series) - 1)[0] @ series
    states = x.reshape(len(updates), -1).copy()
    rates = np.concatenate([update(t, own, u) for update, own in zip(updates, states, strict=True)])
    if np.isnan(rates).any() and np.array_equal(t, left):
        raise IntegrationError(f"it returns NaN at t = {t:g}")
    return rates


def iterate(
    updates: list[Equations], signal: Piecewise, start: Array, times: Array, dt: float
) -> Array:
    """The states (N, len(times), n) of discrete-time members."""
    steps = np.round(times / dt).astype(int)
    inputs = signal((np.arange(steps[-1]) + 0.5) * dt)
    path = np.empty((len(start), len(inputs) + 1, start.shape[1]))
    path[:, 0] = start
    for states, update in zip(path, updates, strict=True):
        for k, u in enumerate(inputs):
            states[k + 1] = update(k * dt, states[k].copy(), u)
    return path[:, steps]
