"""Textbook tasks from many fields, and a check of their designs that is not the package's.

A model takes states, inputs and parameters that are numbers, arrays of members or symbols.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import control as ct
import numpy as np
from scipy.integrate import solve_ivp

import ensemble_ctrl as ec


@dataclass(frozen=True)
class Task:
    rates: Callable
    theta: dict
    start: list
    target: dict  # by the state's number: its value and its weight
    horizon: float
    samples: int
    tol: float
    amplitude: list  # of each input: (low, high), or None
    states: dict = field(default_factory=dict)
    # For a peer: the input that a user would guess, and Runge-Kutta steps in a sample.
    guess: tuple | float = 0.0
    substeps: int = 4

    def problem(self):
        def update(t, x, u, params):
            return self.rates(x, u, *(params[name] for name in self.theta))

        sizes = {"states": len(self.start), "inputs": len(self.amplitude)}
        model = ct.nlsys(update, None, params={k: v[0] for k, v in self.theta.items()}, **sizes)
        target, weights = self.wanted()
        family = ec.Ensemble.nonlinear(model, self.theta)
        return ec.SteeringProblem(
            family, target, self.horizon, initial_state=self.start, weights=weights
        )

    def wanted(self):
        return np.transpose([self.target.get(k, (0.0, 0.0)) for k in range(len(self.start))])

    def limits(self):
        amplitude = {f"u[{k}]": bound for k, bound in enumerate(self.amplitude) if bound}
        states = {f"x[{k}]": bound for k, bound in self.states.items()}
        return ec.Limits(amplitude=amplitude or None, states=states or None)

    def grid(self):
        return {"dt": self.horizon / self.samples, "hold": "zoh"}

    def steer(self, **options):
        return ec.steer(self.problem(), self.tol, self.limits(), **self.grid() | options)

    def members(self, count):
        each = round(count ** (1 / len(self.theta)))
        return np.array(
            list(itertools.product(*(np.linspace(*r, each) for r in self.theta.values())))
        )

    def paths(self, u, count=49):
        """States (n, members, times) by SciPy, with four times in each sample."""
        points, n = self.members(count), len(self.start)
        x, parts = np.repeat(self.start, len(points)).astype(float), []
        edges = np.linspace(0, self.horizon, self.samples + 1)
        for left, right in itertools.pairwise(edges):

            def rates(t, x, held=u((left + right) / 2).ravel()):  # noqa: B008
                found = self.rates(x.reshape(n, -1), held, *points.T)
                return np.concatenate([np.broadcast_to(each, len(points)) for each in found])

            times = np.linspace(left, right, 5)[1:]
            parts.append(
                solve_ivp(rates, (left, right), x, "DOP853", times, rtol=1e-9, atol=1e-11).y
            )
            x = parts[-1][:, -1]
        return np.hstack(parts).reshape(n, len(points), -1)

    def shortfall(self, u):
        """By what share the tolerance, or a limit on a state, is broken at worst."""
        x, (target, weights) = self.paths(u), self.wanted()
        shares = [np.linalg.norm((x[..., -1].T - target) * weights, axis=1).max() / self.tol - 1]
        for k, (low, high) in self.states.items():
            over = [sign * (x[k] - b) for sign, b in ((-1, low), (1, high)) if b is not None]
            shares.append(np.max(over) / np.abs(x[k]).max())
        return max(shares)


def at(*values, weights=None):
    return dict(enumerate(zip(values, weights or [1] * len(values), strict=True)))


def lane_change(x, u, grip):
    """A single-track car at 20 m/s whose tyres saturate: offset, heading, side slip, yaw rate."""
    front = 8000 * grip * np.tanh(9 * (u[0] - (x[2] + 1.2 * x[3]) / 20) / grip)
    rear = 6500 * grip * np.tanh(13 * (1.5 * x[3] - x[2]) / 20 / grip)
    across = 20 * np.sin(x[1]) + x[2] * np.cos(x[1])
    return [across, x[3], (front + rear) / 1500 - 20 * x[3], (1.2 * front - 1.5 * rear) / 2500]


def trailer(x, u, hitch):
    """A tractor and its trailer, which have no sideways direction at rest."""
    turn = u[0] * np.sin(x[2] - x[3]) / hitch
    return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[0] * np.tan(u[1]) / 3, turn]


def ship(x, u, lag, gain):
    """Norrbin's model with a rudder machine: heading, yaw rate, rudder."""
    return [x[1], (gain * x[2] - x[1] - 900 * x[1] ** 3) / lag, (u[0] - x[2]) / 3]


