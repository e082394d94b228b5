"""Bring three spots of a meshed plate to temperature, whatever its insert's conductivity."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.tri import Triangulation
from scipy import sparse

import ensemble_ctrl as ec

# Linear triangles on a plate of 2 × 1, with a round insert.
x, y = (axis.ravel() for axis in np.meshgrid(np.linspace(0, 2, 101), np.linspace(0, 1, 51)))
mesh = Triangulation(x, y)
corners = mesh.triangles
frames = np.stack([np.ones(corners.shape), x[corners], y[corners]], axis=2)
areas = np.abs(np.linalg.det(frames))[:, None, None] / 2
slopes = np.linalg.inv(frames)[:, 1:]
conductances = areas * slopes.swapaxes(1, 2) @ slopes
in_insert = np.hypot(x[corners].mean(axis=1) - 1, y[corners].mean(axis=1) - 0.5) < 0.3


def assemble(elements):
    places = np.repeat(corners, 3, axis=1).ravel(), np.tile(corners, 3).ravel()
    return sparse.csr_array((elements.ravel(), places))


def patch(place):
    weights = mass @ (np.hypot(x - place[0], y - place[1]) < 0.09)
    return weights / weights.sum()


mass = assemble(areas * (1 + np.eye(3)) / 12)
base, insert = (assemble(conductances * part[:, None, None]) for part in (~in_insert, in_insert))
heaters = {"left": (0.2, 0.25), "right": (1.8, 0.75)}
probes = {"west": (0.5, 0.75), "centre": (1, 0.5), "east": (1.5, 0.25)}
b = np.column_stack([patch(place) for place in heaters.values()])
c = np.array([patch(place) for place in probes.values()])


def plate(conductivity):
    return -(base + conductivity * insert + 0.3 * mass), b, c, 0


family = ec.Ensemble(
    plate, {"conductivity": (0.2, 2)}, mass=mass, inputs=list(heaters), outputs=list(probes)
)
problem = ec.SteeringProblem(family, [55, 50, 45], horizon=1, on="outputs")
design = ec.steer(problem, tol=1.5, dt=0.02, hold="zoh", limits=ec.Limits(amplitude=(0, 200)))
print(design)

# The states come when asked for: here those of one member at two times.
fields = ec.simulate(family, design.input, timepts=[0.3, 1], theta=[0.2]).states[0]
figure, axes = plt.subplots(2, 2, figsize=(10, 5.6), layout="constrained")
for ax, field in zip(axes[0], fields, strict=True):
    colours = ax.tricontourf(mesh, field, 20, cmap="inferno")
    figure.colorbar(colours, label="temperature rise", shrink=0.85)
    ax.add_patch(plt.Circle((1, 0.5), 0.3, fill=False, color="white", linestyle="--"))
    ax.plot(*np.transpose(list(probes.values())), "o", color="white", markeredgecolor="black")
    ax.set(aspect=1, title=f"t = {float(field['t']):g}, conductivity 0.2")
design.input.plot(ax=axes[1, 0])
design.report.plot(ax=axes[1, 1])
figure.savefig("plate.png")
print("The figure is in plate.png")
