import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import reference
from ensemble_ctrl.numerics.bases import fourier
from ensemble_ctrl.numerics.bases.piecewise import Piecewise


def random_signal(seed, channels=1):
    random = np.random.default_rng(seed)
    count, degree = random.integers(1, 12), random.choice([0, 1, 5])
    steps = random.uniform(0.2, 1, count) if seed % 2 else np.full(count, 0.5)
    edges = 3 + np.append(0, np.cumsum(steps))
    return Piecewise(edges, random.normal(size=(count, degree + 1, channels)))


@given(st.integers(0, 10**6), st.floats(0, 20), st.floats(1e-3, 10))
def test_the_highest_peak_of_a_band_is_that_of_a_quadrature(seed, low, width):
    signal = random_signal(seed)
    t, weights = reference.gauss(signal.edges, 30)

    def modulus(frequencies):
        return np.abs(np.exp(-1j * np.outer(frequencies, t)) @ (weights * signal(t)[:, 0]))

    (frequency,), (height,) = (each[:1] for each in fourier.peaks(signal, low, low + width, 1e9))
    dense = np.linspace(low, low + width, 800)
    assert low <= frequency <= low + width
    assert height == pytest.approx(modulus([frequency])[0], abs=1e-12)
    assert height >= modulus(dense).max() - 1e-12
    np.testing.assert_allclose(fourier.moduli(signal, dense)[:, 0], modulus(dense), atol=1e-12)


def test_every_lobe_of_a_pulse_above_a_level_is_found_once():
    """The transform is 2 sin(ω) / ω, which peaks where tan ω = ω."""
    pulse = Piecewise(np.array([0.0, 2]), np.ones((1, 1, 1)))
    frequencies, _ = fourier.peaks(pulse, np.pi, 100, 0.1)
    assert len(frequencies) == 5
    np.testing.assert_allclose(np.tan(frequencies), frequencies, rtol=1e-8)


def test_an_endless_band_finds_a_tone_far_above_its_start():
    alternating = Piecewise(np.linspace(0, 1, 5001), (-1.0) ** np.arange(5000)[:, None, None])
    frequencies, heights = fourier.peaks(alternating, 10, np.inf, 0.1)
    assert frequencies[heights.argmax()] == pytest.approx(5000 * np.pi, rel=1e-6)
    assert heights.max() == pytest.approx(2 / np.pi, rel=1e-6)


@given(st.integers(0, 10**6))
def test_the_largest_norm_and_the_areas_match_dense_samples(seed):
    signal = random_signal(seed, channels=2)
    t, weights = reference.gauss(
        np.union1d(signal.edges, np.linspace(3, signal.edges[-1], 2000)), 4
    )
    values = signal(np.concatenate([t, signal.edges[:-1], signal.edges[1:] - 1e-12]))
    dense, found = np.linalg.norm(values, axis=1).max(), signal.norm_peaks()[1].max()
    assert dense * (1 - 1e-12) <= found <= dense * (1 + 1e-4)
    np.testing.assert_allclose(signal.areas(), weights @ np.abs(signal(t)), rtol=1e-4)