def lander(x, u, exhaust):
    """A lunar lander in the plane: range, height, their speeds, mass. Thrust in kN, its tilt."""
    push = 1e3 * u[0] / x[4]
    return [x[2], x[3], push * np.sin(u[1]), push * np.cos(u[1]) - 1.62, -1e3 * u[0] / exhaust]


def fermenter(x, u, top, share):
    """A fed batch with Haldane's kinetics, in hours: biomass, substrate, volume."""
    growth = top * x[1] / (0.05 + x[1] + x[1] ** 2 / 20) * x[0]
    return [growth - u[0] * x[0] / x[2], u[0] * (200 - x[1]) / x[2] - growth / share, u[0]]


def four_tanks(x, u, first, second):
    """Johansson's process with its valves set for a zero in the right half plane. Levels in cm."""
    q = [hole * np.sqrt(1962 * x[k]) for k, hole in enumerate([0.071, 0.057, 0.071, 0.057])]
    a, b = 3.14 * u[0], 3.29 * u[1]
    lower = [(q[2] - q[0] + first * a) / 28, (q[3] - q[1] + second * b) / 32]
    return [*lower, ((1 - second) * b - q[2]) / 28, ((1 - first) * a - q[3]) / 32]


def batch_reactor(x, u, factor):
    """A to B to C, with heat of reaction, in minutes. The input is the jacket's rise over 300 K."""
    first = factor * 0.02 * np.exp(6000 * (1 / 300 - 1 / x[2])) * x[0]
    second = 0.001 * np.exp(9000 * (1 / 300 - 1 / x[2])) * x[1]
    return [-first, first - second, 60 * first + 0.3 * (300 + u[0] - x[2])]


def generator(x, u, inertia):
    """A machine on an infinite bus, with flux decay: angle, slip, internal voltage."""
    power = x[2] * np.sin(x[0]) / 0.7
    field = u[0] - x[2] - 1.5 * (x[2] - np.cos(x[0])) / 0.7
    return [x[1], 314 / (2 * inertia) * (0.8 - power) - 0.4 * x[1], field / 5]


def boost(x, u, load):
    """The averaged boost converter, in seconds: current, voltage. The input is the duty."""
    return [(12 - 0.1 * x[0] - (1 - u[0]) * x[1]) / 2e-4, ((1 - u[0]) * x[0] - x[1] / load) / 2e-4]


def slew(x, u, first, third):
    """A rigid satellite: modified Rodrigues parameters, then body rates."""
    s, w, j = x[:3], x[3:], (first, 12.0, third)
    size, along = (sum(a[k] * b[k] for k in range(3)) for a, b in ((s, s), (s, w)))
    cycle = [(0, 1, 2), (1, 2, 0), (2, 0, 1)]
    turning = [
        (1 - size) * w[a] / 4 + (s[b] * w[c] - s[c] * w[b] + s[a] * along) / 2 for a, b, c in cycle
    ]
    return turning + [((j[b] - j[c]) * w[b] * w[c] + u[a]) / j[a] for a, b, c in cycle]


def orbit(x, u, gain):
    """Low thrust in canonical units: radius, radial speed, tangential speed."""
    radial = x[2] ** 2 / x[0] - 1 / x[0] ** 2 + gain * u[0]
    return [x[1], radial, gain * u[1] - x[1] * x[2] / x[0]]


