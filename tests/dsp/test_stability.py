import numpy as np
import pytest

from dsp.stability import allan_deviation, spectral_density, white_noise_rms
from tests import signals

NOISE = np.random.default_rng(0).normal(0.0, 1e-3, 20_000)


def test_white_noise_has_its_density_under_an_offset_and_a_drift():
    frequencies_hz, density = spectral_density(50.0 + np.arange(NOISE.size) + NOISE, 0.02)
    assert density[frequencies_hz > 2] == pytest.approx(1e-3 * np.sqrt(2 * 0.02), rel=0.3)
    assert density[frequencies_hz > 2].mean() == pytest.approx(1e-3 * np.sqrt(2 * 0.02), rel=0.03)


def test_a_line_is_at_its_frequency():
    tone = np.sin(2 * np.pi * 17 * 0.02 * np.arange(NOISE.size))
    frequencies_hz, density = spectral_density(tone + NOISE, 0.02)
    assert frequencies_hz[density.argmax()] == pytest.approx(17, rel=0.02)


def test_the_allan_deviation_of_white_noise_and_of_a_drift():
    taus_s, deviations = allan_deviation(NOISE, 0.02)
    short = taus_s < 1
    assert deviations[short] == pytest.approx(1e-3 * np.sqrt(0.02 / taus_s[short]), rel=0.1)
    taus_s, deviations = allan_deviation(3.0 * 0.02 * np.arange(1000), 0.02)
    assert deviations == pytest.approx(3.0 * taus_s / np.sqrt(2))


@pytest.mark.parametrize("noise_v", [1e-1, 1e-3, 1e-5])
def test_the_noise_is_found_under_the_harmonics(noise_v):
    t = signals.times(0.1)
    volts = np.cos(1 + 16 * np.cos(2 * np.pi * 1000.3 * t)) + 1e3 * noise_v * NOISE
    assert white_noise_rms(volts) == pytest.approx(noise_v, rel=0.06)


@pytest.mark.parametrize("values", [np.zeros(5), np.append(NOISE, np.nan)])
def test_too_few_values_and_gaps_are_refused(values):
    with pytest.raises(ValueError, match="no gap"):
        spectral_density(values, 1.0)
