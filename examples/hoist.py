"""A crane lifts its load by 3.5 m while it travels 10 m, from any rope between 6 and 9 m long."""

import ensemble_ctrl as ec

LIFT = 0.25  # metres per second


def hoist(t, length):
    rope = length - LIFT * t
    a = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -9.81 / rope, 2 * LIFT / rope]]
    return a, [[0], [1], [0], [-1 / rope]]


family = ec.Ensemble.time_varying(
    hoist,
    theta={"length": (6, 9)},
    states=["position", "speed", "angle", "rate"],
    inputs=["acceleration"],
)
problem = ec.SteeringProblem(family, target={"position": 10}, horizon=14)
design = ec.steer(problem, tol=1e-3, dt=0.1, hold="zoh")

print(design)
design.plot().figure.savefig("hoist.png")
print("The figure is in hoist.png")
