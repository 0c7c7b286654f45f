"""Check the sign of Φ on a moving target: m must grow with Φ, and falls with its twin's."""

import math

import numpy as np

from dsp.arrays import Record
from dsp.compiled.jit import inline_kernel
from estimators.lock.block_checks import SIGNIFICANT_SIGMAS

_SUMS = ("weight", "phase_rad", "coarse_rad", "spread", "covariance", "earlier_log_odds")
SIGN_DTYPE = np.dtype([(name, np.float64) for name in _SUMS])

DOUBTFUL_LOG_ODDS, SURE_LOG_ODDS = 3.0, 20.0
_SETTLED_LOG_ODDS = 40.0
_WANDER_RAD = 0.1  # of the coarse phase, as Δf drifts within its bound. It does not average away.
_FARTHEST_SLOPE = 3.0  # from −1, which is half-way between the branches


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
def restart_sign(sums: Record, is_twin: bool) -> None:
    """After a break in the count of fringes. Only new motion can clear a twin that was found."""
    sums["earlier_log_odds"] = _SETTLED_LOG_ODDS if is_twin else 0.0
    sums["weight"] = sums["spread"] = sums["covariance"] = 0.0


@inline_kernel
def fresh_log_odds(sums: Record) -> float:
    """Of the twin against the branch in hand, by the motion since the last restart."""
    spread, inflation = max(sums["spread"], 0.0), 1.0 + sums["weight"] * _WANDER_RAD**2
    lean = sums["covariance"] + spread
    if abs(lean) > _FARTHEST_SLOPE * spread + SIGNIFICANT_SIGMAS * math.sqrt(spread * inflation):
        return 0.0  # neither branch explains it, so Δf has changed
    return float(-2.0 * lean / inflation)


@inline_kernel
def twin_log_odds(sums: Record) -> float:
    """The same, with what was found before."""
    return float(sums["earlier_log_odds"] + fresh_log_odds(sums))


@inline_kernel
def is_on_twin(sums: Record) -> bool:
    """Whether the branch in hand is surely the wrong one."""
    return twin_log_odds(sums) > SURE_LOG_ODDS
