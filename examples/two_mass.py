"""Two masses on a spring of uncertain stiffness, moved by a drive with a force limit."""

import matplotlib.pyplot as plt

import ensemble_ctrl as ec

# A(k) = A0 + k A1 is a polynomial, so the report carries a guaranteed bound.
a0 = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
a1 = [[0, 0, 0, 0], [-1, 0, 1, 0], [0, 0, 0, 0], [1, 0, -1, 0]]
family = ec.Ensemble.polynomial(
    [(a0, [0, 1, 0, 0]), (a1, [0, 0, 0, 0])],
    theta={"stiffness": (0.5, 2)},
    states=["x1", "v1", "x2", "v2"],
    inputs=["force"],
)
problem = ec.SteeringProblem(family, {"x1": 1, "x2": 1}, horizon=20)
drive = ec.Limits(amplitude=0.03)

designs = {
    "no limit": ec.steer(problem, 1e-3),
    "within the limit": ec.steer(problem, 1e-3, drive, dt=0.1, hold="zoh"),
    "closest": ec.steer_closest(problem, drive, dt=0.1, hold="zoh"),
}
print(designs["within the limit"])
try:
    ec.steer(problem, 1e-4, drive, dt=0.1, hold="zoh")
except ec.UnreachableError as error:
    print(error)

figure, (*left, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
ec.plot_comparison(designs, ax=left)
ec.plot_tradeoff(ec.tradeoff(problem, drive, dt=0.1, hold="zoh"), ax=right)
figure.savefig("two_mass.png")
