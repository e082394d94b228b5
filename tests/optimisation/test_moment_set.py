import numpy as np
import pytest

import ensemble_ctrl as ec
import plants
from ensemble_ctrl.numerics.bases.time_basis import TimeBasis
from ensemble_ctrl.optimisation import moment_set
from ensemble_ctrl.optimisation.transcription import Transcription
from ensemble_ctrl.problems.problem import specification_of
from ensemble_ctrl.verification.verifier import Verifier


def test_a_miss_of_many_channels_is_held_in_few_rows_of_the_same_length(monkeypatch):
    monkeypatch.setattr(moment_set, "MANY_CHANNELS", 0)
    problem, samples = plants.rod_problem(), np.random.default_rng(0).normal(size=10)
    basis = TimeBasis.sampled(problem.horizon, 10, "zoh")
    moments = moment_set.MomentSet(Transcription(Verifier(specification_of(problem)), basis))
    moments.add_members(np.array([[0.6], [1.7]]))
    rows, wanted = moments.misses()
    u = ec.InputSignal.from_samples(basis.edges, samples, "zoh")
    ends = ec.simulate(problem.family, u, timepts=[problem.horizon], theta=[0.6, 1.7]).states[:, 0]
    assert rows.shape == (2, 11, 10)
    np.testing.assert_allclose(
        np.linalg.norm(rows @ samples - wanted[..., 0], axis=1), np.linalg.norm(ends - 1, axis=1)
    )


def test_such_rows_give_the_same_design_and_bound(monkeypatch):
    def closest():
        return ec.steer_closest(plants.rod_problem(), ec.Limits(amplitude=2), dt=0.2, hold="zoh")

    plain = closest()
    monkeypatch.setattr(moment_set, "MANY_CHANNELS", 0)
    rotated = closest()
    assert rotated.error == pytest.approx(plain.error, rel=1e-4)
    assert rotated.lower_bound == pytest.approx(plain.lower_bound, rel=1e-4)
