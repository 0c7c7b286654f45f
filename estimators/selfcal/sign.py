"""Check the sign of Φ on a moving target: m must grow with Φ, and falls with its twin's."""

import numpy as np

from dsp.arrays import Record
from dsp.compiled.jit import inline_kernel

SIGN_DTYPE = np.dtype(
    [(name, np.float64) for name in ("weight", "phase_rad", "coarse_rad", "spread", "covariance")]
)

DOUBTFUL_LOG_ODDS, SURE_LOG_ODDS = 3.0, 20.0
_SETTLED_LOG_ODDS = 40.0
_WANDER_RAD = 0.1  # of the coarse phase, as Δf drifts within its bound. It does not average away.


@inline_kernel
def add_to_sign(sums: Record, phase_rad: float, coarse_rad: float, variance_rad2: float) -> None:
    """Regress the coarse phase less Φ on Φ. The slope is 0, or −2 on the twin."""
    if twin_log_odds(sums) < -_SETTLED_LOG_ODDS:  # no later fault can change the branch
        return
    weight = 1.0 / variance_rad2
    sums["weight"] += weight
    step_rad = phase_rad - sums["phase_rad"]
    sums["phase_rad"] += step_rad * weight / sums["weight"]
    sums["coarse_rad"] += (coarse_rad - sums["coarse_rad"]) * weight / sums["weight"]
    sums["spread"] += weight * step_rad * (phase_rad - sums["phase_rad"])
    sums["covariance"] += weight * step_rad * (coarse_rad - sums["coarse_rad"])


@inline_kernel
def clear_sign(sums: Record) -> None:
    """After a break in the count of fringes."""
    sums["weight"] = sums["spread"] = sums["covariance"] = 0.0


@inline_kernel
def twin_log_odds(sums: Record) -> float:
    """Of the twin against the branch in hand."""
    log_odds = -2.0 * (sums["covariance"] + sums["spread"])
    return float(log_odds / (1.0 + sums["weight"] * _WANDER_RAD**2))
