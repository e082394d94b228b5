"""Excite spins over ±10 kHz with a 10 kHz field that is up to 10 % off, and write the shape."""

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

# Time is in milliseconds, so an angular frequency is 2π times a frequency in kHz.
KHZ = 2 * np.pi
spins = ec.Ensemble.bloch(offset=(-10 * KHZ, 10 * KHZ), gain=(0.9, 1.1))
problem = ec.SteeringProblem(spins, target=[1, 0, 0], horizon=0.2)
design = ec.steer_closest(problem, ec.Limits(magnitude=10 * KHZ), dt=0.002, hold="zoh")
print(design)
design.input.to_shape("broadband_pulse.shape", title="90 degrees to +x, 200 us at 10 kHz")

figure = plt.figure(figsize=(11, 7.5), layout="constrained")
(top_left, top_right), (bottom_left, bottom_right) = figure.subfigures(2, 2)
design.input.plot_amplitude_phase(ax=top_left.subplots(2, sharex=True))
design.report.plot(ax=top_right.subplots())

wider = {"offset": np.linspace(-15, 15, 301) * KHZ, "gain": [0.9, 1, 1.1]}
profile = ec.simulate(spins, design.input, timepts=[0.2], theta=wider)
profile.plot_profile(["Mxy", "phase"], ax=bottom_left.subplots(2, sharex=True))

few = ec.simulate(spins, design.input, theta={"offset": [-10 * KHZ, 0, 10 * KHZ], "gain": 1})
few.plot_sphere(ax=bottom_right.add_subplot(projection="3d"))
figure.savefig("broadband_pulse.png")
