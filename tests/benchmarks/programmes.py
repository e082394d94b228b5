"""Limits and costs: beside a dense programme, as the samples grow, and solver against solver."""

from unittest.mock import patch

import control as ct
import cvxpy
import numpy as np

import ensemble_ctrl as ec
import plants
import reference
from ensemble_ctrl.numerics import spectrum as singular
from ensemble_ctrl.numerics.cones import bands, sampled
from ensemble_ctrl.numerics.cones.conic import ConeProgramme
from ensemble_ctrl.optimisation import convex, moment_set, path_cuts
from ensemble_ctrl.optimisation.control_problem import OptimalControlProblem
from limits import dead_time
from measure import isolated, table, timed
from moves import following, tracking

BAND, BOUND, TOL, HORIZON = (4, 12), 2e-3, 1e-3, 16
# The dense grids are refined until the limits hold between their points as closely as this.
ACCURACY = 2e-3


def quiet_crane(steps):
    limits = ec.Limits(spectrum={BAND: BOUND})
    return ec.steer(plants.crane_problem(), TOL, limits, dt=HORIZON / steps, hold="zoh").energy


def crane_rows(members, steps):
    systems = (ct.ss(*plants.crane(x), np.eye(4), 0) for x in np.linspace(2, 8, members))
    return np.array([reference.sampled_reach(each, HORIZON / steps, steps) for each in systems])


def band_rows(count, steps):
    frequencies = np.linspace(*BAND, count)[:, None]
    waves = np.exp(-1j * frequencies * np.linspace(0, HORIZON, steps + 1))
    return np.diff(waves) / (-1j * frequencies)


def dense_programme(members, frequencies, steps):
    rows, waves, u = (
        crane_rows(members, steps),
        band_rows(frequencies, steps),
        cvxpy.Variable(steps),
    )
    misses = cvxpy.reshape(np.vstack(rows) @ u, (members, 4), order="C")
    misses = (misses - np.tile([10, 0, 0, 0], (members, 1))) / TOL
    parts = cvxpy.vstack([waves.real @ u, waves.imag @ u]) / BOUND
    constraints = [cvxpy.norm(misses, axis=1) <= 1, cvxpy.norm(parts, axis=0) <= 1]
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(u)), constraints).solve(cvxpy.CLARABEL)
    return u.value


def accurate_grids(steps):
    """The coarsest grids, in steps of √2, on which the dense programme is that accurate."""
    members, frequencies = 50, 200
    all_rows, all_waves = crane_rows(1201, steps), band_rows(8001, steps)
    while True:
        u = dense_programme(members, frequencies, steps)
        missed = np.linalg.norm(all_rows @ u - [10, 0, 0, 0], axis=1).max() > TOL * (1 + ACCURACY)
        loud = np.abs(all_waves @ u).max() > BOUND * (1 + ACCURACY)
        if not missed and not loud:
            return members, frequencies
        members, frequencies = (
            round(members * 2 ** (missed / 2)),
            round(frequencies * 2 ** (loud / 2)),
        )


def spectrum():
    rows, grids = [], accurate_grids(80)
    for steps in (80, 200):
        theirs, u = timed(lambda steps=steps: dense_programme(*grids, steps), 2)
        ours, megabytes, _, energy = isolated(quiet_crane, steps, runs=4)
        np.testing.assert_allclose(energy, u @ u * HORIZON / steps, rtol=5e-3)
        rows.append((steps, *grids, ours, theirs, f"{theirs / ours:.1f}×", round(megabytes)))
    header = ["samples", "its members", "its frequencies", "ours, s", "cvxpy, s", "ratio", "our MB"]
    table("A quiet band, beside a dense programme", header, rows)


def spectrum_growth():
    rows = ((steps, *isolated(quiet_crane, steps, runs=3)[:2]) for steps in (200, 500, 1000, 2000))
    table("A quiet band, by samples", ["samples", "s", "peak MB"], rows)


def closest(problem, limits, **options):
    try:
        return ec.steer(problem, TOL, limits, **options)
    except ec.UnreachableError as error:
        return error.best


