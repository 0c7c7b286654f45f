"""Find the lags at which a signal repeats."""

import math

import numpy as np

from dsp.arrays import Floats

_UPSAMPLING = 8  # a signal that reaches Nyquist has correlation peaks only one sample wide
_MIN_REPEATS = 3
_MIN_PEAK_SIGMAS = 8.0
_NEARLY_AS_HIGH = 0.97  # one strong harmonic alone can reach 0.9


def candidate_periods(samples: Floats) -> list[float]:
    """The shortest lag at which the signal repeats, and twice that, in samples.

    The second is the true period where the odd harmonics vanish. Noise gives no candidate.
    """
    similarity = _similarity(samples)
    searched = similarity[: _UPSAMPLING * (samples.size // _MIN_REPEATS)]
    negative = np.flatnonzero(searched < 0.0)
    if negative.size == 0:
        return []
    beyond_centre = searched[negative[0] :]
    highest = float(beyond_centre.max())
    if highest < min(_MIN_PEAK_SIGMAS / math.sqrt(samples.size), 0.8):
        return []
    inner = beyond_centre[1:-1]
    is_peak = (inner >= beyond_centre[:-2]) & (inner > beyond_centre[2:])
    peaks = np.flatnonzero(is_peak & (inner >= _NEARLY_AS_HIGH * highest))
    if peaks.size == 0:
        return []
    first_lag = float(negative[0] + 1 + peaks[0])
    lags = [lag for lag in (first_lag, 2.0 * first_lag) if lag < searched.size]
    return [_sharpen(similarity, lag, 0.05 * first_lag) / _UPSAMPLING for lag in lags]


def _similarity(samples: Floats) -> Floats:
    """Correlation with the shifted self, 1 for an exact repeat, on a grid of fine lags.

    Scaling by the energy of the overlap keeps the record's ends from pulling the peaks aside.
    """
    count = samples.size
    centred = samples - samples.mean()
    padded = 1 << (2 * count - 1).bit_length()
    spectrum = np.abs(np.fft.rfft(centred, padded)) ** 2
    products = np.fft.irfft(spectrum, padded * _UPSAMPLING)[: count * _UPSAMPLING // 2]
    energy = np.concatenate([[0.0], np.cumsum(centred**2)])
    overlap_energy = 0.5 * (energy[::-1] + energy[-1] - energy)
    lags = np.arange(products.size) / _UPSAMPLING
    scale = np.interp(lags, np.arange(count + 1), overlap_energy) / _UPSAMPLING
    return np.asarray(np.divide(products, scale, out=np.zeros_like(products), where=scale > 0.0))


def _sharpen(similarity: Floats, lag: float, reach: float) -> float:
    """Refine a lag from the peaks at ever higher multiples of it, for as long as they stand."""
    first_height = 0.0
    multiple = 1
    while multiple * lag + reach + 2 < similarity.size:
        start = max(int(multiple * lag - reach), 1)
        index = start + int(np.argmax(similarity[start : int(multiple * lag + reach) + 1]))
        left, height, right = similarity[index - 1 : index + 2]
        first_height = first_height or height
        curvature = left - 2.0 * height + right
        if height < 0.9 * first_height or not curvature < 0.0:
            break
        lag = (index + 0.5 * (left - right) / curvature) / multiple
        multiple *= 2
    return lag
