"""Warm a stream by 10 K within three minutes and hold it there, whatever the pipe's dead time."""

import control as ct

import ensemble_ctrl as ec


def exchanger(time_constant):
    return ct.tf(1, [8 * time_constant, 8 + time_constant, 1], inputs="heating", outputs="warming")


family = ec.Ensemble(
    exchanger,
    theta={"time_constant": (40, 50), "dead_time": (0, 30)},
    delay=lambda dead_time: dead_time,
)
problem = ec.SteeringProblem(family, target=10, horizon=180, dwell=60, on="outputs")
limits = ec.Limits(amplitude=(0, 20), outputs={"warming": (None, 10.5)})
design = ec.steer(problem, tol=0.1, limits=limits, dt=10, hold="zoh")

print(design)
design.plot().figure.savefig("dead_time.png")
print("The figure is in dead_time.png")
