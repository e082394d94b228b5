"""Stiff members: SciPy's implicit solvers for the states, and collocation for their derivatives."""

import threading
import warnings
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.integrate import ODEintWarning, odeint, solve_ivp

from ..arrays import Array, batches
from ..bases import legendre
from ..bases.piecewise import Piecewise, time_rounding
from . import differences
from .adaptive import ESCAPE, STALLED, YOUNG_SHARE
from .paths import OFFSET_SHARE, Equations, IntegrationError, Steps

# The three-stage Radau IIA method, which damps a mode entirely however fast it is.
RADAU_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1])
_POWERS = RADAU_NODES[:, None] ** np.arange(4)
RADAU_WEIGHTS = (_POWERS[:, 1:] / np.arange(1, 4)) @ np.linalg.inv(_POWERS[:, :3])
MAX_STEPS_PER_PIECE = 50_000
# Members integrated as one system share the solver's overhead, but also its steps.
GROUP = 256
# LSODA keeps its state in globals in some versions of SciPy.
_TURN = threading.RLock()


class Rationed:
    """Equations that fail once they have been called too often."""

    def __init__(self, rates: Equations, budget: float) -> None:
        self._rates, self._budget, self.calls = rates, budget, 0
        self.timed, self.one_time, self.precision = rates.timed, rates.one_time, rates.precision
        self.singly = rates.singly

    def __call__(self, t: Array, x: Array, u: Array, p: Array) -> Array:
        self.calls += 1
        if self.calls > self._budget:
            raise IntegrationError(p[:, 0], float(t[0]), STALLED)
        return self._rates(t, x, u, p)


def states(
    rates: Equations,
    signal: Piecewise,
    start: Array,
    p: Array,
    times: Array,
    tolerance: float,
    swings: Array,
) -> tuple[Array, Array]:
    """The states (N, len(times), n), and how far each (n,) swings.

    `swings` is a guess at that, by which errors are measured. A poor one costs another run.
    """
    for _ in range(4):
        floors = YOUNG_SHARE * np.where(swings > 0, swings, swings.max() or 1e-6)
        size = 1 if rates.singly else GROUP
        runs = [
            _together(rates, signal, start[:, part], p[:, part], times, tolerance, floors)
            for part in (slice(k, k + size) for k in range(0, p.shape[1], size))
        ]
        found = np.max([own for _, own in runs], axis=0)
        # What has not moved by a rounding of the others is taken for rounding itself.
        swings = np.where(found > 0, np.maximum(found, 1e-9 * found.max()), 0)
        if (floors <= swings)[swings > 0].all():
            break
    return np.concatenate([path for path, _ in runs]), swings


