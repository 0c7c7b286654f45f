"""The two passes over a block's cells: find each one's phase, then refit it with its motion."""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.compiled.jit import inline_kernel, kernel
from dsp.phase import TWO_PI, sincos, wrap_signed
from estimators.lock.block_checks import is_disturbed, is_significant
from estimators.lock.continuity import Count, follow_phase
from estimators.results import Reason
from estimators.selfcal.fast.cell import Scratch, Span, improve_cell, last_residual
from estimators.selfcal.fast.motion import KINK_VARIANCE, PAST_CELLS, set_rates
from estimators.selfcal.fast.template import Template
from estimators.selfcal.slow.summary import PHASE_BINS
from estimators.tracking.kalman import AMPLITUDE, OFFSET, PHI, PSI, VALUES, M
from estimators.tracking.tracker import MAX_PHASE_STEP_RAD

_MAX_STEPS = 8
_LINEAR_RAD = 0.03
_MAX_PSI_STEP_RAD = 0.5  # beyond this the fit may have crossed to the twin
_MAX_FADE = 3.0  # of C from one cell to the next
_CLOCK_MEMORY_CELLS = 200.0
_EDGE_CELLS = 2
# Four times what noise gives the square of a third and of a fourth difference:
_ROUGH_WOBBLE, _UNSTEADY_KINK = 80.0, 4.0 * KINK_VARIANCE
_USUAL_SHARE = 0.05
_MOST_WOBBLE_RAD = 0.3
# The rms, of C, that a sudden change of speed can leave in a cell:
_RESIDUAL_PER_KINK, _MOST_KINK_RESIDUAL = 0.3, 0.25

STATE_DTYPE = np.dtype(
    [
        ("blocks", np.int64),
        ("turns", np.float64),  # taken out of the cells' Φ
        # The loop that follows ψ, at the last cell and a cell:
        ("psi_rad", np.float64),
        ("psi_step_rad", np.float64),
        ("clock_cells", np.float64),
        # What is usual for a cell:
        ("residual_v2", np.float64),
        ("kink_rad2", np.float64),
        ("wobble_rad2", np.float64),
        ("unsettled_cells", np.int64),  # their neighbours were fitted with other slow terms
        # Of the block in hand:
        ("psi_lag_rad", np.float64),
        ("obstacle", np.uint8),
        ("disturbed", np.bool_),
    ],
    align=True,
)
BIN_DTYPE = np.dtype([(name, np.float64) for name in ("samples", "cos", "sin", "speed_rad")])


class Work(NamedTuple):
    """The arrays that the passes work on."""

    state: Records
    continuity: Records
    cells: Records  # `PAST_CELLS`, then the block's
    scratch: Scratch
    residual: Floats
    folded: Floats  # [bin of Φ, interval of θ], the sum of the residual over C
    bins: Records


@inline_kernel
def span_of(work: Work, k: int, start_phase: float, rad_per_sample: float) -> Span:
    """Of the block's cell `k`. The centres are evenly spaced, even if the lengths differ by one."""
    size, cells = work.residual.size, len(work.cells) - PAST_CELLS
    first, end = k * size // cells, (k + 1) * size // cells
    centre = (k + 0.5) * size / cells - 0.5
    return Span(
        first, end - first, first - centre, start_phase + rad_per_sample * centre, rad_per_sample
    )


