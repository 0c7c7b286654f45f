"""Hand a block to a Kalman filter, as the signal that the bench would give without its faults.

A filter that lags a moving target has a biased m. So where this one would lag, the motion is taken
out of the signal too, and φ is that of the last cell.
"""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.compiled.jit import inline_kernel, kernel
from dsp.phase import TWO_PI, sincos
from estimators.config import ReadoutConfig
from estimators.selfcal.fast.cell import phase_within
from estimators.selfcal.fast.follow import Work, span_of
from estimators.selfcal.fast.motion import PAST_CELLS, motion_error_rad
from estimators.tracking.ekf import (
    NATURAL_PER_BANDWIDTH,
    batch_samples,
    set_process_noise,
    start_filter,
)
from estimators.tracking.kalman import (
    AMPLITUDE,
    OFFSET,
    PHI,
    PSI,
    VALUES,
    Filter,
    M,
    filter_batch,
    rate_of,
)
from estimators.tracking.tracker import Seed, beyond_noise

_LAG_SHARE = 0.1
_LAG_SIGMAS = 1.3  # of one cell: five σ of the smoothed lag
_HOLD_CELLS = 50
_END_VARIANCE = 3.0  # of the last cell's Φ carried on to its end, over that at its centre

_SHADOW_DTYPE = np.dtype(
    [(name, np.float64) for name in ("cells", "phase_rad", "step_rad", "lag_rad", "hold_cells")]
)


class Handover(NamedTuple):
    """A filter, and a shadow of its φ that runs on the cells and shows whether it would lag."""

    kalman: Filter
    bandwidth_rad: float
    batch_samples: int
    shadow: Records
    cleaned: Floats


def make_handover(config: ReadoutConfig, seed: Seed) -> Handover:
    """The filter's ψ is counted from the line that the cells show."""
    kalman = start_filter(config, seed)
    kalman.state[PSI] = 0.0
    return Handover(
        kalman,
        TWO_PI * config.tracking_bandwidth_hz / config.fs_hz,
        batch_samples(config.fs_hz / seed.fm_hz),
        np.zeros(1, _SHADOW_DTYPE),
        np.zeros(config.block_samples),
    )


@kernel
def filter_cells(
    handover: Handover,
    work: Work,
    angles: tuple[float, float],
    noise_v2: float,
    values: Floats,
    variances: Floats,
) -> bool:
    """Replace the block's mean values and their variances by the filter's, at its last sample.

    `angles` are θ less ψ at the first sample, and its change a sample. False if the filter broke.
    """
    kalman, size, last = handover.kalman, work.residual.size, work.cells[len(work.cells) - 1]
    state, cell_samples = kalman.state, size / (len(work.cells) - PAST_CELLS)
    phase_variance = noise_v2 * last["variances_per_v2"][PHI]
    would_lag = _follow_shadow(handover, work, cell_samples, phase_variance)
    _clean(handover, work, angles, would_lag)
    psi_rate = last["rates"][PSI] * kalman.free[PSI]
    line_rad, line_rate = (
        angles[0] + values[PSI] - 0.5 * (size - 1) * psi_rate,
        angles[1] + psi_rate,
    )
    set_process_noise(kalman, handover.bandwidth_rad)
    power = 0.0
    for first in range(0, size, handover.batch_samples):
        count = min(handover.batch_samples, size - first)
        power += filter_batch(
            kalman, handover.cleaned, first, count, line_rad + line_rate * first, line_rate
        )
    if not math.isfinite(power):
        return False
    lag_m = beyond_noise(state[M] - values[M], variances[M] + noise_v2 * kalman.covariance[M, M])
    psi_rad = values[PSI] + 0.5 * (size - 1) * psi_rate
    for value in range(VALUES):
        values[value] = state[value] - rate_of(kalman, value)
        variances[value] = noise_v2 * kalman.covariance[value, value]
    values[PSI] += psi_rad
    variances[M] += kalman.free[M] * lag_m * lag_m
    if would_lag:
        values[PHI] = phase_within(last, 0.5 * (cell_samples - 1.0))
        variances[PHI] = (
            _END_VARIANCE * phase_variance + motion_error_rad(last, phase_variance) ** 2
        )
        if len(kalman.shape) > VALUES:
            state[VALUES + PHI] = handover.shadow[0]["step_rad"] / cell_samples
        state[PHI] = values[PHI] + rate_of(kalman, PHI)
    return True


@inline_kernel
def take_out_turns(handover: Handover, turns: float) -> None:
    """As the cells do."""
    handover.kalman.state[PHI] -= TWO_PI * turns
    handover.shadow[0]["phase_rad"] -= TWO_PI * turns


@inline_kernel
def _follow_shadow(handover: Handover, work: Work, cell_samples: float, variance: float) -> bool:
    shadow: Record = handover.shadow[0]
    with_rates = len(handover.kalman.shape) > VALUES
    natural = handover.bandwidth_rad * cell_samples * (NATURAL_PER_BANDWIDTH if with_rates else 1.0)
    lagged = False
    for k in range(PAST_CELLS, len(work.cells)):
        n = shadow["cells"] = shadow["cells"] + 1.0
        lag_rad = work.cells[k]["values"][PHI] - shadow["phase_rad"] - shadow["step_rad"]
        share = max(math.sqrt(2.0) * natural, 4.0 / n) if with_rates else max(natural, 1.0 / n)
        shadow["phase_rad"] += shadow["step_rad"] + min(share, 1.0) * lag_rad
        if with_rates and n > 1.0:
            shadow["step_rad"] += min(max(natural * natural, 6.0 / (n * (n + 1.0))), 1.0) * lag_rad
        if n > 1.0 + with_rates:
            shadow["lag_rad"] += _LAG_SHARE * (lag_rad - shadow["lag_rad"])
        shadow["hold_cells"] -= 1.0
        if shadow["lag_rad"] ** 2 > _LAG_SIGMAS**2 * variance:
            shadow["hold_cells"] = _HOLD_CELLS
        lagged = lagged or shadow["hold_cells"] > 0.0
    return lagged and handover.kalman.free[PHI] > 0.0


@inline_kernel
def _clean(handover: Handover, work: Work, angles: tuple[float, float], hold_phase: bool) -> None:
    """The ideal signal of each cell's values, with its residual: noise and all."""
    held_rad, held_rate = handover.kalman.state[PHI], rate_of(handover.kalman, PHI)
    for k in range(len(work.cells) - PAST_CELLS):
        cell, span = work.cells[PAST_CELLS + k], span_of(work, k, angles[0], angles[1])
        amplitude, m, offset = cell["values"][AMPLITUDE], cell["values"][M], cell["values"][OFFSET]
        theta, theta_rate = span.angle_rad + cell["values"][PSI], angles[1] + cell["rates"][PSI]
        phi, speed, second = cell["values"][PHI], cell["rates"][PHI], 0.5 * cell["phi_second"]
        if hold_phase:
            phi, speed, second = held_rad + held_rate * (span.first - span.start), held_rate, 0.0
        out, residual = handover.cleaned[span.first :], work.residual[span.first :]
        for j in range(span.samples):
            t = span.start + j
            phase = phi + t * (speed + t * second) + m * sincos(theta + theta_rate * t)[1]
            out[j] = offset + amplitude * sincos(phase)[1] + residual[j]
