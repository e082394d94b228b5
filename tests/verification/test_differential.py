"""Random awkward families against their modes' closed forms, under inputs that jump.

A member is x = V z, with z' = Λ(θ) z + b u. The library sees only the dense, badly scaled matrices.
"""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize_scalar

import ensemble_ctrl as ec

KINDS = ["stiff", "non-normal", "finely sampled", "badly scaled", "fast ringing"]


class Case:
    def __init__(self, kind, seed):
        rng = np.random.default_rng([KINDS.index(kind), seed])
        unit = 10.0 ** rng.integers(-6, 4) if kind == "badly scaled" else 1.0
        self.dt = 1e-3 if kind == "finely sampled" else 0
        self.horizon, self.end = 3 * unit, 4 * unit
        fast = 10 ** rng.uniform(4, 6.5) if kind in ("stiff", "fast ringing") else rng.uniform(2, 9)
        damping = rng.uniform(0.02, 0.1) if kind == "fast ringing" else rng.uniform(0.5, 3)
        slow = -rng.uniform(0, 0.3) + 1j * rng.uniform(2, 8)
        self.poles = np.array([slow, fast * (1j - damping)]) / unit
        self.spread = rng.uniform(0.05, 0.4, 2)
        self.gains = np.abs(self.poles) * np.exp(1j * rng.uniform(0, 6, 2))
        left, right = (np.linalg.qr(rng.standard_normal((4, 4)))[0] for _ in range(2))
        self.axes = left * np.logspace(0, 3 if kind == "non-normal" else 0.5, 4) @ right
        self.c = rng.standard_normal((2, 4)) @ np.linalg.inv(self.axes)
        if kind == "badly scaled":
            scales = 10 ** rng.uniform(-6, 6, 4)
            self.axes, self.c = scales[:, None] * self.axes, self.c / scales
        self.d = rng.standard_normal(2) * rng.integers(2)
        steps = np.sort(rng.choice(np.r_[1:2990, 3010:3990], rng.integers(2, 7), replace=False))
        self.edges = np.concatenate([[0], steps, [4001]]) * 1e-3 * unit
        self.levels = rng.standard_normal(len(self.edges) - 1)
        self.target = rng.standard_normal(2)

    def plant(self, theta):
        poles, gains = self.poles * (1 + self.spread * theta), self.gains
        if self.dt:
            poles, gains = np.exp(poles * self.dt), np.expm1(poles * self.dt) / poles * gains
        a = block_diag(*([[p.real, -p.imag], [p.imag, p.real]] for p in poles))
        a = self.axes @ a @ np.linalg.inv(self.axes)
        return a, self.axes @ gains.view(float), self.c, self.d[:, None]

    def outputs(self, theta, times):
        """A sum of step responses, shape (times, 2)."""
        poles, jumps = self.poles * (1 + self.spread * theta), np.diff(self.levels, prepend=0)
        ages = times[:, None] - self.edges[:-1]
        modes = np.einsum("j,tjk->tk", jumps, np.expm1(np.maximum(ages, 0)[..., None] * poles))
        modes = np.ascontiguousarray(modes * self.gains / poles).view(float)
        u = (ages >= -1e-15 * self.end) @ jumps
        return modes @ (self.c @ self.axes).T + np.outer(u, self.d)

    def times(self, begin):
        if self.dt:
            return np.arange(round(begin / self.dt), 4001) * self.dt
        ages = np.append(np.linspace(0, 40, 400), np.geomspace(40, 4000, 60)) / abs(self.poles[1])
        after = (self.edges[:, None] + np.append(ages, -1e-12 * self.end)).ravel()
        times = np.union1d(np.linspace(begin, self.end, 1200), after)
        return times[(times >= begin) & (times <= self.end)]

    def highest(self, height, times):
        """A sweep over members and times, whose best member is then polished."""

        def top(theta):
            sweep = height(self.outputs(theta, times))
            k = sweep.argmax()
            if self.dt or len(times) == 1:
                return sweep[k]
            around = np.linspace(times[max(k - 1, 0)], times[min(k + 1, len(times) - 1)], 201)
            return max(sweep[k], height(self.outputs(theta, around)).max())

        members = np.linspace(-1, 1, 41)
        tops = [top(theta) for theta in members]
        near = np.clip(members[np.argmax(tops)] + np.array([-0.05, 0.05]), -1, 1)
        return max(*tops, -minimize_scalar(lambda theta: -top(theta), bounds=near).fun)

    def verify(self, dwell, limits=None):
        family = ec.Ensemble(self.plant, (-1, 1), dt=self.dt, outputs=["y", "z"])
        problem = ec.SteeringProblem(family, self.target, self.horizon, on="outputs", dwell=dwell)
        u = ec.InputSignal.from_samples(self.edges, self.levels, "zoh")
        return ec.verify(problem, u, limits=limits)


def agrees(case, height, times, found, member, time):
    """Nothing is higher than what was found, and that is what the member does at that time."""
    assert found >= case.highest(height, times) - 1e-5 * abs(found)
    sides = np.array([time, time - 2e-15 * case.end])
    assert np.abs(height(case.outputs(member["theta"], sides)) / found - 1).min() < 1e-6


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", KINDS)
def test_the_error_the_dwell_and_the_limits_agree_with_the_modes(kind, seed):
    case = Case(kind, seed)

    def miss(outputs):
        return np.linalg.norm(outputs - case.target, axis=1)

    final = case.verify(0)
    agrees(case, miss, np.array([case.horizon]), final.error, final.worst, final.time)
    held = case.verify(case.end - case.horizon, ec.Limits(outputs={"y": 1}))
    agrees(case, miss, case.times(case.horizon), held.error, held.worst, held.time)
    (margin,) = held.margins
    peak = 1 - margin.margin
    agrees(case, lambda y: np.abs(y[:, 0]), case.times(0), peak, margin.member, margin.time)
    assert held.passed is bool(peak <= 1)
