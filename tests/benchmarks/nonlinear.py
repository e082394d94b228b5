"""Nonlinear families beside CasADi with IPOPT and beside the toolbox's loop, and how they scale."""

import warnings

import control as ct
import numpy as np

import ensemble_ctrl as ec
import nonlinear_plants as plants
from measure import isolated, table, timed


def lifting_crane(t, x, u, length):
    rope = length - t / 4
    return [x[1], u[0], x[3], (x[3] / 2 - 9.81 * np.sin(x[2]) - u[0] * np.cos(x[2])) / rope]


def hardening_spring(t, x, u, stiffness):
    return [x[1], u[0] - x[0] * (stiffness + x[0] * x[0] / 2) - x[1] / 50]


def elastic_joint(t, x, u, stiffness):
    torque = stiffness * (x[2] - x[0])
    return [x[1], torque - 4.9 * np.sin(x[0]) - x[1] / 10, x[3], u[0] - torque - x[3] / 10]


def van_der_pol(t, x, u, mu):
    return [x[1], u[0] - x[0] + mu * (1 - x[0] * x[0]) * x[1]]


# rates, range of the parameter, start, target, horizon, tol, samples
CASES = {
    "fast crane": (plants.crane, (2, 4), [0] * 4, [30, 0, 0, 0], 8, 1e-2, 100),
    "lifting crane": (lifting_crane, (6, 9), [0] * 4, [10, 0, 0, 0], 14, 1e-3, 140),
    "elastic joint": (elastic_joint, (20, 30), [1, 0, 1, 0], [0] * 4, 4, 1e-2, 100),
    "hardening spring": (hardening_spring, (0.8, 1.2), [1, 0], [0, 0], 20, 1e-3, 100),
    "van der Pol": (van_der_pol, (0.8, 1.2), [2, 0], [0, 0], 8, 1e-2, 100),
}


def ours(rates, span, start, target, horizon, tol, samples):
    family = plants.family(rates, len(start), span)
    problem = ec.SteeringProblem(family, target, horizon, initial_state=start)
    return ec.steer(problem, tol, dt=horizon / samples, hold="zoh").input


def ipopt(rates, span, start, target, horizon, tol, samples, members=21, substeps=4):
    """Direct multiple shooting on evenly spread members, from straight lines to the target."""
    import casadi

    n, t = len(start), np.linspace(0, horizon, samples + 1)
    x, (u, now, p) = casadi.SX.sym("x", n), (casadi.SX.sym(name) for name in "utp")
    h, end = horizon / samples / substeps, x
    for k in range(substeps):
        slope, total = 0 * x, 0
        for share, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            slope = casadi.vertcat(*rates(now + (k + share) * h, end + share * h * slope, [u], p))
            total += weight * slope
        end = end + h / 6 * total
    shoot = casadi.Function("shoot", [x, u, now, p], [end]).map(samples)

    programme = casadi.Opti()
    held = programme.variable(1, samples)
    programme.minimize(casadi.sumsqr(held) * t[1])
    for member in np.linspace(*span, members):
        later = programme.variable(n, samples)
        programme.set_initial(later, np.linspace(start, target, samples + 1)[1:].T)
        earlier = casadi.horzcat(casadi.DM(start), later[:, :-1])
        programme.subject_to(later == shoot(earlier, held, t[None, :-1], member))
        programme.subject_to(casadi.sumsqr(later[:, -1] - casadi.DM(target)) / tol <= tol)
    programme.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes"})
    return ec.InputSignal.from_samples(t, programme.solve().value(held), "zoh")


def against_ipopt():
    for name, case in CASES.items():
        seconds, u = timed(lambda case=case: ours(*case), 2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # about NumPy's functions on symbols
            theirs, v = timed(lambda case=case: ipopt(*case), 1)
        rates, span, start, target, _, tol, _ = case
        shares = (plants.worst_error(rates, w, span, start, target) / tol for w in (u, v))
        yield name, seconds, theirs, theirs / seconds, u.energy, v.energy, *shares


def against_the_toolbox():
    t, lengths = np.linspace(0, 8, 101), np.linspace(2, 4, 1000)
    u, model = ec.InputSignal.from_samples(t, 5 * np.sin(t)), plants.system(plants.crane, 4)
    family, accuracy = ec.Ensemble.nonlinear(model, {"p": (2, 4)}), {"rtol": 1e-8, "atol": 1e-10}

    def one(length):
        run = ct.input_output_response(
            model, t, u(t), params={"p": length}, solve_ivp_kwargs=accuracy
        )
        return run.states.T

    loop, theirs = timed(lambda: [one(length) for length in lengths[::50]], 1)
    seconds, found = timed(lambda: ec.simulate(family, u, timepts=t, theta=lengths).states.values)
    np.testing.assert_allclose(found[::50], theirs, atol=1e-3)
    yield "1,000 cranes at 101 times", seconds, 50 * loop, 50 * loop / seconds


def design(samples):
    return ours(*CASES["fast crane"][:-1], samples).energy


def sweep(members, samples):
    t = np.linspace(0, 8, samples + 1)
    u, family = ec.InputSignal.from_samples(t, 5 * np.sin(t)), plants.crane_problem().family
    return ec.simulate(family, u, timepts=[8], theta=np.linspace(2, 4, members)).states.size


def scaling():
    for samples in (100, 1000, 10_000):
        yield f"design, {samples:,} samples", *isolated(design, samples, runs=1)[:3]
    for members, samples in ((1000, 100), (10_000, 100), (100_000, 100), (1000, 1000)):
        name = f"simulation, {members:,} members, {samples:,} samples"
        yield name, *isolated(sweep, members, samples, runs=1)[:3]


def nonlinear():
    header = ["problem", "ours (s)", "IPOPT (s)", "ratio", "our energy", "its energy"]
    shares = ["our error / tol", "its error / tol"]
    table("Least energy on nonlinear models", header + shares, against_ipopt())
    header = ["job", "ours (s)", "input_output_response, from every 50th (s)", "ratio"]
    table("Nonlinear trajectories", header, against_the_toolbox())
    table("Nonlinear families at scale", ["job", "seconds", "peak (MB)", "rise (MB)"], scaling())
