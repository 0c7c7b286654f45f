"""Find the signal's parameters with no guess, given f_m to about a part in a thousand."""

import math

import numpy as np

from dsp.arrays import Floats
from dsp.demodulation import Demodulator, demodulate
from dsp.spectrum import colour_factor, has_line_at_a_harmonic
from estimators.signal_limits import MIN_EXPLAINED_CHI2, explains_harmonics, is_signal
from estimators.start.grid_search import best_seeds, wide_demodulator
from estimators.start.waveform_fit import AMPLITUDE, PHI, M, WaveformFit, fit_waveform

START_CYCLES = 20
"""How far a cold start looks ahead."""

_SHORT_CYCLES = 2
_GROWTH = 4
_GOOD_RESIDUAL = 0.15  # rms, of C; above it a second search is worth its time


def cold_start(samples: Floats, turns_per_sample: float) -> WaveformFit | None:
    """Fit one cycle or more of finite samples. None if they hold no DFMI signal.

    The twin solution (−φ, ψ + π) fits as well, and either may be returned.
    """
    if samples.min() == samples.max():
        return None
    whole = min(samples.size, round(START_CYCLES / turns_per_sample))
    best = _search(samples, turns_per_sample, whole)
    # A long search sees through noise, a short one through motion and an error in f_m.
    short = round(_SHORT_CYCLES / turns_per_sample)
    if short < whole and (
        best is None or best.noise_v2 > (_GOOD_RESIDUAL * best.parameters[AMPLITUDE]) ** 2
    ):
        best = _better(best, _search(samples, turns_per_sample, short))
    return best


def has_harmonics(samples: Floats, turns_per_sample: float) -> bool:
    """Whether anything in the samples repeats at f_m, be it a DFMI signal or not."""
    if samples.min() == samples.max():
        return False
    demodulator = wide_demodulator(samples.size, turns_per_sample)
    demodulate(demodulator, samples, -math.inf, math.inf)
    mostly_periodic = _harmonic_power(demodulator) > 0.5 * samples.var()
    return mostly_periodic and has_line_at_a_harmonic(samples, turns_per_sample)


def reaches_nyquist(samples: Floats, turns_per_sample: float) -> bool:
    """Whether the highest harmonics hold their share of the power, as an aliased signal's do."""
    demodulator = wide_demodulator(samples.size, turns_per_sample)
    noise = _amplitude_noise(demodulator, samples)
    powers = np.sum(demodulator.amplitudes[:, 1 : demodulator.harmonics + 1] ** 2, axis=0)
    return bool(powers[-max(powers.size // 5, 2) :].mean() > 0.2 * powers.mean() + 10.0 * noise)


def _search(samples: Floats, turns_per_sample: float, searched: int) -> WaveformFit | None:
    """Seed on the first `searched` samples, then widen the fit to all of them."""
    head = samples[:searched]
    demodulator = wide_demodulator(searched, turns_per_sample)
    demodulate(demodulator, head, -math.inf, math.inf)
    # In a short run even a perfect model explains no more than the run's own variance.
    min_power = 2.0 * head.var() * min(MIN_EXPLAINED_CHI2 / searched, 0.3)
    fit = None
    for seed in best_seeds(demodulator, min_power):
        fit = _better(fit, fit_waveform(head, turns_per_sample, np.append(seed, [0.0, 0.0])))
    while fit is not None and searched < samples.size:
        searched *= _GROWTH
        fit = fit_waveform(samples[:searched], turns_per_sample, fit.parameters)
    return fit if fit is not None and _is_credible(fit, samples, turns_per_sample) else None


def _better(first: WaveformFit | None, second: WaveformFit | None) -> WaveformFit | None:
    if first is None or second is None:
        return first or second
    return second if second.noise_v2 < first.noise_v2 else first


def _is_credible(fit: WaveformFit, samples: Floats, turns_per_sample: float) -> bool:
    parameters, model = fit.parameters, samples - fit.residual
    # Noise that crowds into a few low harmonics would otherwise pass for a signal.
    colour = max(colour_factor(model, fit.residual, turns_per_sample), 1.0)
    variances = colour * fit.sigmas**2
    model_power = 2.0 * float(model.var())
    if not (
        is_signal(parameters[AMPLITUDE], parameters[M], variances[M], variances[PHI])
        and model.size * model.var() > MIN_EXPLAINED_CHI2 * colour * fit.noise_v2
    ):
        return False
    demodulator = wide_demodulator(samples.size, turns_per_sample)
    noise = _amplitude_noise(demodulator, fit.residual)
    dof = 2 * demodulator.harmonics
    return explains_harmonics(model_power, _harmonic_power(demodulator), noise, dof)


def _amplitude_noise(demodulator: Demodulator, samples: Floats) -> float:
    """Demodulate, and return the variance that noise gives each amplitude."""
    return 2.0 * demodulate(demodulator, samples, -math.inf, math.inf)[0] / samples.size


def _harmonic_power(demodulator: Demodulator) -> float:
    return float(np.sum(demodulator.amplitudes[:, 1:] ** 2))
