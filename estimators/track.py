"""One unbroken stretch of following a signal: a tracker, and the lock that judges its rows."""

import math

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.clipping import piles_up_at_extreme
from dsp.compiled.jit import kernel
from dsp.phase import TWO_PI
from estimators.config import ReadoutConfig
from estimators.lock.fringe_order import FringeLock
from estimators.results import RESULT_DTYPE, Flag, Reason, Status
from estimators.start.clock import Drift, drift_between
from estimators.start.cold_start import START_CYCLES
from estimators.tracking.ekf import EkfTracker
from estimators.tracking.nls import NlsTracker
from estimators.tracking.tracker import EVIDENCE_DTYPE, Seed, Stop, Tracker

_BATCH_BLOCKS = 512  # the evidence of a batch stays in the processor's cache
_MAX_REVIEW_CYCLES = 8000


class Track:
    """Follows a signal from a seed until it is lost, or until f_m proves to be wrong."""

    def __init__(self, config: ReadoutConfig, seed: Seed, obstacle: Reason) -> None:
        self._config = config
        self._tracker: Tracker = (
            NlsTracker(config, seed) if config.estimator == "nls" else EkfTracker(config, seed)
        )
        self._lock = FringeLock(config, self._tracker, obstacle)
        self._evidence = np.zeros(_BATCH_BLOCKS, EVIDENCE_DTYPE)
        self._residuals = self._make_residuals()
        self._assumed_rad_s = TWO_PI * (seed.fm_hz - config.known_fm_hz)
        self._review_cycles = START_CYCLES
        self._blocks_to_review = math.ceil(START_CYCLES / config.cycles)
        self._reviewed_row: Record | None = None
        self.last_row: Record | None = None
        self.drift: Drift | None = None
        """The latest measurement of the true f_m."""

    def follow(self, samples: Floats, first_sample: int) -> tuple[Records, bool]:
        """The rows of the whole blocks in `samples`, and whether the track ends with them."""
        size = self._config.block_samples
        rows = np.empty(samples.size // size, RESULT_DTYPE)
        done, ended = 0, False
        while done < len(rows) and not ended:
            batch, start = (
                rows[done : done + min(_BATCH_BLOCKS, self._blocks_to_review)],
                done * size,
            )
            count, stop = self._tracker.run(
                samples[start:], first_sample + start, batch, self._evidence, self._residuals
            )
            self._lock.judge(batch[:count], self._evidence, self._residuals)
            done += count
            self._blocks_to_review -= count
            if stop == Stop.RETUNE:
                self._tracker.retune()
                self._lock.retune(self._tracker)
                self._residuals = self._make_residuals()
            ended = stop == Stop.LOST or (
                not self._blocks_to_review and self._review(rows[done - 1])
            )
        if done:
            _flag_clipped_misfits(rows[:done], samples, size, self._config.cycles)
            self.last_row = rows[done - 1].copy()
        return rows[:done], ended

    def recalibrate(self, config: ReadoutConfig, obstacle: Reason) -> None:
        """Judge the coming blocks by the calibration in `config`."""
        self._lock.recalibrate(config, obstacle)

    def _review(self, row: Record) -> bool:
        """Measure f_m over ever longer spans. Returns whether to start again with the new value."""
        previous, self._reviewed_row = self._reviewed_row, row.copy()
        self._review_cycles = min(2 * self._review_cycles, _MAX_REVIEW_CYCLES)
        self._blocks_to_review = math.ceil(self._review_cycles / self._config.cycles)
        if previous is None:
            return False
        self.drift = drift_between(previous, row, self._assumed_rad_s)
        # A new start would cost the fringe order, and `ekf-rate` follows the drift by itself.
        if row["status"] == Status.RESOLVED or self._config.estimator == "ekf-rate":
            return False
        return self.drift.refutes(self._assumed_rad_s, row["m"], self._config.known_fm_hz)

    def _make_residuals(self) -> Floats:
        return np.zeros((_BATCH_BLOCKS, 2 * self._tracker.tuning.fitted_harmonics))


@kernel
def _flag_clipped_misfits(rows: Records, samples: Floats, size: int, cycles: int) -> None:
    """Name clipping as the cause of a misfit, also where the rails are not known."""
    for k in range(len(rows)):
        row = rows[k]
        if row["reason"] == Reason.MISFIT.value and piles_up_at_extreme(
            samples[k * size : (k + 1) * size], cycles
        ):
            row["flags"] |= Flag.CLIPPED.value
            row["reason"] = Reason.CLIPPED.value
