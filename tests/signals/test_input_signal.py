import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import ensemble_ctrl as ec
import plants
import reference


@pytest.fixture(scope="module")
def smooth():
    return ec.steer(plants.spin_problem(), 1e-3).input


@given(st.integers(0, 10**6))
def test_samples_are_joined_as_numpy_joins_them(seed):
    random = np.random.default_rng(seed)
    t, values, asked = (
        np.cumsum(random.uniform(0.01, 1, 9)),
        random.normal(size=9),
        random.uniform(-1, 10, 50),
    )
    u = ec.InputSignal.from_samples(t, values)
    np.testing.assert_allclose(
        u(asked)[0], np.interp(asked, t, values, left=0, right=0), atol=1e-13
    )
    np.testing.assert_array_equal(u(t)[0], values)


def test_a_held_sample_starts_at_its_time_despite_rounding():
    u = ec.InputSignal.from_samples(np.arange(101) * 0.1, np.arange(101), "zoh")
    np.testing.assert_array_equal(u(np.arange(101) / 10)[0], np.arange(101))


def test_energy_and_peak_of_a_smooth_input(smooth):
    assert smooth.energy == pytest.approx(reference.distance(smooth, lambda t: 0) ** 2, rel=1e-12)
    assert smooth.peak == pytest.approx(np.abs(smooth(np.linspace(0, 1, 200_001))).max(), rel=1e-8)


def test_the_ppoly_is_the_same_function(smooth):
    t = np.linspace(0, 1, 77)
    np.testing.assert_allclose(smooth.to_ppoly()(t).T, smooth(t), atol=1e-10)


def test_a_smooth_input_needs_dt_for_export(smooth, tmp_path):
    with pytest.raises(ValueError, match="Pass dt="):
        smooth.to_csv(tmp_path / "u.csv")
    smooth.to_csv(tmp_path / "u.csv", dt=0.01)
    smooth.to_mat(tmp_path / "u.mat", dt=0.01)
    t, read = np.linspace(0, 1, 333), ec.InputSignal.from_csv(tmp_path / "u.csv")
    np.testing.assert_array_equal(read(t), smooth.resample(0.01)(t))
    np.testing.assert_array_equal(
        scipy.io.loadmat(tmp_path / "u.mat")["u"], smooth(read.breakpoints).T
    )
    assert read.channels == smooth.channels


@pytest.mark.parametrize(
    ("t", "u", "hold", "words"),
    [
        ([0, 2, 1], [0, 0, 0], "foh", r"t\[2\] = 1 follows 2"),
        ([0], [1], "zoh", "at least two"),
        ([0, 1, 2], [0, 0], "foh", "u has shape"),
        ([0, 1], [0, np.nan], "foh", "finite"),
        ([0, 1], [0, 1], "cubic", "hold must be"),
    ],
)
def test_bad_samples_name_their_cause(t, u, hold, words):
    with pytest.raises(ValueError, match=words):
        ec.InputSignal.from_samples(t, u, hold)
