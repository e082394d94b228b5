"""A drone carries a load 3 m on a cable of unknown length, and leaves it hanging still.

Without thrust the drone falls, and at rest it cannot push sideways. No guess is needed.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec


def rates(t, x, u, params):
    swing, roll, swing_rate = x[2], x[3], x[6]
    thrust, torque = u
    drone, load, cable = params["drone"], params["load"], params["cable"]
    lift = (thrust * np.cos(roll - swing) - drone * cable * swing_rate**2) / (drone + load)
    across, up = -lift * np.sin(swing), lift * np.cos(swing) - 9.81
    swinging = thrust * np.sin(roll - swing) / (drone * cable)
    return [*x[4:], across, up, swinging, torque / params["inertia"]]


places = ["across", "height", "swing", "roll"]  # the first two are the load's
model = ct.nlsys(
    rates,
    states=places + [f"{name} rate" for name in places],
    inputs=["thrust", "torque"],
    params={"drone": 0.5, "load": 0.1, "cable": 1.0, "inertia": 2.3e-3},
)
family = ec.Ensemble.nonlinear(model, {"cable": (0.8, 1.2)})
problem = ec.SteeringProblem(family, target={"across": 3}, horizon=4)
limits = ec.Limits(amplitude={"thrust": (0, 12), "torque": 0.1}, states={"roll": 0.8})
design = ec.steer(problem, 0.05, limits, dt=0.1, hold="zoh")
print(design)

figure, (flight, inputs) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
t = np.linspace(0, 4, 161)
runs = ec.simulate(family, design.input, timepts=t, theta=[0.8, 1.2]).states.values
for cable, run, colour in zip((0.8, 1.2), runs, ("C0", "C1"), strict=True):
    across, height, swing = run.T[:3]
    drone = across - cable * np.sin(swing), height + cable * np.cos(swing)
    flight.plot(across, height, colour, label=f"{cable} m of cable")
    flight.plot(*np.stack([(across, height), drone], 1)[..., ::16], colour, marker=".", lw=0.5)
flight.set(xlabel="across (m)", ylabel="height (m)")
figure.legend(loc="outside upper left", ncols=2, frameon=False)
thrust, torque = design.input(t)
inputs.step(t, thrust, where="post", color="C2", label="thrust (N)")
inputs.step(t, 100 * torque, where="post", color="C3", label="torque (N cm)")
inputs.set(xlabel="time (s)")
inputs.legend(frameon=False)
figure.savefig("slung_load.png")
print("The figure is in slung_load.png")
