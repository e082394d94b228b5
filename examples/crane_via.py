"""A crane whose load passes a given point on its way, whatever the length of its rope."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec


def crane(length):
    a = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -9.81 / length, -0.02]]
    b = [[0], [1], [0], [-1 / length]]
    c = np.vstack([np.eye(4), [1, 0, length, 0]])
    return ct.ss(a, b, c, 0, inputs="push", outputs=["trolley", "speed", "angle", "rate", "load"])


family = ec.Ensemble(crane, {"length": (2, 8)})
via = {10: {"load": 7}}  # a hatch at 7 m is open at 10 s
problem = ec.SteeringProblem(family, {"trolley": 10, "load": 10}, 24, on="outputs", via=via)
design = ec.steer(problem, tol=1e-2, limits=ec.Limits(rate=0.2, start=0, end=0), dt=0.2)
print(design)

figure, (push, load, miss) = plt.subplots(3, figsize=(7, 7), layout="constrained")
t = np.linspace(0, 24, 481)
push.plot(t, design.input(t)[0])
push.set(xlabel="time (s)", ylabel="push (m/s²)")
paths = ec.simulate(family, design.input, timepts=t, theta=np.linspace(2, 8, 13)).outputs
load.plot(t, paths.sel(channel="load").T, color="C0", linewidth=0.6)
load.plot([10, 24], [7, 10], "o", color="C1")
load.set(xlabel="time (s)", ylabel="load (m), 13 ropes")
design.report.plot(ax=miss)
figure.savefig("crane_via.png", dpi=110)
