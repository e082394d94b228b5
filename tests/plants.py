"""The families that tests and benchmarks share."""

import numpy as np

import ensemble_ctrl as ec

CRANE_STATES = ["position", "speed", "angle", "rate"]


def crane(length):
    a = np.diag([1.0, 0, 1], k=1)
    a[3, 2:] = -9.81 / length, -0.02
    return a, np.array([[0], [1], [0], [-1 / length]])


def oscillator(omega):
    return omega * np.array([[0.0, -1], [1, 0]]), np.eye(2)


def lag(pole):
    return np.array([[pole]]), np.ones((1, 1))


def gain(gain):
    return -np.ones((1, 1)), np.array([[gain]])


def masses(stiffness, damping=0.0, count=2, anchor=0.0):
    """Unit masses in a row, positions first; pushed, or pulled through an anchor spring."""
    links = np.diff(np.eye(count), axis=0)
    coupling, first = links.T @ links, np.eye(count, 1)
    a = np.eye(2 * count, k=count)
    a[count:] = np.hstack([-stiffness * coupling - anchor * first @ first.T, -damping * coupling])
    return a, np.vstack([0 * first, (anchor or 1) * first])


def rod(diffusivity, cells=40):
    """Heat conduction, from a prescribed temperature at one end to an insulated other."""
    flux = np.eye(cells) - np.eye(cells, k=-1)
    rate = diffusivity * cells**2
    return -rate * flux.T @ flux, rate * np.eye(cells, 1)


def crane_problem(horizon=16, **options):
    family = ec.Ensemble(crane, {"length": (2, 8)}, states=CRANE_STATES, inputs=["push"])
    return ec.SteeringProblem(family, [10, 0, 0, 0], horizon, **options)


def spin_problem():
    family = ec.Ensemble(oscillator, {"omega": (-10, 10)})
    return ec.SteeringProblem(family, [0, 0], 1, initial_state=[1, 0])


def two_mass_problem(**more):
    return ec.SteeringProblem(
        ec.Ensemble(masses, {"stiffness": (0.5, 2), **more}), [1, 1, 0, 0], 20
    )


def chain_problem():
    box = {"stiffness": (3, 5), "damping": (0, 0.1), "anchor": (3, 5)}
    return ec.SteeringProblem(ec.Ensemble(masses, box), [1, 1, 0, 0], 20)


def rod_problem(cells=40):
    return ec.SteeringProblem(ec.Ensemble(lambda d: rod(d, cells), (0.5, 2)), 1, 2)


def gain_problem():
    """The final state is proportional to the gain, so the least error is 1/3."""
    return ec.SteeringProblem(ec.Ensemble(gain, {"gain": (1, 2)}), [1], 1)


def mass_problem(horizon):
    """A unit mass that is to move by one; the parameter does nothing."""
    return ec.SteeringProblem(
        ec.Ensemble(lambda _: (np.eye(2, k=1), [0, 1]), (0, 1)), [1, 0], horizon
    )
