"""The readout of one channel: search for a signal, follow it, and search again when it is lost."""

import math

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.clipping import piles_up_at_extreme
from dsp.jit import kernel
from estimators.config import ReadoutConfig
from estimators.lock.fringe_order import FringeLock
from estimators.results import RESULT_DTYPE, Flag, Reason, Status, blank_rows, join_rows
from estimators.start.branch import BranchMemory
from estimators.start.cold_start import START_CYCLES, cold_start, has_harmonics, reaches_nyquist
from estimators.start.seeding import make_seed, standing_obstacle
from estimators.start.waveform_fit import WaveformFit
from estimators.tracking.ekf import EkfTracker
from estimators.tracking.nls import NlsTracker
from estimators.tracking.tracker import EVIDENCE_DTYPE, Stop, Tracker

_BATCH_BLOCKS = 512  # the evidence of a batch stays in the processor's cache
_MAX_IDLE_WINDOWS = 4
_NO_SAMPLES = np.zeros(0)


class _Track:
    """One unbroken stretch of following the signal."""

    def __init__(
        self, config: ReadoutConfig, fit: WaveformFit, sample: int, branch: BranchMemory
    ) -> None:
        seed, self.sign_known = make_seed(config, fit, sample, branch)
        self._config = config
        self._tracker: Tracker = (
            NlsTracker(config, seed) if config.estimator == "nls" else EkfTracker(config, seed)
        )
        self._lock = FringeLock(config, self._tracker, standing_obstacle(config, self.sign_known))
        self._evidence = np.zeros(_BATCH_BLOCKS, EVIDENCE_DTYPE)
        self._residuals = self._make_residuals()
        self.last_row: Record | None = None

    def follow(self, samples: Floats, first_sample: int) -> tuple[Records, bool]:
        """The rows of the whole blocks in `samples`, and whether they end in a lost signal."""
        size = self._config.block_samples
        rows = np.empty(samples.size // size, RESULT_DTYPE)
        done, stop = 0, Stop.DONE.value
        while done < len(rows) and stop != Stop.LOST:
            batch, start = rows[done : done + _BATCH_BLOCKS], done * size
            count, stop = self._tracker.run(
                samples[start:], first_sample + start, batch, self._evidence, self._residuals
            )
            self._lock.judge(batch[:count], self._evidence, self._residuals)
            done += count
            if stop == Stop.RETUNE:
                self._tracker.retune()
                self._lock.retune(self._tracker)
                self._residuals = self._make_residuals()
        if done:
            _flag_clipped_misfits(rows[:done], samples, size, self._config.cycles)
            self.last_row = rows[done - 1].copy()
        return rows[:done], stop == Stop.LOST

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


class ChannelReadout:
    """Gives one row for each block of one channel's samples.

    Blocks lie on a fixed grid of sample indices, and a search always sees the same window, so
    the rows do not depend on how the samples arrive.
    """

    def __init__(self, config: ReadoutConfig, first_sample: int = 0) -> None:
        self._config, self._size = config, config.block_samples
        self._window_samples = math.ceil(START_CYCLES / config.cycles) * self._size
        self._branch = BranchMemory(config.calibration.psi_rad)
        self._track: _Track | None = None
        self._held = _NO_SAMPLES
        self._discard = -first_sample % self._size
        self._position = first_sample + self._discard  # of the first sample not yet in a row
        self._failed_searches = self._idle_windows = 0
        self._verdict = (Status.NO_SIGNAL, Reason.NO_SIGNAL, 0)

    def feed(self, samples: Floats) -> Records:
        """Take the next samples, which must be contiguous in memory and writable."""
        dropped = min(self._discard, samples.size)
        samples, self._discard = samples[dropped:], self._discard - dropped
        parts: list[Records] = []
        while samples.size and self._held.size:
            wanted = (self._size if self._track else self._window_samples) - self._held.size
            self._held = np.concatenate([self._held, samples[:wanted]])
            samples = samples[wanted:]
            self._held = self._consume(self._held, parts)
        if samples.size:
            self._held = self._consume(samples, parts).copy()
        return join_rows(parts)

    def finish(self) -> Records:
        """Give rows for the whole blocks that were held back for a search."""
        parts: list[Records] = []
        self._held = self._consume(self._held, parts, at_end=True)
        return join_rows(parts)

    def skip(self, lost_samples: int) -> Records:
        """Note that samples were lost. One row marks the gap, however long it is."""
        parts = [self.finish()]
        self._lose_track()
        resume = self._position - self._discard + self._held.size + lost_samples
        if resume > self._position:
            parts.append(self._blank(1, Status.NO_SIGNAL, Reason.GAP, Flag.GAP))
        self._held, self._discard = _NO_SAMPLES, -resume % self._size
        self._position = resume + self._discard
        return join_rows(parts)

    def _consume(self, samples: Floats, parts: list[Records], at_end: bool = False) -> Floats:
        """Append the rows that `samples` allow, and return the samples left over."""
        while samples.size >= self._size:
            if self._track:
                rows, lost = self._track.follow(samples, self._position)
                if lost:
                    never_followed = self._track.last_row is None
                    self._lose_track()
                    if never_followed:
                        rows = self._give_up(samples[: self._size], fitted=True)
            elif at_end or samples.size >= self._window_samples:
                whole = min(samples.size // self._size * self._size, self._window_samples)
                rows = self._search(samples[:whole])
            else:
                break
            parts.append(rows)
            self._position += len(rows) * self._size
            samples = samples[len(rows) * self._size :]
        return samples

    def _search(self, window: Floats) -> Records:
        """Start a track and return no rows, or return the rows of a window with no signal."""
        finite = np.isfinite(window).reshape(-1, self._size).min(axis=1)
        if not finite[0]:
            missing = int(np.argmax(finite)) or len(finite)
            return self._blank(missing, Status.NO_SIGNAL, Reason.GAP, Flag.GAP)
        if not finite.all():
            window = window[: int(np.argmin(finite)) * self._size]
        if self._idle_windows:
            self._idle_windows -= 1
            return self._blank(window.size // self._size, *self._verdict)
        fit = cold_start(self._searched_part(window), self._turns_per_sample)
        if fit is None:
            return self._give_up(window, fitted=False)
        self._track = _Track(self._config, fit, self._position, self._branch)
        return join_rows([])

    def _give_up(self, window: Floats, fitted: bool) -> Records:
        """The rows of a window that could not be followed, with the likeliest cause."""
        part = self._searched_part(window)
        low_v, high_v = self._config.rails_v
        clipped = part.min() <= low_v or part.max() >= high_v
        if fitted or has_harmonics(part, self._turns_per_sample):
            if clipped or piles_up_at_extreme(part, math.ceil(part.size * self._turns_per_sample)):
                self._verdict = (Status.ACQUIRING, Reason.CLIPPED, Flag.CLIPPED)
            elif not fitted and reaches_nyquist(part, self._turns_per_sample):
                self._verdict = (Status.ACQUIRING, Reason.ALIASED, Flag.ALIASED)
            else:
                self._verdict = (Status.ACQUIRING, Reason.NO_FIT, Flag.MISFIT)
        elif clipped:
            self._verdict = (Status.NO_SIGNAL, Reason.CLIPPED, Flag.CLIPPED)
        else:
            self._verdict = (Status.NO_SIGNAL, Reason.NO_SIGNAL, 0)
        # A search costs far more than tracking, and many dark channels must not starve the rest.
        self._failed_searches += 1
        self._idle_windows = min(self._failed_searches // 4, _MAX_IDLE_WINDOWS)
        return self._blank(window.size // self._size, *self._verdict)

    def _lose_track(self) -> None:
        track, self._track = self._track, None
        if track is None or track.last_row is None:
            return
        self._failed_searches = 0
        if track.sign_known:
            row = track.last_row
            self._branch.remember(row["psi_rad"], row["sigma_psi_rad"], row["time_s"])

    def _blank(self, count: int, status: Status, reason: Reason, flags: int) -> Records:
        starts = self._position + self._size * np.arange(count)
        times_s = (starts + self._config.result_offset_samples) / self._config.fs_hz
        return blank_rows(times_s, status, reason, flags)

    def _searched_part(self, window: Floats) -> Floats:
        return window[: round(2 * START_CYCLES / self._turns_per_sample)]

    @property
    def _turns_per_sample(self) -> float:
        return self._config.known_fm_hz / self._config.fs_hz
