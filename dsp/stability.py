"""How steady an evenly sampled series is: its spectral density and its Allan deviation."""

import math

import numpy as np

from dsp.arrays import Floats

MIN_VALUES = 32

_SEGMENTS = 4  # end to end; with the overlap, seven are averaged
_BINS_BENT_BY_DETRENDING = 2
_BINS_A_DECADE = 60
_TAUS_A_DECADE = 8


def spectral_density(values: Floats, interval_s: float) -> tuple[Floats, Floats]:
    """Frequencies, and the one-sided ASD by Welch's method, each segment less its straight line.

    Bins that a log axis could not tell apart are averaged, as power.
    """
    from scipy.signal import welch

    _check(values)
    frequencies_hz, power = welch(
        values - values[0], 1.0 / interval_s, nperseg=values.size // _SEGMENTS, detrend="linear"
    )
    kept = slice(_BINS_BENT_BY_DETRENDING, -1)  # the last may be Nyquist's, which has half
    frequencies_hz, power = frequencies_hz[kept], power[kept]
    _, groups, sizes = np.unique(
        np.floor(_BINS_A_DECADE * np.log10(frequencies_hz)), return_inverse=True, return_counts=True
    )
    return np.bincount(groups, frequencies_hz) / sizes, np.sqrt(np.bincount(groups, power) / sizes)


def allan_deviation(values: Floats, interval_s: float) -> tuple[Floats, Floats]:
    """Averaging times up to a quarter of the series, and the overlapping Allan deviation."""
    _check(values)
    longest = values.size // _SEGMENTS
    steps = math.ceil(_TAUS_A_DECADE * math.log10(longest)) + 1
    counts = np.unique(np.rint(np.geomspace(1, longest, steps)).astype(int))
    sums = np.concatenate([[0.0], np.cumsum(values - values.mean())])
    deviations = [
        math.sqrt(0.5 * np.mean((sums[2 * n :] - 2.0 * sums[n:-n] + sums[: -2 * n]) ** 2)) / n
        for n in counts
    ]
    return counts * interval_s, np.array(deviations)


def white_noise_rms(samples: Floats) -> float:
    """The rms of the white noise under a signal whose lines fill few of the spectrum's bins."""
    _check(samples)
    window = np.kaiser(samples.size, 16.0)  # leaks less than any converter's noise
    power = np.abs(np.fft.rfft((samples - samples.mean()) * window)) ** 2 / np.sum(window**2)
    # The lines only raise bins, so a low quantile of the noise's exponential law suffers least.
    quiet = power[power < 10.0 * np.quantile(power, 0.25) / math.log(4 / 3)]
    return math.sqrt(np.median(quiet) / math.log(2.0)) if quiet.size else 0.0


def _check(values: Floats) -> None:
    if values.size < MIN_VALUES or not np.isfinite(values).all():
        raise ValueError(f"This needs {MIN_VALUES} values or more, with no gap among them.")
