import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag, expm

import ensemble_ctrl as ec
import plants
import reference


def test_both_spacings_include_the_ends():
    family = ec.Ensemble(plants.lag, (1, 5))
    np.testing.assert_allclose(family.moments(5, "uniform").theta, [1, 2, 3, 4, 5])
    np.testing.assert_allclose(family.moments(5).theta, 3 - 2 * np.cos(np.arange(5) * np.pi / 4))
    assert plants.chain_problem().family.moments(3).theta.shape == (27, 3)


@pytest.mark.parametrize(
    ("moments", "words"),
    [(0, "at least 1"), ([1, 9], "outside"), ([3, 3], "repeats"), (10**12, "limit is")],
)
def test_bad_moments_name_their_cause(moments, words):
    with pytest.raises(ValueError, match=words):
        plants.crane_problem().family.moments(moments)


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_parallel_connection_shares_the_input_and_labels_the_members(count):
    moments = plants.crane_problem().family.moments(count)
    parallel, (a, b) = moments.parallel(), zip(*map(plants.crane, moments.theta), strict=True)
    np.testing.assert_array_equal(parallel.A, block_diag(*a))
    np.testing.assert_array_equal(parallel.B, np.vstack(b))
    assert parallel.input_labels == ["push"]
    assert parallel.state_labels[-2] == parallel.output_labels[-2] == f"m{count - 1}_angle"


def test_a_huge_gramian_is_refused_with_the_limit():
    with pytest.raises(ValueError, match=r"limit is .* GB"):
        plants.crane_problem().family.moments(100_000).gramian(1)


@given(st.integers(0, 10**6), st.sampled_from(["any", "oscillating", "nilpotent"]))
def test_the_gramian_is_the_integral(seed, kind):
    a, b = np.split(np.random.default_rng(seed).normal(size=(4, 6)), [4], axis=1)
    a = {"any": a, "oscillating": a - a.T, "nilpotent": np.triu(a, 1)}[kind]
    t, weights = reference.gauss(np.linspace(0, 2, 5))
    kernels = expm(t[:, None, None] * a) @ b
    exact = np.einsum("t,tik,tjk->ij", weights, kernels, kernels)
    np.testing.assert_allclose(
        ec.gramian(ct.ss(a, b, np.eye(4), 0), 2), exact, atol=1e-11 * exact.max()
    )


def test_the_gramian_is_the_toolboxs_where_that_is_right(monkeypatch):
    answers, solve = [], ct.lyap
    monkeypatch.setattr(
        ct, "lyap", lambda *args, **options: answers.append(solve(*args, **options)) or answers[-1]
    )
    gramian = ec.gramian(ct.ss([[-1, 1], [0, -2]], [1, 1], [1, 0], 0), 3)
    np.testing.assert_array_equal(gramian, (answers[0] + answers[0].T) / 2)


@pytest.mark.parametrize(("pole", "steps"), [(0.5, 7), (1.0, 12), (-1.0, 5), (0.0, 1)])
def test_a_discrete_gramian_is_the_sum(pole, steps):
    gramian = ec.gramian(ct.ss(pole, 1, 1, 0, 0.1), steps * 0.1)
    assert gramian.item() == pytest.approx(sum(pole ** (2 * k) for k in range(steps)))


def test_an_overflowing_gramian_is_an_error():
    with pytest.raises(ValueError, match="overflows"):
        ec.gramian(ct.ss(50, 1, 1, 0), 100)
