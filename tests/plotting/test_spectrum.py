import numpy as np

import ensemble_ctrl as ec
import plants
from ensemble_ctrl.numerics.bases.piecewise import Piecewise
from ensemble_ctrl.numerics.cones.bands import Band
from ensemble_ctrl.plotting.spectrum import spectrum

PULSES = Piecewise(np.array([0.0, 2]), np.array([[[1.0, 0]]]))


def test_a_pulse_is_drawn_as_its_sinc_with_the_bands_of_the_channels_shown():
    bands = [Band(0, 4, 12, 0.1), Band(0, 13, np.inf, 0.2), Band(1, 1, 2, 0.3)]
    curve, first, endless = spectrum(PULSES, ["a", "b"], bands, ["a"], None).lines[0, 0]
    frequencies, moduli = curve.get_data()
    np.testing.assert_allclose(moduli, np.abs(2 * np.sinc(frequencies / np.pi)), atol=1e-12)
    np.testing.assert_array_equal(first.get_data(), [[4, 12], [0.1, 0.1]])
    np.testing.assert_array_equal(endless.get_data(), [[13, frequencies[-1]], [0.2, 0.2]])


def test_a_silent_channel_is_drawn_on_a_linear_axis():
    assert spectrum(PULSES, ["a", "b"], [], ["b"], None).axes[0, 0].get_yscale() == "linear"


def test_a_design_draws_its_own_bands_and_an_input_none():
    design = ec.steer(plants.crane_problem(), 0.1, ec.Limits(spectrum={(4, 6): 0.01}), dt=0.4)
    curve, limit = design.plot_spectrum().lines[0, 0]
    frequencies, moduli = curve.get_data()
    assert 0.0099 < moduli[(frequencies >= 4) & (frequencies <= 6)].max() <= 0.01
    np.testing.assert_array_equal(limit.get_data(), [[4, 6], [0.01, 0.01]])
    (curve,) = design.input.plot_spectrum(up_to=3).lines[0, 0]
    assert curve.get_xdata()[-1] == 3
