"""Move a crane's load 10 m and leave it hanging still, whatever the rope's length."""

import control as ct

import ensemble_ctrl as ec


def crane(length):
    a = [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -9.81 / length, -0.02]]
    b = [[0], [1], [0], [-1 / length]]
    load = [[1, 0, length, 0]]
    names = ["position", "speed", "angle", "rate"]
    return ct.ss(a, b, load, 0, states=names, inputs="acceleration", outputs="load")


family = ec.Ensemble(crane, theta={"length": (2, 8)})
problem = ec.SteeringProblem(family, target={"position": 10}, horizon=16)
design = ec.steer(problem, tol=1e-3)

print(design)
design.plot().figure.savefig("crane.png")
print("The figure is in crane.png")
