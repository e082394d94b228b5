import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ensemble_ctrl as ec

INTEGRATOR = ec.Ensemble.from_systems([([[0]], [[1]])])
TWO_INPUTS = ec.Ensemble.from_systems([([[0]], [[1, 10]])], inputs=["force", "torque"])


def area(u, end, family=INTEGRATOR):
    return ec.simulate(family, u, timepts=[end]).states.item()


@settings(max_examples=5)
@given(st.floats(0.01, 9.9), st.floats(1e-4, 1e-2))
def test_a_pulse_as_wide_as_the_scan_is_found_anywhere(start, width):
    found = area(lambda t: np.sin(t) + (start <= t < start + width) / width, 10)
    assert found == pytest.approx(2 - np.cos(10), rel=1e-8)


def test_breakpoints_name_a_narrower_pulse():
    u = ec.InputSignal.from_function(lambda t: 1e7 * (3 <= t < 3 + 1e-7), [0, 3, 3 + 1e-7, 10])
    assert area(u, 10) == pytest.approx(1, rel=1e-7)


def test_a_function_may_reuse_its_array():
    buffer = np.zeros(2)

    def u(t):
        buffer[:] = t, 1
        return buffer

    assert area(u, 2, TWO_INPUTS) == pytest.approx(22)


STAMPS = {
    "six decimals": lambda t: t.round(6),
    "five digits": lambda t: np.array([float(f"{each:.5g}") for each in t]),
    "float32": lambda t: t.astype(np.float32),
    "float32 products": lambda t: np.arange(len(t), dtype=np.float32) * np.float32(t[1]),
}


@pytest.mark.parametrize("dt", [1 / 60, 1e-3, 1 / 48_000])
@pytest.mark.parametrize("stamps", STAMPS)
@pytest.mark.parametrize("hold", ["zoh", "foh"])
def test_rounded_stamps_mean_the_sampling_instants(dt, stamps, hold):
    delay, samples = ec.Ensemble.from_systems([([[0]], [[1]])], dt=dt), np.arange(500.0)
    t = STAMPS[stamps](samples * dt)
    found = ec.simulate(delay, ec.InputSignal.from_samples(t, samples, hold), timepts=t[1:])
    np.testing.assert_allclose(found.states.values.ravel(), samples[:-1], atol=1e-9)


def test_round_times_off_the_grid_are_not_taken_for_rounded_ones():
    delay = ec.Ensemble.from_systems([([[0]], [[1]])], dt=0.25)
    u = ec.InputSignal.from_samples([0, 0.3, 1], [0, 1], "zoh")
    assert ec.simulate(delay, u, timepts=[0.5, 0.75]).states.values.ravel().tolist() == [0, 1]
    with pytest.raises(ValueError, match="not a multiple"):
        ec.SteeringProblem(delay, [1], 2.3)


def test_jitter_that_shifts_samples_brings_a_warning():
    t = np.arange(50) + np.random.default_rng(0).uniform(0, 0.01, 50)
    u = ec.InputSignal.from_samples(t, t, "zoh")
    with pytest.warns(UserWarning, match="one step later"):
        ec.simulate(ec.Ensemble.from_systems([([[0]], [[1]])], dt=1), u)


TABLE = pd.DataFrame({"torque": [0.0, 0.0], "force": [1.0, 1.0]})


@pytest.mark.parametrize("table", [TABLE, TABLE.T, xr.DataArray(TABLE)])
@pytest.mark.parametrize("channels", [None, ["force", "torque"]])
def test_a_tables_names_count(table, channels):
    u = ec.InputSignal.from_samples([0, 1], table, channels=channels)
    assert area(u, 1, TWO_INPUTS) == pytest.approx(1)


def test_the_names_in_a_table_of_members_count():
    family = ec.Ensemble(lambda a, b: ([[0]], [[a - b]]), {"a": (0, 9), "b": (0, 9)})
    members, u = pd.DataFrame({"b": [1], "a": [5]}), ec.InputSignal.from_samples([0, 1], [1, 1])
    assert ec.simulate(family, u, timepts=[1], theta=members).states.item() == pytest.approx(4)


def test_masked_entries_are_refused_and_an_empty_mask_is_not():
    masked = np.ma.masked_equal([1, -99], -99)
    for t, u in (([0, 1], masked), ([0, 1], [masked]), (masked, [0, 1]), ([0, 1], list(masked))):
        with pytest.raises(ValueError, match="masked"):
            ec.InputSignal.from_samples(t, u)
    assert ec.InputSignal.from_samples([0, 1], np.ma.array([1, 2])).peak == 2
