import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der

from ensemble_ctrl.numerics.rounding import rounded
from ensemble_ctrl.numerics.search.batched_bfgs import descend


def rosenbrock(x):
    return rosen(x.T), np.array([rosen_der(each) for each in x])


def test_every_start_finds_the_bottom_of_rosenbrocks_valley():
    starts = np.random.default_rng(0).uniform(0, 2, (6, 8))
    x, values = descend(rosenbrock, starts, 300, 6, 0.1, 0.0)
    np.testing.assert_allclose(x, 1, atol=1e-6)
    np.testing.assert_array_equal(values, rosen(x.T))


def test_a_start_goes_its_own_way_whatever_the_others_do():
    starts = np.random.default_rng(1).uniform(-2, 2, (3, 4))
    together = descend(rosenbrock, starts, 20, 5, 0.1, 0.0)[0]
    np.testing.assert_allclose(descend(rosenbrock, starts[1:2], 20, 5, 0.1, 0.0)[0], together[1:2])


def test_a_trial_that_overflows_is_shortened():
    def walled(x):
        return np.where(x[:, 0] > 1.01, np.nan, (x[:, 0] - 1) ** 4), np.where(
            x > 1.01, np.nan, 4 * (x - 1) ** 3
        )

    assert abs(descend(walled, np.array([[0.9]]), 60, 5, 0.3, 0.0)[0].item() - 1) < 1e-3


@given(st.floats(1e-9, 1e9))
def test_rounding_forgets_a_detour_through_other_units(unit):
    values = np.array([1.0, -0.3, 1e-17, np.pi / 7, np.inf])
    np.testing.assert_array_equal(rounded(values * unit / 3 / unit * 3), rounded(values))
    np.testing.assert_allclose(rounded(values), values, atol=1e-8)
