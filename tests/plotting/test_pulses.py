import matplotlib.pyplot as plt
import numpy as np
import pytest

import ensemble_ctrl as ec

SPINS = ec.Ensemble.bloch((-2, 2), (0.5, 1.5))
OFFSETS, GAINS = np.array([1.0, -2, 0, 2]), np.array([0.5, 1, 1.5])
HARD = ec.InputSignal.from_samples([0, 1], [[2, 2], [0, 0]], hold="zoh")
RESPONSE = ec.simulate(SPINS, HARD, theta={"offset": OFFSETS, "gain": GAINS})


def final_z(offset, gain):
    speed = np.hypot(offset, 2 * gain)
    return 1 - (2 * gain / speed) ** 2 * (1 - np.cos(speed))


def test_amplitude_and_phase_are_held_and_a_wrap_or_a_pause_leaves_a_gap():
    field = np.array([2, 1j, 0, np.exp(3j), np.exp(-3j), 0])
    u = ec.InputSignal.from_samples(np.arange(6), [field.real, field.imag], hold="zoh")
    (amplitude,), (phase,) = u.plot_amplitude_phase().lines.flat
    np.testing.assert_allclose(amplitude.get_ydata(), np.repeat([2, 1, 0, 1, 1], 2))
    turn, gap = np.degrees(3), np.nan
    expected = [0, 0, 90, 90, gap, gap, turn, turn, gap, -turn, -turn]
    np.testing.assert_allclose(phase.get_ydata(), expected)


def test_the_amplitude_dips_between_samples_that_a_line_joins():
    u = ec.InputSignal.from_samples([0, 1], [[1, 0], [0, 1]], hold="foh")
    assert u.plot_amplitude_phase().lines[0, 0][0].get_ydata().min() == pytest.approx(0.5**0.5)


def test_a_profile_has_a_sorted_line_for_each_gain():
    along, across = RESPONSE.plot_profile(["Mz", "Mxy"]).lines.flat
    for z, xy, gain in zip(along, across, GAINS, strict=True):
        np.testing.assert_allclose(z.get_ydata(), final_z(np.sort(OFFSETS), gain))
        np.testing.assert_allclose(xy.get_ydata() ** 2 + z.get_ydata() ** 2, 1)


def test_a_profile_runs_over_the_parameter_that_varies():
    plot = ec.simulate(SPINS, HARD, theta={"offset": 0, "gain": GAINS}).plot_profile("phase")
    assert plot.axes[0, 0].get_xlabel() == "gain"
    np.testing.assert_allclose(plot.lines[0, 0][0].get_ydata(), -90)


def test_a_map_puts_each_member_in_its_cell():
    cells = RESPONSE.plot_map("Mz").axes[0, 0].collections[0].get_array()
    np.testing.assert_allclose(cells, final_z(np.sort(OFFSETS), GAINS[:, None]))


def test_paths_start_at_the_pole_and_stay_on_the_sphere():
    paths = np.array([line.get_data_3d() for line in RESPONSE.plot_sphere().lines[0, 0]])
    assert len(paths) == 12
    np.testing.assert_allclose(paths[:, 2, 0], 1)
    np.testing.assert_allclose(np.linalg.norm(paths, axis=1), 1)


def test_a_single_spin_is_drawn_too():
    response = ec.simulate(ec.Ensemble.bloch(0), HARD)
    assert len(response.plot_sphere().lines[0, 0]) == 1
    dots = response.plot_profile("Mz").axes[0, 0].collections[0].get_offsets()
    np.testing.assert_allclose(dots, [[0, np.cos(2)]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (
            lambda: ec.InputSignal.from_samples([0, 1], [1, 1]).plot_amplitude_phase(),
            "two channels",
        ),
        (lambda: ec.simulate(SPINS, HARD, theta=[[0, 1], [1, 1.2]]).plot_map(), "on a grid"),
        (lambda: RESPONSE.plot_sphere(["Mx", "My"]), "three channels"),
        (lambda: RESPONSE.plot_sphere(ax=plt.subplots()[1]), "three-dimensional"),
        (lambda: RESPONSE.plot_profile("Mq"), "Mxy"),
    ],
)
def test_what_cannot_be_drawn_is_refused(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()
