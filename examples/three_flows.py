"""The three consensus flows side by side, on their way to the collocation input."""

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

family = ec.Ensemble(lambda omega: ([[0, -omega], [omega, 0]], np.eye(2)), {"omega": (-10, 10)})
problem = ec.SteeringProblem(family, [0, 0], horizon=1, initial_state=[1, 0])
moments = family.moments(8, spacing="uniform")
print(f"collocation: energy {ec.collocate(problem, moments).energy:.4f}")

figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
for flow, ax in zip(("gradient", "regularized", "averaging"), axes, strict=True):
    design = ec.consensus(problem, moments, flow, tol=1e-8)
    print(f"{flow}: energy {design.energy:.4f} at flow time {design.history.tau.values[-1]:.2g}")
    design.plot_history(ax=ax)
    ax.set_title(flow)
figure.savefig("three_flows.png")
