"""When to survey, and on which cycles."""

import math
from dataclasses import replace

import numpy as np

from dsp.arrays import Floats
from estimators.config import ReadoutConfig
from estimators.results import RESULT_DTYPE, Reason
from estimators.selfcal.fast.tracker import SelfcalTracker
from estimators.selfcal.lock import SurveyLock
from estimators.selfcal.slow.model import BenchModel
from estimators.selfcal.slow.summary import Summary
from estimators.selfcal.slow.survey import Survey, survey
from estimators.start.cold_start import START_CYCLES
from estimators.tracking.tracker import EVIDENCE_DTYPE, Seed

_STRIDE_SAMPLES = 2000
_GROWTH = 0.4  # an epoch is this share of the cycles that are already in the summary
_LONGEST_EPOCH_CYCLES = 1000
_SHORTEST_MEMORY_CYCLES = 2000
_LONGEST_MEMORY_CYCLES = 1e6
_MEMORY_DEPTH = 0.1  # cycles at an m this far away say less about the slow terms' pull on it
_PRIMING_PASSES = 5


class Allowance:
    """How many surveys a channel may make. They cost far more than following does.

    It is counted in samples and not in time, so that the results depend on the samples alone.
    """

    _BURST = 20.0
    _SAMPLES_A_SURVEY = 100_000

    def __init__(self) -> None:
        self._left, self._sample = self._BURST, 0

    def take(self, sample: int) -> bool:
        """Whether there may be one more now."""
        earned = (sample - self._sample) / self._SAMPLES_A_SURVEY
        self._left, self._sample = min(self._left + earned, self._BURST), sample
        if self._left < 1.0:
            return False
        self._left -= 1.0
        return True


class Calibrator:
    """Keeps a tracker's slow terms up to date, and has its lock decide after each survey."""

    def __init__(
        self,
        config: ReadoutConfig,
        seed: Seed,
        obstacle: Reason,
        start: tuple[Floats, int],
        allowance: Allowance,
    ) -> None:
        """`start` is the first samples and their index. The slow terms are first fitted to them."""
        self.config, self._allowance = config, allowance
        self.stride_blocks = max(
            math.ceil(START_CYCLES / config.cycles),
            math.ceil(_STRIDE_SAMPLES / config.block_samples),
        )
        self.survey: Survey | None = None
        self.tracker = self._primed(seed, *start)
        self.lock = SurveyLock(config, self.tracker, obstacle)
        self._memory: Summary | None = None
        self._memory_m, self._keep, self._epoch_cycles = seed.m, 1.0, 0

    def retune(self) -> None:
        """Follow m, which has left the range of the tracker's table."""
        if self.tracker.is_tuned:
            self.tracker.follow_depth()
        else:
            self.tracker.retune()
            self.lock.retune(self.tracker)
            self._memory, self._epoch_cycles = None, 0

    def after_stride(self, sample: int) -> None:
        """Survey if it is time."""
        self._epoch_cycles += self.stride_blocks * self.config.cycles
        if self.lock.is_broken:
            self.tracker.take_summary()
            self.lock.forget_blocks()
            self._memory, self._epoch_cycles = None, 0
            return
        due_cycles = min(_GROWTH * self._cycles(self._memory), _LONGEST_EPOCH_CYCLES)
        if (self._epoch_cycles >= due_cycles or self.lock.saw_change) and self._allowance.take(
            sample
        ):
            self._epoch_cycles = 0
            if (new := self.tracker.take_summary()).total:
                self._survey(new)

    def _cycles(self, summary: Summary | None) -> float:
        return summary.total * self.config.cycles / self.config.block_samples if summary else 0.0

    def _survey(self, new: Summary) -> None:
        keep = self._share_to_keep(new)
        summary = new + self._memory.faded(keep) if keep and self._memory else new
        result = self._fit(self.tracker, summary)
        if result is None:
            self.lock.forget_blocks()
            self._memory = None
            return
        self.lock.conclude(result, keep)
        self._memory, self._memory_m = (
            None if result.is_provisional else result.summary,
            result.model.m,
        )

    def _fit(self, tracker: SelfcalTracker, summary: Summary) -> Survey | None:
        """Have the tracker adopt a survey. None if the summary cannot tell the locals apart."""
        try:
            with np.errstate(all="ignore"):
                result = survey(
                    summary, tracker.model, tracker.m, self.config.calibration.nearest_ghost
                )
                if not math.isfinite(result.reach_m + result.misfit_m):
                    return None
                tracker.adopt(result)
        except (np.linalg.LinAlgError, ValueError):
            return None
        self.survey = result
        return result

    def _share_to_keep(self, new: Summary) -> float:
        memory, last = self._memory, self.survey
        if memory is None or last is None or self.lock.saw_change or _contradicts(new, last):
            return 0.0
        keep = math.exp(-abs(self.tracker.m - self._memory_m) / _MEMORY_DEPTH)
        error_m = max(self.config.calibration.confidence * last.sigma_m, 0.5 * last.reach_m)
        cycles = self._cycles(memory)
        wanted_cycles = cycles * (error_m / self.lock.enough_sigma_m(last.model.m)) ** 2
        wanted_cycles = min(max(wanted_cycles, _SHORTEST_MEMORY_CYCLES), _LONGEST_MEMORY_CYCLES)
        return keep * min(max((wanted_cycles - self._cycles(new)) / cycles, 0.3), 1.0)

    def _primed(self, seed: Seed, samples: Floats, first_sample: int) -> SelfcalTracker:
        """Go over the first samples until the slow terms settle, so that the first row has them."""
        config, model = replace(self.config, estimator="nls"), BenchModel(seed.m)
        count = min(samples.size // config.block_samples, self.stride_blocks)
        rows, evidence = np.zeros(count, RESULT_DTYPE), np.zeros(count, EVIDENCE_DTYPE)
        surveyed = None
        for _ in range(_PRIMING_PASSES):
            tracker = SelfcalTracker(config, seed, model)
            residuals = np.zeros((count, tracker.residual_size))
            done = tracker.run(samples, first_sample, rows, evidence, residuals)[0]
            summary = tracker.take_summary()
            if not (done and summary.total and self._allowance.take(first_sample)):
                break
            if (result := self._fit(tracker, summary)) is None:
                break
            surveyed, model = tracker, result.model
            seed = tracker.better_seed(done, float(evidence["noise_v2"][:done].mean()))
            if not result.is_provisional:
                break
        tracker = SelfcalTracker(self.config, seed, model)
        if surveyed is not None:
            tracker.inherit_variances(surveyed)
            tracker.motion_powers[:] = surveyed.motion_powers
        return tracker


def _contradicts(new: Summary, last: Survey) -> bool:
    """Whether the new cycles are of another bench than the summary's."""
    weights = new.samples[new.filled, np.newaxis] * new.harmonic_weights**2
    chi2, dof = np.sum(weights * np.abs(new.mean_residuals) ** 2), 2 * weights.size
    expected = max(last.misfit_chi2, 0.0) * new.total / last.summary.total
    return bool(chi2 > dof + 6.0 * math.sqrt(2.0 * dof) + 100.0 + 3.0 * expected)