def glucose(x, u, sensitivity):
    """Bergman's minimal model, in minutes: glucose, insulin's action, insulin above its base."""
    return [
        0.01 * (90 - x[0]) - x[1] * x[0],
        sensitivity * x[2] - 0.025 * x[1],
        u[0] / 12 - 0.09 * x[2],
    ]


def fishery(x, u, catch):
    """Prey and predators of Lotka and Volterra, both fished."""
    return [x[0] * (1 - x[1] - catch * u[0]), x[1] * (x[0] - 1 - 0.2 * u[0])]


def tumour(x, u, kill):
    """Gompertz growth under a drug, in days: volume, the drug's level, healthy cells."""
    growth = 0.08 * x[0] * np.log(1e4 / x[0])
    return [growth - kill * x[1] * x[0], u[0] - 0.5 * x[1], (0.3 * (1 - x[2]) - 0.1 * x[1]) * x[2]]


def cart_pole(x, u, length):
    """A pendulum on an accelerated cart, which starts hanging."""
    return [x[1], u[0], x[3], -(9.81 * np.sin(x[2]) + u[0] * np.cos(x[2])) / length - 0.1 * x[3]]


def aircraft(x, u, inertia, drag):
    """Åström and Murray's vectored thrust: place, roll, and their rates. It weighs 4 kg."""
    forward = u[0] * np.cos(x[2]) - u[1] * np.sin(x[2])
    upward = u[1] * np.cos(x[2]) + u[0] * np.sin(x[2]) - 39.2
    return [
        x[3],
        x[4],
        x[5],
        (forward - drag * x[3]) / 4,
        (upward - drag * x[4]) / 4,
        u[0] / 4 / inertia,
    ]


def drone(x, u, cable):
    """The slung load of `examples/slung_load.py`."""
    tilt = x[3] - x[2]
    lift = (2 * u[0] * np.cos(tilt) - cable * x[6] ** 2) / 1.2
    across, up = -lift * np.sin(x[2]), lift * np.cos(x[2]) - 9.81
    return [x[4], x[5], x[6], x[7], across, up, 2 * u[0] * np.sin(tilt) / cable, u[1] / 2.3e-3]


def servo(x, u, stiffness, inertia):
    """A motor with dry friction on a soft shaft: current, and angle and speed of both ends."""
    twist = stiffness * (x[3] - x[1]) + (x[4] - x[2]) / 500
    friction = np.tanh(20 * x[2]) / 100 + x[2] / 1e4
    current = 500 * u[0] - 1e3 * x[0] - 50 * x[2]
    return [current, x[2], 2e3 * (x[0] / 10 + twist - friction), x[4], -twist / inertia]


def outbreak(x, u, contact, recovery):
    """The susceptible and the infected, in days. The input is the share of contacts avoided."""
    caught = x[0] * x[1] * contact * (1 - u[0])
    return [-caught, caught - recovery * x[1]]


def within(bound):
    return -bound, bound


