"""A flexible stage beside the ZV, ZVD and EI input shapers, at equal duration and force limit."""

import matplotlib.pyplot as plt
import numpy as np

import ensemble_ctrl as ec

NOMINAL, BAND = 50.0, (40.0, 60.0)  # Hz
MOVE, DURATION, LIMIT = 1.0, 0.06, 3000.0  # mm, s, mm/s²


def stage(hertz):
    """A rigid carriage with an undamped flexible tip, for which the shapers' formulas are exact."""
    w = 2 * np.pi * hertz
    return [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, w], [0, 0, -w, 0]], [0, 1, 0, -1 / w]


names = {"states": ["position", "speed", "deflection", "quadrature"], "inputs": ["acceleration"]}
family = ec.Ensemble(stage, {"hertz": BAND}, **names)
# The last two states' norm is the amplitude of vibration; a speed counts by its drift in 0.1 s.
problem = ec.SteeringProblem(family, {"position": MOVE}, DURATION, weights={"speed": 0.1})
limits = ec.Limits(amplitude=LIMIT)


def shaped(impulses, push):
    """Accelerate, coast and brake, convolved with impulses half a period apart."""
    delays = np.arange(len(impulses)) / (2 * NOMINAL)
    length = DURATION - delays[-1]
    switches = np.array([0, push, 1 - push, 1]) * length
    jumps = np.array([1, -1, -1, 1]) * MOVE / (push * (1 - push) * length**2)
    times, which = np.unique(np.add.outer(delays, switches).round(12), return_inverse=True)
    levels = np.cumsum(np.bincount(which.ravel(), np.outer(impulses, jumps).ravel()))
    return ec.InputSignal.from_samples(times, levels[:-1], hold="zoh")


def best_shaped(impulses):
    """Give the shaper the share of pushing that suits it best within the limit."""
    allowed = [
        u for push in np.linspace(0.1, 0.5, 41) if (u := shaped(impulses, push)).peak <= LIMIT
    ]
    return min(allowed, key=lambda u: ec.verify(problem, u).error)


inputs = {
    "ZV": best_shaped([0.5, 0.5]),
    "ZVD": best_shaped([0.25, 0.5, 0.25]),
    "EI (5 %)": best_shaped([0.2625, 0.475, 0.2625]),
    "steer_closest": ec.steer_closest(problem, limits, dt=2e-4, hold="zoh").input,
}

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
hertz = np.linspace(25, 80, 551)
styles = ("#0072B2", ":"), ("#D55E00", "--"), ("#009E73", "-."), ("black", "-")
for (name, u), (colour, dashes) in zip(inputs.items(), styles, strict=True):
    ends = ec.simulate(family, u, timepts=[DURATION], theta=hertz).states.isel(t=0)
    vibration = 1000 * np.hypot(ends.sel(channel="deflection"), ends.sel(channel="quadrature"))
    worst = float(vibration.sel(theta=slice(*BAND)).max())
    spots = vibration.sel(theta=[30, NOMINAL, 80], method="nearest").values
    listed = ", ".join(f"{spot:.3f}" for spot in spots)
    print(
        f"{name:14} µm in the band: {worst:.3g}, at 30, 50 and 80 Hz: {listed}; energy "
        f"{u.energy:.3g}"
    )
    t = u.breakpoints
    left.step(t, u(t)[0], dashes, color=colour, where="post", label=name)
    right.semilogy(hertz, vibration, dashes, color=colour, label=name)
left.set(xlabel="time in s", ylabel="acceleration in mm/s²")
right.axvspan(*BAND, color="0.92", zorder=0)
right.set(xlabel="frequency in Hz", ylabel="residual vibration in µm", ylim=(1e-3, None))
right.legend(fontsize="small")
figure.savefig("input_shapers.png")