@kernel
def find_phases(
    work: Work, template: Template, block: Floats, start_phase: float, rad_per_sample: float
) -> bool:
    """Fit each cell from the ones before it. Returns False if the signal is lost."""
    state, cells = work.state[0], work.cells
    count = len(cells) - PAST_CELLS
    per_sample = count / block.size
    state["obstacle"] = 0
    for k in range(count):
        cell, last = cells[PAST_CELLS + k], cells[PAST_CELLS + k - 1]["values"]
        values, rates = cell["values"], cell["rates"]
        step_rad = last[PHI] - cells[PAST_CELLS + k - 2]["values"][PHI]
        for value in range(VALUES):
            values[value], rates[value] = last[value], 0.0
        values[PHI] += step_rad
        values[PSI] = expected_psi = last[PSI] + state["psi_step_rad"]
        rates[PSI] = state["psi_step_rad"] * per_sample
        cell["phi_second"] = cell["phi_third"] = 0.0
        span = span_of(work, k, start_phase, rad_per_sample)
        for _ in range(_MAX_STEPS):
            rates[PHI] = (values[PHI] - last[PHI]) * per_sample
            size_rad = improve_cell(cell, span, block, template, work.scratch)
            if not size_rad > _LINEAR_RAD + 5.0 * math.sqrt(
                state["residual_v2"] * cell["variances_per_v2"][M]
            ):
                break
        lag_rad = values[PSI] - expected_psi
        is_lit = last[AMPLITUDE] / _MAX_FADE < values[AMPLITUDE] < last[AMPLITUDE] * _MAX_FADE
        if not (size_rad < 1.0 and abs(lag_rad) < _MAX_PSI_STEP_RAD and is_lit):
            return False
        _count_fringes(state, work.continuity[0], cell, values[PHI] - last[PHI])
    return True


@inline_kernel
def _follow_clock(state: Record, cell: Record) -> None:
    """A straight line through the recent ψ, by recursive least squares."""
    expected_psi = state["psi_rad"] + state["psi_step_rad"]
    lag_rad = cell["values"][PSI] - expected_psi
    if not cell["used"]:  # a jerk or a spike biases ψ too
        state["psi_rad"] = expected_psi
        return
    n = state["clock_cells"] = min(state["clock_cells"] + 1.0, _CLOCK_MEMORY_CELLS)
    share = 2.0 * (2.0 * n - 1.0) / (n * (n + 1.0))
    state["psi_rad"] = expected_psi + share * lag_rad
    if n > 1.0:
        state["psi_step_rad"] += 6.0 / (n * (n + 1.0)) * lag_rad
        state["psi_lag_rad"] += share * lag_rad


@inline_kernel
def _count_fringes(state: Record, continuity: Record, cell: Record, step_rad: float) -> None:
    wobble_rad = min(4.0 * math.sqrt(state["wobble_rad2"]), _MOST_WOBBLE_RAD)
    allowed_rad = wobble_rad
    if continuity["doubt_blocks"]:
        # The kink in doubt must not excuse itself. A new speed biases Φ a little, at first.
        allowed_rad = 0.1 * abs(step_rad - continuity["step_before_doubt_rad"])
    count = follow_phase(
        continuity,
        TWO_PI * state["turns"] + cell["values"][PHI],
        state["residual_v2"] * cell["variances_per_v2"][PHI],
        allowed_rad,
        1,
    )
    kink_rad = min(continuity["kink_rad"], continuity["tolerance_rad"] + wobble_rad)
    state["wobble_rad2"] += _USUAL_SHARE * (kink_rad * kink_rad - state["wobble_rad2"])
    if abs(step_rad) > MAX_PHASE_STEP_RAD:
        state["obstacle"] = Reason.TOO_FAST.value
    elif count == Count.BROKEN.value and not state["obstacle"]:
        state["obstacle"] = Reason.SUDDEN_MOVE.value


