"""Morph a ring of oscillators into a flower, with an input that all of them share."""

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec


def oscillator(omega):
    return [[0, -omega], [omega, 0]], np.eye(2)


def circle(angle):
    return np.array([np.cos(angle), np.sin(angle)])


def ring(omega):
    return circle(-np.pi * omega / 5)


def flower(omega):
    return circle(np.pi * omega / 5) + 0.3 * circle(6 * np.pi * omega / 5)


family = ec.Ensemble(oscillator, theta={"omega": (-5, 5)}, states=["x", "y"], inputs=["u", "v"])
problem = ec.SteeringProblem(family, flower, horizon=6, initial_state=ring)
design = ec.steer(problem, tol=1e-3)
print(design)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
design.input.plot(ax=left)
design.report.plot_phase(ax=right)
right.set_aspect("equal")
figure.savefig("oscillator_ring.png")
design.animate().save("oscillator_ring.gif", dpi=60)
