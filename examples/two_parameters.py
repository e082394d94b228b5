"""Make a servo arrive and stay, given as a transfer function with two uncertain parameters."""

import control as ct

import ensemble_ctrl as ec


def servo(frequency, damping):
    return ct.tf(
        [frequency**2],
        [1, 2 * damping * frequency, frequency**2],
        inputs="command",
        outputs="angle",
    )


family = ec.Ensemble(servo, theta={"frequency": (4, 7), "damping": (0.02, 0.15)})
problem = ec.SteeringProblem(family, {"angle": 1}, horizon=2.5, on="outputs", dwell=2)
design = ec.steer(problem, 5e-3, ec.Limits(amplitude=(0, 1.2), start=0), dt=0.05)

print(design)
design.plot().figure.savefig("two_parameters.png")
