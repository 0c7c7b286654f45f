"""From a block's cells to its row and its evidence."""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.clipping import piles_up_at_extreme
from dsp.compiled.jit import inline_kernel, kernel
from dsp.demodulation import Demodulator, demodulate, noise_dof
from dsp.phase import TWO_PI, phase_at
from estimators.results import Flag
from estimators.selfcal.fast.filtering import Handover, filter_cells, take_out_turns
from estimators.selfcal.fast.follow import (
    Work,
    carry_over,
    find_phases,
    refit_cells,
)
from estimators.selfcal.fast.motion import (
    PAST_CELLS,
    motion_error_rad,
    phase_at_centre,
)
from estimators.selfcal.fast.template import Template
from estimators.selfcal.slow.model import LOCAL_M, LOCALS
from estimators.selfcal.slow.survey import PHASE_GRID
from estimators.signal_limits import explains_harmonics, is_signal
from estimators.tracking.ekf import touches_rail
from estimators.tracking.innovations import turn_residual
from estimators.tracking.kalman import AMPLITUDE, OFFSET, PHI, PSI, VALUES, M
from estimators.tracking.tracker import CLOCK_BIAS, Stop, Tuning, write_row

_TEMPLATE_REACH_M = 0.05  # further from its own m, the detector's response to it is out of date
_LAST_CELL_VARIANCE = 0.2  # what its one-sided rates add to the variances of its m and ψ

TOTALS_DTYPE = np.dtype(
    [(name, np.float64) for name in ("noise", "change_count", "m", "sigma_m", "grid_start_rad")]
)


class Blocks(NamedTuple):
    """What is carried from block to block, and room for one block's values."""

    totals: Records
    basis: Floats
    powers: Floats
    slow_variances: Floats  # [Φ on a grid, local]
    last_residual: Floats
    changes: Floats
    values: Floats
    variances: Floats


@kernel
def run_blocks(
    work: Work,
    blocks: Blocks,
    handover: Handover | None,
    template: Template,
    tuning: Tuning,
    demodulator: Demodulator,
    samples: Floats,
    first_sample: int,
    rows: Records,
    evidence: Records,
    residuals: Floats,
) -> tuple[int, int]:
    """Fill up to `len(rows)` rows. Returns their number and a `Stop`."""
    size, totals, values, variances = (
        work.residual.size,
        blocks.totals[0],
        blocks.values,
        blocks.variances,
    )
    for k in range(len(rows)):
        if abs(totals["m"] - template.m) > _TEMPLATE_REACH_M + 5.0 * totals["sigma_m"]:
            return k, Stop.RETUNE.value
        block, start = samples[k * size : (k + 1) * size], first_sample + k * size
        angles = (phase_at(tuning.ticks, start), tuning.rad_per_sample)
        if not (
            find_phases(work, template, block, *angles)
            and refit_cells(work, template, block, *angles)
            and _weigh_cells(work, blocks, demodulator, angles, evidence[k], residuals[k])
        ):
            return k, Stop.LOST.value
        if handover is not None and not filter_cells(
            handover, work, angles, evidence[k]["noise_v2"], values, variances
        ):
            return k, Stop.LOST.value
        _add_slow_variances(blocks, evidence[k])
        turns = write_row(
            rows[k],
            tuning,
            start,
            (values[AMPLITUDE], values[M], values[PHI], values[PSI], values[OFFSET]),
            (variances[AMPLITUDE], variances[M], variances[PHI], variances[PSI], variances[OFFSET]),
            _is_clipped(block, template, tuning),
        )
        rows[k]["flags"] |= Flag.MISFIT.value if work.state[0]["disturbed"] else 0
        evidence[k]["row_turns"] = work.state[0]["turns"] + turns
        carry_over(work, turns)
        if handover is not None:
            take_out_turns(handover, turns)
    return len(rows), Stop.DONE.value


@inline_kernel
def _is_clipped(block: Floats, template: Template, tuning: Tuning) -> bool:
    """Where the rails are not known, clipping can pass for a nonlinear detector."""
    periods = math.ceil(block.size * tuning.rad_per_sample / TWO_PI)
    is_nonlinear = template.quadratic != 0.0 or template.cubic != 0.0
    return touches_rail(block, tuning) or (is_nonlinear and piles_up_at_extreme(block, periods))