JOBS = {
    "fuel, 800 samples": lambda: closest(plants.crane_problem(), None, dt=0.02, cost="fuel"),
    "peak, 800 samples": lambda: closest(plants.crane_problem(), None, dt=0.02, cost="peak"),
    "rate, 800 samples": lambda: closest(plants.crane_problem(), None, dt=0.02, cost="rate"),
    "a quiet band, 2,000 samples": lambda: quiet_crane(2000),
    "two limited states, 1,200 samples": lambda: closest(
        plants.crane_problem(60), ec.Limits(states={"speed": 0.19, "angle": 0.005}), dt=0.05
    ),
    "out of reach, with a limited state": lambda: closest(
        plants.crane_problem(), ec.Limits(amplitude=0.5, states={"angle": 0.02})
    ),
}


def corners():
    table(
        "Costs and binding limits", ["job", "s"], ((k, timed(job, 2)[0]) for k, job in JOBS.items())
    )


def solvers():
    """Whole designs with the library's choice of solver, and with Clarabel alone."""
    chosen, rows = ConeProgramme.solve, []
    for name, job in (JOBS | {"the closest tracking, 600 samples": lambda: tracking(600)}).items():
        ours = timed(job, 2)[0]
        ConeProgramme.solve = ConeProgramme.solve_general
        try:
            general = timed(job, 2)[0]
        finally:
            ConeProgramme.solve = chosen
        rows.append((name, ours, general, f"{general / ours:.1f}×"))
    table("Whole designs by solver", ["job", "as chosen, s", "Clarabel alone, s", "ratio"], rows)


def wide_spins():
    family = ec.Ensemble(plants.oscillator, (-250, 250))
    return ec.steer(ec.SteeringProblem(family, [0, 0], 1, initial_state=[1, 0]), TOL)


def long_chain(count=40):
    family = ec.Ensemble(lambda stiffness: plants.masses(stiffness, 0.002, count), (0.97, 1.03))
    return ec.steer(ec.SteeringProblem(family, [1] * count + [0] * count, 250), TOL)


def solver_shortcuts():
    """Whole designs with each shortcut of the linear solver, and without it."""
    band, unreachable = "a quiet band, 2,000 samples", "out of reach, with a limited state"
    bounded, crane = "`steer_closest`, 800 bounded samples", plants.crane_problem()
    jobs = JOBS | {
        bounded: lambda: ec.steer_closest(crane, ec.Limits(amplitude=0.25), dt=0.02, hold="zoh"),
        "a path with an uncertain dead time": dead_time,
        "a path, 600 samples": lambda: following(600),
        "spins over a wide band": wide_spins,
        "a chain of 40 masses": long_chain,
    }
    switches = [
        ("the screen", "a path with an uncertain dead time", (convex, "MAX_SCREENS", 0)),
        ("a wider first margin", "spins over a wide band", (convex, "MANY_MODES", np.inf)),
        (
            "a sketched singular system",
            "a chain of 40 masses",
            (singular, "FIRST_SKETCH", np.inf),
        ),
        ("a coarse grid first", band, (OptimalControlProblem, "coarse_basis", lambda *_: None)),
        ("dropping easy moments", "a path, 600 samples", (moment_set, "EASY", 0)),
        ("dropping idle cuts on a path", unreachable, (path_cuts, "IDLE_SOLVES", np.inf)),
        ("dropping idle cuts in frequency", band, (bands, "IDLE_SOLVES", np.inf)),
        ("dropping faint modes", bounded, (sampled, "UNFELT", 0)),
        ("a scaled objective", bounded, (sampled, "LARGEST_GAIN", 1)),
        ("inexact solves on a coarse grid", bounded, (convex, "WIDE_GAP", np.inf)),
    ]
    rows = []
    for shortcut, name, switch in switches:
        ours = timed(jobs[name], 2)[0]
        with patch.object(*switch):
            without = timed(jobs[name], 1)[0]
        rows.append((shortcut, name, ours, without, f"{without / ours:.1f}×"))
    table("Shortcuts", ["shortcut", "job", "with, s", "without, s", "ratio"], rows)
