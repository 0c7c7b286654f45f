"""Find f_m from the signal."""

import math

import numpy as np

from dsp.arrays import Floats
from dsp.periodicity import candidate_periods
from dsp.phase import TWO_PI
from estimators.config import MIN_SAMPLES_PER_CYCLE
from estimators.signal_limits import is_usable
from estimators.start.cold_start import START_CYCLES, cold_start
from estimators.start.waveform_fit import PSI_RATE, M, WaveformFit, fit_waveform

_ROUNDING_SIGMAS = 4.0
_SHALLOW_M = 1.0
_SHALLOW_PENALTY_CHI2 = 50.0


def find_modulation_frequency(samples: Floats, fs_hz: float) -> float | None:
    """f_m in Hz, from three cycles or more. None if there is no DFMI signal.

    The signal's own period is not always the modulation's: near φ = 0 or π the odd harmonics
    vanish. So each candidate gets a whole fit, and the better fit decides.
    """
    samples = _longest_usable_run(samples)
    if samples.size < 3 * MIN_SAMPLES_PER_CYCLE:
        return None
    periods = [period for period in candidate_periods(samples) if period >= MIN_SAMPLES_PER_CYCLE]
    if not periods:
        return None
    compared = samples[: round(START_CYCLES * periods[-1])]
    fits = {period: fit for period in periods if (fit := cold_start(compared, 1.0 / period))}
    if not fits:
        return None
    period = min(fits, key=lambda period: _badness(fits[period]))
    fit = fits[period]
    wider = fit_waveform(samples, 1.0 / period, fit.parameters)
    if wider is not None and wider.noise_v2 < 2.0 * fit.noise_v2:
        fit = wider
    turns_per_sample = 1.0 / period + fit.parameters[PSI_RATE] / TWO_PI
    tolerance = max(_ROUNDING_SIGMAS * fit.sigmas[PSI_RATE] / TWO_PI, 1e-12 * turns_per_sample)
    # Where the data allow a whole number of samples a cycle, that is nearly always the truth.
    whole_period = round(1.0 / turns_per_sample)
    if abs(1.0 / whole_period - turns_per_sample) < tolerance:
        return fs_hz / whole_period
    return float(fs_hz * turns_per_sample)


def _badness(fit: WaveformFit) -> float:
    """A χ², with a penalty on shallow modulation, which can mimic any two harmonics."""
    penalty = _SHALLOW_PENALTY_CHI2 if fit.parameters[M] < _SHALLOW_M else 0.0
    return fit.residual.size * math.log(fit.noise_v2 + 1e-300) + penalty


def _longest_usable_run(samples: Floats) -> Floats:
    breaks = np.concatenate([[-1], np.flatnonzero(~is_usable(samples)), [samples.size]])
    longest = int(np.argmax(np.diff(breaks)))
    return samples[breaks[longest] + 1 : breaks[longest + 1]]