@kernel
def _weigh_cells(
    work: Work,
    blocks: Blocks,
    demodulator: Demodulator,
    angles: tuple[float, float],
    seen: Record,
    residual: Floats,
) -> bool:
    """Fill the block's values, variances and evidence. Returns whether they amount to a signal."""
    state, totals, cells, size = (
        work.state[0],
        blocks.totals[0],
        work.cells[PAST_CELLS:],
        work.residual.size,
    )
    values, variances, count = blocks.values, blocks.variances, len(cells)
    used_samples, taken, jerk_rad = _average_cells(work, values, variances)
    # Each cell took five degrees of freedom, of which the harmonics hold one cell's worth.
    kept_dof = max(1.0 - VALUES * (count - 1) / noise_dof(demodulator), 0.3) * taken / count
    noise_v2 = demodulate(demodulator, work.residual, -math.inf, math.inf)[0] / kept_dof
    noise_v2 = max(noise_v2, 1e-14 * values[AMPLITUDE] ** 2)
    residual_power = turn_residual(demodulator, values[PSI] + angles[0], residual)
    amplitude_noise = 2.0 * noise_v2 / size
    determined = is_signal(
        values[AMPLITUDE], values[M], noise_v2 * variances[M], noise_v2 * variances[PHI]
    )
    cell_variance = noise_v2 * variances[PHI] * taken

    seen["m"], seen["phase_rad"] = values[M], TWO_PI * state["turns"] + values[PHI]
    seen["noise_v2"], seen["samples"] = noise_v2, used_samples
    seen["m_variance_per_v2"] = (
        variances[M] * (1.0 + _LAST_CELL_VARIANCE / count)
        + work.scratch.free[M] * jerk_rad**2 / noise_v2
    )
    seen["phase_variance_per_v2"] = variances[PHI]
    seen["clock_bias_m"] = CLOCK_BIAS * values[M] * state["psi_lag_rad"] / (angles[1] * size)
    seen["obstacle"], seen["in_doubt"] = state["obstacle"], work.continuity[0]["doubt_blocks"] > 0
    variances[M] = seen["m_variance_per_v2"]
    variances[PSI] *= 1.0 + _LAST_CELL_VARIANCE / count
    for value in range(VALUES):
        variances[value] *= noise_v2
    if cell_variance:
        values[PHI], variances[PHI] = phase_at_centre(
            cells, blocks.basis, blocks.powers, state["blocks"], cell_variance, size / count
        )
    totals["m"], totals["sigma_m"] = values[M], math.sqrt(variances[M])
    totals["noise"] += used_samples * noise_v2 / values[AMPLITUDE] ** 2
    _note_changes(blocks, residual, amplitude_noise)
    return determined and explains_harmonics(
        values[AMPLITUDE] ** 2, residual_power, amplitude_noise, residual.size
    )


@inline_kernel
def _average_cells(work: Work, values: Floats, variances: Floats) -> tuple[float, int, float]:
    """Over the quiet cells, or over all if none is. The others' residual is cleared.

    Returns the quiet cells' samples, the cells taken, and what their unsteady motion does to m.
    """
    cells, size = work.cells[PAST_CELLS:], work.residual.size
    quiet = 0
    for cell in cells:
        quiet += cell["used"]
    taken, used_samples, jerk_rad2 = quiet or len(cells), 0.0, 0.0
    values[:] = variances[:] = 0.0
    for k, cell in enumerate(cells):
        first, end = k * size // len(cells), (k + 1) * size // len(cells)
        if quiet and not cell["used"]:
            work.residual[first:end] = 0.0
            continue
        used_samples += (end - first) * cell["used"]
        for value in range(VALUES):
            values[value] += cell["values"][value] / taken
            variances[value] += cell["variances_per_v2"][value] / taken**2
        jerk_rad2 += (
            motion_error_rad(cell, cell["residual_v2"] * cell["variances_per_v2"][PHI]) ** 2
        )
    return used_samples, taken, math.sqrt(jerk_rad2) / taken


@inline_kernel
def _note_changes(blocks: Blocks, residual: Floats, amplitude_noise: float) -> None:
    """A misfit persists and cancels in the change of a harmonic, while its noise does not."""
    last, harmonics = blocks.last_residual, blocks.changes.size
    if not math.isnan(last[0]):
        blocks.totals[0]["change_count"] += 1.0
        for n in range(harmonics):
            change = (residual[n] - last[n]) ** 2 + (
                residual[harmonics + n] - last[harmonics + n]
            ) ** 2
            blocks.changes[n] += change / (4.0 * amplitude_noise)
    for n in range(residual.size):
        last[n] = residual[n]


@inline_kernel
def _add_slow_variances(blocks: Blocks, seen: Record) -> None:
    position = (blocks.values[PHI] - blocks.totals[0]["grid_start_rad"]) * (PHASE_GRID / TWO_PI)
    below = np.floor(position)
    before, after = (
        blocks.slow_variances[int(below) % PHASE_GRID],
        blocks.slow_variances[int(below + 1.0) % PHASE_GRID],
    )
    for local in range(LOCALS):
        variance = before[local] + (position - below) * (after[local] - before[local])
        blocks.variances[local] += variance * (
            blocks.values[AMPLITUDE] ** 2 if local == AMPLITUDE else 1.0
        )
        if local == LOCAL_M:
            seen["slow_variance_m"] = variance
