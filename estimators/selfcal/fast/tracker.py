"""The self-calibrating tracker: its cells, its slow terms, and their summary."""

import math
from dataclasses import replace

import numpy as np

from dsp.arrays import Floats, Records
from dsp.bessel import last_order_above_1e4
from dsp.demodulation import max_harmonics
from dsp.phase import wrap_signed
from estimators.config import ReadoutConfig
from estimators.lock.continuity import CONTINUITY_DTYPE
from estimators.selfcal.fast.blocks import TOTALS_DTYPE, Blocks, run_blocks
from estimators.selfcal.fast.cell import CELL_DTYPE, make_scratch
from estimators.selfcal.fast.filtering import make_handover
from estimators.selfcal.fast.follow import (
    BIN_DTYPE,
    STATE_DTYPE,
    Work,
)
from estimators.selfcal.fast.motion import (
    MAX_ORDER,
    PAST_CELLS,
    polynomials,
)
from estimators.selfcal.fast.template import make_template, table_points
from estimators.selfcal.slow.model import DEEPEST_GHOST_IN_M, LOCAL_PSI, LOCALS, BenchModel
from estimators.selfcal.slow.summary import PHASE_BINS, Summary
from estimators.selfcal.slow.survey import PHASE_GRID, Survey
from estimators.theory.bounds import cramer_rao_bound
from estimators.tracking.kalman import AMPLITUDE, PHI, PSI, VALUES
from estimators.tracking.tracker import Seed, tune

_CELL_SIGMA_RAD = 0.03  # a cell spans enough cycles for this σ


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
        self._blocks = Blocks(
            np.array([(0.0, 0.0, seed.m, 0.0, 0.0)], TOTALS_DTYPE),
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
        return run_blocks(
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