TASKS = {
    "aircraft": Task(
        aircraft, {"inertia": (0.0428, 0.0522), "drag": (0.04, 0.06)}, [0] * 6,
        at(1, 1, 0, 0, 0, 0), 4, 40, 0.2, [within(10), (0, 80)], {2: within(1)}, (0, 39.2),
    ),
    "slung load": Task(
        drone, {"cable": (0.8, 1.2)}, [0] * 8, at(3, *[0] * 7),
        4, 40, 0.05, [(0, 12), within(0.1)], {3: within(0.8)}, (5.9, 0),
    ),
    "servo": Task(
        servo, {"stiffness": (1.7, 2.3), "inertia": (9e-4, 1.1e-3)}, [0] * 5,
        at(0, 1, 0, 1, 0, weights=[0, 1, 0.05, 1, 0.05]),
        0.5, 50, 0.04, [within(12)], {0: within(3)}, substeps=20,
    ),
    "outbreak": Task(
        outbreak, {"contact": (0.27, 0.33), "recovery": (0.09, 0.11)}, [0.999, 1e-3], {1: (0, 1)},
        200, 50, 0.01, [(0, 0.8)], {1: (None, 0.05)}, 0.5,
    ),
    "lane change": Task(
        lane_change, {"grip": (0.5, 1.0)}, [0] * 4, at(3.5, 0, 0, 0, weights=[1, 10, 1, 5]),
        3, 30, 0.05, [within(0.1)],
    ),
    "trailer": Task(
        trailer, {"hitch": (4, 5)}, [0] * 4, at(0, 3, 0, 0, weights=[1, 1, 5, 5]),
        20, 40, 0.1, [within(2), within(0.6)], guess=(0.5, 0),
    ),
    "ship": Task(
        ship, {"lag": (25, 35), "gain": (0.09, 0.11)}, [0] * 3, at(1, 0, 0, weights=[1, 30, 1]),
        150, 50, 0.1, [within(0.6)], {1: within(0.02)},
    ),
    "lander": Task(
        lander, {"exhaust": (2900, 3100)}, [-800, 600, 30, -20, 1500],
        at(0, 10, 0, -1, weights=[0.1, 0.1, 1, 1]),
        60, 40, 0.3, [(1, 6), within(0.7)], {1: (0, None)}, (3, 0),
    ),
    "fermenter": Task(
        fermenter, {"top": (0.27, 0.33), "share": (0.48, 0.52)}, [1, 0.5, 1], {0: (25, 1)},
        20, 40, 1.3, [(0, 0.1)], {1: (None, 10)}, 0.02, 64,
    ),
    "four tanks": Task(
        four_tanks, {"first": (0.41, 0.45), "second": (0.32, 0.36)}, [12.6, 13, 4.8, 4.9],
        at(8, 16), 300, 30, 1.3, [(0, 10)] * 2, dict.fromkeys(range(4), (0.5, 20)), 3,
    ),
    "batch reactor": Task(
        batch_reactor, {"factor": (0.8, 1.2)}, [1, 0, 300], {1: (0.8, 1), 2: (305, 0.01)},
        60, 40, 0.03, [(-15, 50)], {2: (None, 335)},
    ),
    "generator": Task(
        generator, {"inertia": (3.2, 3.8)}, [0.9, 0, 1.1], at(0.534, 0, 1.1, weights=[1, 0.2, 1]),
        4, 80, 0.02, [within(6)], guess=1.6,
    ),
    "boost": Task(
        boost, {"load": (8, 12)}, [1.2, 11.9], {1: (30, 1)},
        4e-3, 40, 0.1, [(0, 0.9)], {0: (0, 14), 1: (None, 32)}, 0.5,
    ),
    "slew": Task(
        slew, {"first": (9.8, 10.2), "third": (7.8, 8.2)}, [0.3, -0.4, 0.5, 0, 0, 0],
        at(*[0] * 6, weights=[1, 1, 1, 5, 5, 5]), 40, 40, 0.01, [within(0.2)] * 3,
    ),
    "orbit": Task(
        orbit, {"gain": (0.97, 1.03)}, [1, 0, 1], at(1.5, 0, 1.5**-0.5),
        12, 48, 0.01, [within(0.04)] * 2,
    ),
    "glucose": Task(
        glucose, {"sensitivity": (0.9e-5, 1.7e-5)}, [280, 0, 0], {0: (90, 1), 1: (0, 2e3)},
        200, 40, 8, [(0, 100)], {0: (70, None)},
    ),
    "fishery": Task(fishery, {"catch": (0.35, 0.45)}, [0.5, 0.7], at(1, 1), 12, 60, 0.03, [(0, 1)]),
    "tumour": Task(
        tumour, {"kill": (0.22, 0.28)}, [5000, 0, 1], {0: (0, 1)},
        30, 30, 400, [(0, 3)], {2: (0.5, None)}, 0.5,
    ),
    "cart pole": Task(
        cart_pole, {"length": (0.49, 0.51)}, [0] * 4, at(0, 0, np.pi, 0, weights=[1, 1, 1, 0.3]),
        3, 60, 0.05, [within(15)], {0: within(1)},
    ),
}  # fmt: skip
