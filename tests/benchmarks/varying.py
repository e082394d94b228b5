"""Time-varying members and dead times: speed beside CasADi with IPOPT, and memory."""

import casadi
import numpy as np

import ensemble_ctrl as ec
from measure import isolated, table, timed

HORIZON, STEPS, TOL, TARGET = 14, 140, 1e-3, np.array([10.0, 0, 0, 0])


def hoist(t, length):
    rope = length - 0.25 * t
    a = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -9.81 / rope, 0.5 / rope]]
    return a, [[0], [1], [0], [-1 / rope]]


def hoisting():
    return ec.SteeringProblem(ec.Ensemble.time_varying(hoist, {"length": (6, 9)}), TARGET, HORIZON)


def by_ipopt(members=21):
    """Multiple shooting on a fixed grid of ropes, with CasADi's own Runge-Kutta integrator."""
    x, t, p = casadi.SX.sym("x", 4), casadi.SX.sym("t"), casadi.SX.sym("p", 3)
    force, began, length = p[0], p[1], p[2]
    a, b = (casadi.blockcat(part) for part in hoist(began + t, length))
    equation = {"x": x, "t": t, "p": p, "ode": a @ x + b * force}
    options = {"number_of_finite_elements": 4, "simplify": True}
    integrator = casadi.integrator("sample", "rk", equation, 0, HORIZON / STEPS, options)
    sample = integrator.factory("sample", ["x0", "p"], ["xf"]).expand().map(STEPS)

    programme, starts = casadi.Opti(), np.linspace(0, HORIZON, STEPS + 1)[None, :-1]
    samples = programme.variable(1, STEPS)
    for rope in np.linspace(6, 9, members):
        path = programme.variable(4, STEPS)
        before = casadi.horzcat(np.zeros(4), path[:, :-1])
        programme.set_initial(path, np.outer(TARGET, np.arange(1, STEPS + 1) / STEPS))
        programme.subject_to(
            path == sample(before, casadi.vertcat(samples, starts, rope + 0 * starts))
        )
        programme.subject_to(casadi.sumsqr(path[:, -1] - TARGET) / TOL <= TOL)
    programme.minimize(casadi.sumsqr(samples) * HORIZON / STEPS)
    programme.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    held = programme.solve().value(samples)
    return ec.InputSignal.from_samples(
        np.append(starts, HORIZON), np.append(held, held[-1]), hold="zoh"
    )


def against_ipopt():
    ours, design = timed(lambda: ec.steer(hoisting(), TOL, dt=HORIZON / STEPS, hold="zoh"))
    theirs, u = timed(by_ipopt, 2)
    table(
        "A crane that lifts while it travels: least energy, 140 held samples",
        ["method", "seconds", "energy", "worst error", "ratio"],
        [
            ("`steer`, verified", ours, design.energy, design.error, f"{theirs / ours:.0f}×"),
            ("CasADi with IPOPT, 21 members", theirs, u.energy, ec.verify(hoisting(), u).error, ""),
        ],
    )


def trajectories(kind, members, steps):
    family = hoisting().family
    if kind == "uncertain delay":
        family = ec.Ensemble(lambda length: hoist(0, length), (6, 9), delay=lambda at: at - 6)
    t = np.linspace(0, HORIZON, steps + 1)
    u = ec.InputSignal.from_samples(t, np.sin(t))
    return ec.simulate(family, u, timepts=t, theta=np.linspace(6, 9, members)).states.nbytes / 1e6


def memory():
    def rows():
        for kind in ("time-varying", "uncertain delay"):
            for members, steps in ((500, 500), (2000, 500), (500, 2000), (2000, 2000)):
                seconds, _, rise, size = isolated(trajectories, kind, members, steps, runs=1)
                yield kind, f"{members:,} × {steps:,}", seconds, size, rise

    header = ["family", "members × steps", "seconds", "result, MB", "rise in memory, MB"]
    table("Trajectories of time-varying and delayed members", header, rows())


def varying():
    against_ipopt()
    memory()


if __name__ == "__main__":
    varying()
