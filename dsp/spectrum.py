"""Noise levels from a spectrum, for noise that need not be white."""

import numpy as np

from dsp.arrays import Floats

_MIN_HALF_WIDTH_BINS = 4
_LINE_OVER_MEDIAN = 100.0


def colour_factor(signal: Floats, noise: Floats, turns_per_sample: float) -> float:
    """The noise's density around the signal's harmonics, over its mean density. White gives 1."""
    signal_power = np.abs(np.fft.rfft(signal - signal.mean())) ** 2
    noise_power = np.abs(np.fft.rfft(noise)) ** 2
    half_width = max(int(0.5 * signal.size * turns_per_sample), _MIN_HALF_WIDTH_BINS)
    summed = np.concatenate([[0.0], np.cumsum(noise_power)])
    bins = np.arange(noise_power.size)
    low, high = np.maximum(bins - half_width, 1), np.minimum(bins + half_width + 1, bins.size)
    scale = signal_power.sum() * noise_power.mean()
    local = (summed[high] - summed[low]) / (high - low)
    return float(np.sum(signal_power * local) / scale) if scale > 0.0 else 1.0


def has_line_at_a_harmonic(samples: Floats, turns_per_sample: float) -> bool:
    """Whether any harmonic stands far above the spectrum around it. Needs eight periods or more."""
    spacing = samples.size * turns_per_sample
    half_width = int(0.5 * spacing)
    if half_width < _MIN_HALF_WIDTH_BINS:
        return False
    power = np.abs(np.fft.rfft((samples - samples.mean()) * np.hanning(samples.size))) ** 2
    centres = np.rint(np.arange(spacing, power.size - half_width - 1, spacing)).astype(int)
    around = power[centres[:, np.newaxis] + np.arange(-half_width, half_width + 1)]
    return bool(np.any(power[centres] > _LINE_OVER_MEDIAN * np.median(around, axis=1)))