@kernel
def refit_cells(
    work: Work, template: Template, block: Floats, start_phase: float, rad_per_sample: float
) -> bool:
    """Fit each cell with the motion that its neighbours show, and sum up what the quiet ones leave.

    Returns False if the signal is lost.
    """
    state, cells = work.state[0], work.cells
    count = len(cells) - PAST_CELLS
    state["disturbed"], state["psi_lag_rad"] = False, 0.0
    phase_variance = state["residual_v2"] * cells[PAST_CELLS]["variances_per_v2"][PHI]
    # A strong vibration leaves the first pass's phases too rough to take the motion from.
    for k in range(count if state["wobble_rad2"] > _ROUGH_WOBBLE * phase_variance else 0):
        set_rates(cells, PAST_CELLS + k, block.size / count)
        improve_cell(
            cells[PAST_CELLS + k],
            span_of(work, k, start_phase, rad_per_sample),
            block,
            template,
            work.scratch,
        )
    # The last cells know their motion from one side only, which it also spoils.
    is_unsteady = count > 2 * _EDGE_CELLS and state["kink_rad2"] > _UNSTEADY_KINK * phase_variance
    for k in range(count):
        cell, span = cells[PAST_CELLS + k], span_of(work, k, start_phase, rad_per_sample)
        set_rates(cells, PAST_CELLS + k, block.size / count)
        cell["rates"][PSI] = state["psi_step_rad"] * count / block.size
        if not improve_cell(cell, span, block, template, work.scratch) < 1.0:
            return False
        residual = work.residual[span.first : span.first + span.samples]
        last_residual(work.scratch, residual)
        cell["used"] = _is_quiet(state, cell, span.samples - VALUES)
        cell["used"] &= not (is_unsteady and k >= count - _EDGE_CELLS)
        _follow_clock(state, cell)
        if cell["used"]:
            _fold(work, cell, residual)
    return True


@inline_kernel
def _is_quiet(state: Record, cell: Record, dof: int) -> bool:
    """Whether the cell is like the recent ones, in its residual and in its motion."""
    usual_v2, residual_v2, kink_rad = state["residual_v2"], cell["residual_v2"], cell["kink_rad"]
    amplitude_v = cell["values"][AMPLITUDE]
    bend_rad = max(kink_rad, abs(cell["phi_second"]) * dof * dof)
    by_motion = min(_RESIDUAL_PER_KINK * bend_rad, _MOST_KINK_RESIDUAL)
    if is_disturbed(residual_v2, usual_v2, dof, amplitude_v, by_motion):
        state["disturbed"] = True
    usual_v2 = max(usual_v2, 1e-14 * amplitude_v**2)
    noisy = residual_v2 > 4.0 * usual_v2 and is_significant(residual_v2 / usual_v2, dof, 1000.0)
    most_rad2 = 25.0 * max(
        state["kink_rad2"], KINK_VARIANCE * usual_v2 * cell["variances_per_v2"][PHI]
    )
    state["residual_v2"] = usual_v2 + _USUAL_SHARE * (min(residual_v2, 16.0 * usual_v2) - usual_v2)
    state["kink_rad2"] += _USUAL_SHARE * (min(kink_rad * kink_rad, most_rad2) - state["kink_rad2"])
    state["unsettled_cells"] = max(state["unsettled_cells"] - 1, -1)
    return not noisy and kink_rad * kink_rad <= most_rad2 and state["unsettled_cells"] < 0


@inline_kernel
def _fold(work: Work, cell: Record, residual: Floats) -> None:
    phi_rad = wrap_signed(cell["values"][PHI])
    index = min(int((phi_rad + math.pi) * (PHASE_BINS / TWO_PI)), PHASE_BINS - 1)
    sums, folded, per_v = work.bins[index], work.folded[index], 1.0 / cell["values"][AMPLITUDE]
    for j in range(residual.size):
        folded[np.uint64(work.scratch.intervals[j])] += per_v * residual[j]
    sine, cosine = sincos(phi_rad)
    sums["samples"] += residual.size
    sums["cos"] += residual.size * cosine
    sums["sin"] += residual.size * sine
    sums["speed_rad"] += residual.size**2 * abs(cell["rates"][PHI])


@inline_kernel
def carry_over(work: Work, turns: float) -> None:
    """Make the block's last cells the past ones, with whole turns taken out of their angles."""
    state, cells = work.state[0], work.cells
    psi_turns_rad = state["psi_rad"] - wrap_signed(state["psi_rad"])
    for k in range(PAST_CELLS):
        newer, values = cells[len(cells) - PAST_CELLS + k]["values"], cells[k]["values"]
        values[AMPLITUDE], values[M], values[OFFSET] = newer[AMPLITUDE], newer[M], newer[OFFSET]
        values[PHI], values[PSI] = newer[PHI] - TWO_PI * turns, newer[PSI] - psi_turns_rad
    state["turns"] += turns
    state["psi_rad"] -= psi_turns_rad
    state["blocks"] += 1
