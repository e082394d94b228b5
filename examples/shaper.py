"""The shortest shaper for a band of ±15 %, beside the ZV, ZVD and EI shapers for its middle."""

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

DAMPING, BAND, TOL = 0.02, (8.5, 11.5), 0.05  # Hz


def stage(hertz):
    w = 2 * np.pi * hertz
    return [[0, 1], [-w * w, -2 * DAMPING * w]], [0, w * w]


shaper = ec.shaper(ec.Ensemble(stage, {"hertz": BAND}), TOL)
print(shaper)

# The textbook shapers have impulses half a period apart, scaled by the decay between them.
turning = np.sqrt(1 - DAMPING**2)
half_period, decay = 1 / (2 * np.mean(BAND) * turning), np.exp(-np.pi * DAMPING / turning)
trains = {}
for name, shares in {"ZV": [1, 1], "ZVD": [1, 2, 1], "EI": [1.05, 1.9, 1.05]}.items():
    amplitudes = shares * decay ** np.arange(len(shares))
    trains[name] = half_period * np.arange(len(shares)), amplitudes / amplitudes.sum()
trains["shaper"] = shaper.times, shaper.amplitudes

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
hertz = np.linspace(7, 13, 601)
poles = 2 * np.pi * hertz * complex(-DAMPING, turning)
styles = ("#0072B2", ":"), ("#D55E00", "--"), ("#009E73", "-."), ("black", "-")
for (name, (times, amplitudes)), (colour, dashes) in zip(trains.items(), styles, strict=True):
    label = f"{name}, {1000 * times[-1]:.1f} ms"
    t, command = 1000 * np.r_[0, times, 0.12], np.r_[0, np.cumsum(amplitudes), 1]
    left.step(t, command, dashes, color=colour, where="post", label=label)
    vibration = np.abs(np.exp(np.outer(poles, times[-1] - times)) @ amplitudes)
    right.plot(hertz, vibration, dashes, color=colour)
left.set(xlabel="time in ms", ylabel="shaped step")
left.legend(fontsize="small")
right.axvspan(*BAND, color="0.92", zorder=0)
right.axhline(TOL, color="0.35", linewidth=0.8)
right.set(xlabel="frequency in Hz", ylabel="residual vibration", ylim=(0, 0.2))
figure.savefig("shaper.png")
