"""A crane that moves 30 m in 8 s swings too far for its linearisation. Design on the model."""

import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec


def rates(t, x, u, params):
    _, speed, angle, rate = x
    pull = 9.81 * np.sin(angle) + u[0] * np.cos(angle)
    return [speed, u[0], rate, -pull / params["length"] - 0.02 * rate]


states = ["position", "speed", "angle", "rate"]
crane = ct.nlsys(rates, states=states, inputs="acceleration", params={"length": 3})
ropes, tol = {"length": (2, 4)}, 1e-2
linearised, exact = (
    ec.SteeringProblem(build(crane, ropes), target={"position": 30}, horizon=8)
    for build in (ec.Ensemble.from_nlsys, ec.Ensemble.nonlinear)
)
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # it says what the figure shows: the model itself misses
    designs = {"designed on the linearisation": ec.steer(linearised, tol, dt=0.08)}
designs["designed on the model"] = ec.steer(exact, tol, dt=0.08)

figure, (inputs, errors) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
t, lengths = np.linspace(0, 8, 401), np.linspace(2, 4, 201)
for name, design in designs.items():
    print(f"{name}: the model's worst error is {ec.verify(exact, design.input).error:.4f}")
    ends = ec.simulate(exact.family, design.input, timepts=[8], theta=lengths).states[:, 0]
    inputs.plot(t, design.input(t)[0])
    errors.semilogy(lengths, np.linalg.norm(ends - [30, 0, 0, 0], axis=1), label=name)
errors.axhline(tol, color="black", linestyle=":", label="tolerance")
inputs.set(xlabel="time (s)", ylabel="acceleration (m/s²)")
errors.set(xlabel="rope length (m)", ylabel="error of the nonlinear crane")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
figure.savefig("fast_crane.png")
print("The figure is in fast_crane.png")
