"""The self-calibrating tracker: rows and evidence from the cells, and their summary."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.bessel import last_order_above_1e4
from dsp.clipping import piles_up_at_extreme
from dsp.compiled.jit import inline_kernel, kernel
from dsp.demodulation import Demodulator, demodulate, max_harmonics, noise_dof
from dsp.phase import TWO_PI, phase_at, wrap_signed
from estimators.bounds import cramer_rao_bound
from estimators.config import ReadoutConfig
from estimators.lock.continuity import CONTINUITY_DTYPE
from estimators.results import Flag
from estimators.selfcal.fast.cell import CELL_DTYPE, make_scratch
from estimators.selfcal.fast.filtering import Handover, filter_cells, make_handover, take_out_turns
from estimators.selfcal.fast.follow import (
    BIN_DTYPE,
    STATE_DTYPE,
    Work,
    carry_over,
    find_phases,
    refit_cells,
)
from estimators.selfcal.fast.motion import (
    MAX_ORDER,
    PAST_CELLS,
    motion_error_rad,
    phase_at_centre,
    polynomials,
)
from estimators.selfcal.fast.template import Template, make_template, table_points
from estimators.selfcal.slow.model import DEEPEST_GHOST_IN_M, LOCAL_M, LOCAL_PSI, LOCALS, BenchModel
from estimators.selfcal.slow.summary import PHASE_BINS, Summary
from estimators.selfcal.slow.survey import PHASE_GRID, Survey
from estimators.signal_limits import explains_harmonics, is_signal
from estimators.tracking.ekf import touches_rail
from estimators.tracking.innovations import turn_residual
from estimators.tracking.kalman import AMPLITUDE, OFFSET, PHI, PSI, VALUES, M
from estimators.tracking.tracker import CLOCK_BIAS, Seed, Stop, Tuning, tune, write_row

_CELL_SIGMA_RAD = 0.03  # a cell spans enough cycles for this σ
_TEMPLATE_REACH_M = 0.05  # further from its own m, the detector's response to it is out of date
_LAST_CELL_VARIANCE = 0.2  # what its one-sided rates add to the variances of its m and ψ

_TOTALS_DTYPE = np.dtype(
    [(name, np.float64) for name in ("noise", "change_count", "m", "sigma_m", "grid_start_rad")]
)


class _Blocks(NamedTuple):
    totals: Records
    basis: Floats
    powers: Floats
    slow_variances: Floats  # [Φ on a grid, local]
    last_residual: Floats
    changes: Floats
    values: Floats
    variances: Floats


class SelfcalTracker:
    """Follows a signal through the slow terms of `model`."""

    settling_blocks = 0

    def __init__(
        self, config: ReadoutConfig, seed: Seed, model: BenchModel, seen_blocks: int = 0
    ) -> None:
        """`seen_blocks` is how many blocks the seed's ψ and its drift were measured on."""
        self._config, self.seed, self.model = config, seed, model
        size, count = config.block_samples, _cells_a_block(config, seed)
        self._cell_samples = size / count
        state, cells = np.zeros(1, STATE_DTYPE), np.zeros(PAST_CELLS + count, CELL_DTYPE)
        past = (np.arange(PAST_CELLS) - PAST_CELLS + 0.5) * self._cell_samples - 0.5
        cells["values"] = (
            seed.amplitude_v,
            seed.m,
            wrap_signed(seed.phi_rad),
            seed.psi_rad,
            seed.offset_v,
        )
        cells["values"][:PAST_CELLS, PHI] += seed.phi_rad_per_sample * past
        cells["values"][:PAST_CELLS, PSI] += seed.psi_rad_per_sample * past
        state["psi_rad"] = cells["values"][PAST_CELLS - 1, PSI]
        state["psi_step_rad"] = seed.psi_rad_per_sample * self._cell_samples
        state["clock_cells"], state["residual_v2"] = float(seen_blocks * count), seed.noise_v2
        scratch = make_scratch(
            math.ceil(self._cell_samples), np.append(np.isnan(config.held.values()), True)
        )
        self._work = Work(
            state,
            np.zeros(1, CONTINUITY_DTYPE),
            cells,
            scratch,
            np.zeros(size),
            np.zeros((0, 0)),
            np.zeros(PHASE_BINS, BIN_DTYPE),
        )
        self._blocks = _Blocks(
            np.array([(0.0, 0.0, seed.m, 0.0, 0.0)], _TOTALS_DTYPE),
            polynomials(count),
            np.ones(MAX_ORDER + 1),
            np.zeros((PHASE_GRID, LOCALS)),
            *np.zeros((2, 0)),
            *np.zeros((2, VALUES)),
        )
        self._handover = None if config.estimator == "nls" else make_handover(config, seed)
        self.retune()

    @property
    def m(self) -> float:
        """Of the last block."""
        return float(self._blocks.totals["m"][0])

    @property
    def is_tuned(self) -> bool:
        """Whether the harmonics still suit m."""
        return self.tuning.lowest_m < self.m < self.tuning.highest_m

    @property
    def has_needlessly_long_cells(self) -> bool:
        """Whether the signal is now far cleaner than the seed's, which may have been half dark."""
        count, cell = len(self._work.cells) - PAST_CELLS, self._work.cells[-1]
        if 2 * count > self._config.cycles:
            return False
        amplitude_v, noise_v2 = float(cell["values"][AMPLITUDE]), float(cell["residual_v2"])
        now = replace(self.seed, amplitude_v=amplitude_v, m=self.m, noise_v2=2.0 * noise_v2)
        return _cells_a_block(self._config, now) >= 2 * count

    @property
    def psi_rad_per_sample(self) -> float:
        """How ψ drifts against the seed's f_m."""
        return float(self._work.state["psi_step_rad"][0]) / self._cell_samples

    @property
    def motion_powers(self) -> Floats:
        """What the tracker has learnt of the target's motion. It may be written to."""
        return self._blocks.powers

    def retune(self) -> None:
        """Choose the harmonics anew for the present m. This empties the summary."""
        config, m = self._config, self.m
        self.tuning, self.demodulator = tune(config, self.seed.fm_hz, m)
        most = max_harmonics(config.block_samples, self.seed.fm_hz / config.fs_hz)
        wanted = max(last_order_above_1e4(DEEPEST_GHOST_IN_M * m), self.demodulator.harmonics)
        self._harmonics = min(config.harmonics or wanted, wanted, most)
        self.residual_size = 2 * self.demodulator.harmonics
        self.residual_dof = self.residual_size - round(sum(self.tuning.free))
        self._work = self._work._replace(folded=np.zeros((PHASE_BINS, table_points(m))))
        self._blocks = self._blocks._replace(
            last_residual=np.full(2 * self.demodulator.harmonics, np.nan),
            changes=np.zeros(self.demodulator.harmonics),
        )
        self.take_summary()
        self.follow_depth()

    def follow_depth(self) -> None:
        """Work out the same slow terms for the present m."""
        self.model = replace(self.model, m=self.m)
        self._template = make_template(self.model, self._work.folded.shape[1])

    def adopt(self, survey: Survey) -> None:
        """Go on with new slow terms."""
        work, shifts = self._work, survey.fit.shifts
        phi_rad = wrap_signed(float(work.cells["values"][PAST_CELLS - 1, PHI]))
        self._blocks.slow_variances[:] = survey.slow_variances(phi_rad) * work.scratch.free[:LOCALS]
        self._blocks.totals["grid_start_rad"], self.model = phi_rad, survey.model
        self._template = make_template(self.model, work.folded.shape[1])
        work.state["psi_rad"] += shifts[LOCAL_PSI] * work.scratch.free[PSI]
        if survey.is_provisional:
            work.state["unsettled_cells"] = PAST_CELLS if len(work.cells) < 2 * PAST_CELLS else 2
            self._blocks.last_residual[:] = np.nan

    def better_seed(self, blocks: int, noise_v2: float) -> Seed:
        """For going over the same blocks again, with what they showed of ψ and of the noise."""
        rate = self.psi_rad_per_sample
        last_centre = blocks * self._config.block_samples - 0.5 * (self._cell_samples + 1.0)
        psi_rad = float(self._work.state["psi_rad"][0]) - rate * last_centre
        return replace(self.seed, psi_rad=psi_rad, psi_rad_per_sample=rate, noise_v2=noise_v2)

    def inherit_variances(self, other: "SelfcalTracker") -> None:
        """Take over what the errors of the same slow terms add to each σ."""
        self._blocks.slow_variances[:] = other._blocks.slow_variances
        self._blocks.totals["grid_start_rad"] = other._blocks.totals["grid_start_rad"]

    def take_summary(self) -> Summary:
        """Of the quiet cells since the last one was taken."""
        work, totals = self._work, self._blocks.totals
        filled = work.bins["samples"] > 0.0
        bins, orders = work.bins[filled], np.arange(1, self._harmonics + 1)
        to_interval_centres = 2.0 * np.exp(-1j * np.pi / work.folded.shape[1] * orders)
        summary = Summary(
            samples=bins["samples"],
            phasors=bins["cos"] + 1j * bins["sin"],
            residuals=np.fft.rfft(work.folded[filled])[:, orders] * to_interval_centres,
            noise=float(totals["noise"][0]),
            speed_rad=float(bins["speed_rad"].sum()),
            changes=np.pad(self._blocks.changes, (0, self._harmonics))[: self._harmonics],
            change_count=float(totals["change_count"][0]),
        )
        work.folded[filled] = work.bins[:] = self._blocks.changes[:] = 0
        totals["noise"] = totals["change_count"] = 0.0
        return summary.merged()

    def run(
        self,
        samples: Floats,
        first_sample: int,
        rows: Records,
        evidence: Records,
        residuals: Floats,
    ) -> tuple[int, int]:
        """Fill up to `len(rows)` rows, one a block. Returns their number and a `Stop`."""
        constants = (self._template, self.tuning, self.demodulator)
        return _run(
            self._work,
            self._blocks,
            self._handover,
            *constants,
            samples,
            first_sample,
            rows,
            evidence,
            residuals,
        )


def _cells_a_block(config: ReadoutConfig, seed: Seed) -> int:
    """One a cycle, unless a cycle alone is too noisy for a fit to be nearly linear."""
    bounds = [
        cramer_rao_bound(seed.m, phi_rad, 0.0, config.block_samples)
        for phi_rad in (0.0, math.pi / 2)
    ]
    variance = np.max(bounds) ** 2 * seed.noise_v2 / seed.amplitude_v**2
    return int(np.clip(_CELL_SIGMA_RAD**2 / (variance + 1e-30), 1, config.cycles))


@kernel
def _run(
    work: Work,
    blocks: _Blocks,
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
    blocks: _Blocks,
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
def _note_changes(blocks: _Blocks, residual: Floats, amplitude_noise: float) -> None:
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
def _add_slow_variances(blocks: _Blocks, seen: Record) -> None:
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