def _together(
    rates: Equations,
    signal: Piecewise,
    start: Array,
    p: Array,
    times: Array,
    tolerance: float,
    floors: Array,
) -> tuple[Array, Array]:
    (n, count), edges = start.shape, signal.edges
    # The solver follows the distance from the start, so that an offset costs no accuracy.
    origin, result = start.T.ravel(), np.zeros((len(times), count * n))
    floors = np.tile(floors, count) + OFFSET_SHARE * np.abs(origin)
    moved, swings = np.zeros((2, count * n))
    firsts = np.searchsorted(times, edges + time_rounding(edges), "right")
    for k, series in enumerate(signal.coefficients):
        width, inside = edges[k + 1] - edges[k], slice(firsts[k], firsts[k + 1])
        # Time counts from the breakpoint, where the fast modes need the finest steps.
        marks = np.minimum(times[inside] - edges[k], width)
        stops = np.union1d(marks, [0, width * RADAU_NODES[0], width])
        field = _field(rates, series, edges[k], width, start, p)
        longest = edges[-1] / 50 if rates.timed else width
        path = _piece(
            field, moved, stops, n, tolerance, tolerance * (floors + 0.1 * swings), longest
        )
        if path is None:
            if count == 1:
                raise IntegrationError(p[:, 0], edges[k], "its state escapes or is not finite")
            halves = [
                _together(rates, signal, start[:, half], p[:, half], times, tolerance, floors[:n])
                for half in (slice(count // 2), slice(count // 2, None))
            ]
            return np.concatenate([h[0] for h in halves]), np.maximum(halves[0][1], halves[1][1])
        result[inside], moved = path[np.searchsorted(stops, marks)], path[-1]
        swings = np.maximum(swings, np.abs(path).max(axis=0))
    swings = (swings + OFFSET_SHARE * np.abs(origin)).reshape(count, n).max(axis=0)
    return (result + origin).reshape(-1, count, n).swapaxes(0, 1), swings


def _field(
    rates: Equations, series: Array, left: float, width: float, start: Array, p: Array
) -> Callable[[float, Array], Array]:
    """The rates of the members' distances from their starts, flat, on one piece."""
    ones, degree = np.ones(p.shape[1]), len(series) - 1
    held = np.outer(series[0], ones)

    def field(t: float, moved: Array) -> Array:
        u = held
        if degree == 1:
            u = held + series[1, :, None] * (2 * t / width - 1)
        elif degree:
            u = (legendre.values(np.array([t / width]), degree) @ series).T * ones
        now = left + min(max(t, 1e-12 * width), (1 - 1e-12) * width)
        return rates(now * ones, start + moved.reshape(len(ones), -1).T, u, p).T.ravel()

    return field


def _piece(
    field: Callable[[float, Array], Array],
    start: Array,
    stops: Array,
    n: int,
    rtol: float,
    atol: Array,
    longest: float,
) -> Array | None:
    """The solution at the stops; None if there is none."""
    if not np.isfinite(field(0.0, start)).all():
        return None
    with _TURN, warnings.catch_warnings():
        warnings.simplefilter("ignore", ODEintWarning)
        path, record = odeint(
            field,
            start,
            stops,
            tfirst=True,
            full_output=True,
            ml=n - 1,
            mu=n - 1,
            rtol=rtol,
            atol=atol,
            tcrit=stops[-1:],
            hmax=longest,
            mxstep=MAX_STEPS_PER_PIECE,
        )
    if record["message"] == "Integration successful." and (np.abs(path) < ESCAPE).all():
        return np.asarray(path)
    if record["message"].startswith("Excess work") and len(start) > n:
        return None
    # LSODA starts with an explicit method, and does not step back from a NaN. Radau does neither.
    calls = iter(range(MAX_STEPS_PER_PIECE))

    def bounded(t: float, moved: Array) -> Array:
        if next(calls, None) is None:
            raise ValueError
        return field(t, moved)

    blocks = sparse.kron(sparse.eye_array(len(start) // n), np.ones((n, n)))
    options = {"rtol": rtol, "atol": atol, "max_step": longest, "jac_sparsity": blocks}
    try:
        solution = solve_ivp(bounded, stops[[0, -1]], start, "Radau", stops, **options)
    except (ValueError, RuntimeError):
        return None
    return solution.y.T if solution.success and (np.abs(solution.y) < ESCAPE).all() else None


def transitions(
    rates: Equations, signal: Piecewise, steps: Steps, stages: Array, deltas: Array
) -> Array:
    """As `differences.transitions`, from the states (n, 3, B) at each step's Radau nodes."""
    n, m, terms = len(steps.x), signal.channels, signal.degree + 1
    result = np.empty((len(steps.t), n, n + terms * m))
    for part in batches(len(steps.t), 32 * n * (n + terms * m)):
        some = steps[part]
        times, inputs = some.stages(signal, RADAU_NODES * (1 - 1e-12))
        x, u = stages[:, :, part].reshape(n, -1), inputs.swapaxes(0, 1).reshape(m, -1)
        slopes = differences.jacobians(rates, times.ravel(), x, u, np.tile(some.p, 3), deltas)[1]
        slopes = np.nan_to_num(slopes).reshape(3, -1, n, n + m) * some.h[:, None, None]
        coupling = np.einsum("ij,jbrc->birjc", RADAU_WEIGHTS, slopes[..., :n])
        forcing = np.einsum(
            "ij,tjb,jbrc->birtc", RADAU_WEIGHTS, some.shapes(signal, times), slopes[..., n:]
        ).reshape(len(some.t), 3 * n, -1)
        free = np.broadcast_to(np.tile(np.eye(n), (3, 1)), (len(some.t), 3 * n, n))
        system = np.eye(3 * n) - coupling.reshape(-1, 3 * n, 3 * n)
        result[part] = np.linalg.solve(system, np.concatenate([free, forcing], axis=2))[:, -n:]
    return result
