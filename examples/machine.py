"""Measure a stage with friction, design a move for its converter, and learn from each run."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ensemble_ctrl as ec

STEP, NOISE = 1 / 512, 1e-4  # of the converter and of the encoder, in mm
random = np.random.default_rng(0)


def machine(command, duration, load=1.1):
    """Stands in for the hardware, and logs its position at 100 Hz. No design sees these lines."""
    position, speed, log, h = 0.0, 0.0, [0.0], 1e-3
    for k, held in enumerate(command(np.arange(h / 2, duration, h))[0], start=1):
        friction, cogging = 3 * np.tanh(speed / 0.3), 1.5 * np.sin(2 * np.pi * position)
        speed += h * (120 * (held - position) - 2.5 * speed - friction + cogging) / load
        position += h * speed
        log += [position] * (k % 10 == 0)
    t = pd.Index(np.arange(len(log)) / 100, name="t")
    return pd.DataFrame({"position": log + NOISE * random.standard_normal(len(log))}, t)


def path(t):
    return np.sin(np.pi * np.minimum(t, 2) / 4) ** 2


# Measure: a step test at each load is a member. Friction makes them differ from any other move.
loads, unit_step = [0.9, 1.1, 1.3], ec.InputSignal.from_samples([0, 5], [1], "zoh")
tests = [machine(unit_step, 5, load) for load in loads]
family = ec.Ensemble.from_measurements(tests, {"load": loads})

problem = ec.SteeringProblem(family, [1], 2, on="outputs", track={"position": path}, dwell=0.5)
limits, predicted, played = ec.Limits(amplitude=2, step=STEP), [], []
for run in range(1, 6):
    design = ec.steer_closest(problem, limits, dt=0.05)  # design in whole steps
    machine(design.input, 2.5).to_csv("run.csv")  # play and record
    record = ec.InputSignal.from_csv("run.csv")
    problem = problem.after_run(design.input, record)  # correct

    t = record.breakpoints
    predicted.append(design.error)
    played.append(record(t)[0] - path(t))
    print(f"run {run}: predicted {design.error:.5f}, measured {np.abs(played[-1]).max():.5f} mm")

design.input.to_c("move.h", "move", step=STEP)
print(Path("move.h").read_text())

figure, (by_run, over_time) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
runs = np.arange(1, len(played) + 1)
by_run.semilogy(runs, np.abs(played).max(axis=1), "o-", label="measured on the machine")
by_run.semilogy(runs, predicted, "s--", label="predicted before the run")
by_run.set(xlabel="run", xticks=runs, ylabel="largest error (mm)")
by_run.legend()
for run in (1, 2, len(played)):
    over_time.plot(t, played[run - 1], label=f"run {run}")
over_time.set(xlabel="time (s)", ylabel="error (mm)")
over_time.legend()
figure.savefig("machine.png", dpi=110)
