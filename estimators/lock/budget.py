"""The paper's ambiguity condition: the error of the coarse phase must stay below π."""

import math
from typing import NamedTuple

from dsp.compiled.jit import inline_kernel
from dsp.phase import SPEED_OF_LIGHT_M_S, TWO_PI
from estimators.config import Calibration

_TYPICAL_GAIN = 2e4  # sets the scale of a misfit worth flagging while the true gain is unknown


class Scales(NamedTuple):
    """A calibration as the budget uses it. Lengths are NaN where they cannot be known."""

    gain: float
    """f0/Δf: radians of coarse phase for a radian of m."""
    wavelength_m: float
    length_per_m: float
    relative_error: float
    bias_m_rad: float
    drift_per_m_rts: float
    """The paper's σ_drift for m = 1 after one second."""
    confidence: float


def scales_of(calibration: Calibration) -> Scales:
    """Work out the constants of the budget."""
    wavelength_m = calibration.wavelength_m or math.nan
    delta_f_hz = calibration.delta_f_hz or math.nan
    gain = SPEED_OF_LIGHT_M_S / (wavelength_m * delta_f_hz)
    known = math.isfinite(gain)
    return Scales(
        gain=gain if known else _TYPICAL_GAIN,
        wavelength_m=wavelength_m,
        length_per_m=SPEED_OF_LIGHT_M_S / (TWO_PI * delta_f_hz),
        relative_error=1e-6 * (calibration.delta_f_ppm + calibration.wavelength_ppm)
        if known
        else 0.0,
        bias_m_rad=float(calibration.bias_m_rad),
        drift_per_m_rts=calibration.frequency_noise_hz_rthz / delta_f_hz if known else 0.0,
        confidence=float(calibration.confidence),
    )


@inline_kernel
def fixed_bias_rad(scales: Scales, m: float) -> float:
    """The part of the budget that no averaging removes: calibration and the allowed bias of m."""
    return scales.gain * (m * scales.relative_error + scales.bias_m_rad)


@inline_kernel
def random_error_rad(scales: Scales, m: float, sigma_m: float, duration_s: float) -> float:
    """One σ of the coarse phase, from noise on m and from the laser's drift."""
    drift = scales.drift_per_m_rts * m
    return math.sqrt((scales.gain * sigma_m) ** 2 + drift * drift * duration_s)


def max_calibration_ppm(scales: Scales, m: float) -> float:
    """The total calibration error at which the budget cannot close, however long one averages."""
    return 1e6 * (math.pi / scales.gain - scales.bias_m_rad) / m
