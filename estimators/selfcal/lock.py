"""The self-calibrating lock. It takes an order only from a survey, and checks it every block.

A survey corrects the mean m of the very cycles that it was fitted to, so the decision does not
depend on how good the slow terms were while those cycles were followed.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.compiled.jit import inline_kernel, kernel
from dsp.phase import TWO_PI
from estimators.config import ReadoutConfig
from estimators.lock.average import (
    AVERAGE_DTYPE,
    add_block,
    is_outlier,
    make_residual_sums,
    mean_sigma,
)
from estimators.lock.block_checks import SIGNIFICANT_SIGMAS, hidden_bias_m, is_significant, power_of
from estimators.lock.budget import Budget, Coarse, budget_of, fixed_bias_rad
from estimators.lock.decision import (
    Constants,
    complete_row,
    decide,
    enough_sigma,
    follow_noise,
    forget_order,
    keeps_order,
    make_constants,
    make_lock_state,
    reason_for_break,
    room_rad,
    widen_sigmas,
)
from estimators.results import Flag, Reason
from estimators.selfcal.slow.model import LOCAL_M, LOCAL_PHI
from estimators.selfcal.slow.survey import Survey
from estimators.tracking.tracker import Tracker

LEAST_BLOCKS = 3
"""Fewer cannot show that m scatters by more than its σ."""

_SETTLED_BLOCKS = 8.0
_STALE_BIAS_FACTOR = 3.0  # slow terms out of date pull on m far harder than an arbitrary misfit
_CHANGED_CHI2 = 150.0
_SLIP_LOG_ODDS = 22.0
_LONG_WAIT_S = 5.0
_WIDE_REACH = 50.0  # in σ of the ideal fit

_SUMS = (
    "samples",
    "value_m",
    "clock_bias_m",
    "reference_reach_m",
    "reference_variance_m",
    "scatter",
    "pairs",
)
_EPOCH_DTYPE = np.dtype(
    [
        *((name, np.float64) for name in _SUMS),  # by the samples of each block, or their square
        ("start_s", np.float64),
        ("broken", np.bool_),
        ("changed", np.bool_),  # a block fitted far worse than the last survey did
    ],
    align=True,
)
_VERDICT_DTYPE = np.dtype(
    [
        ("reach_m", np.float64),
        ("usual_ratio", np.float64),
        ("excess", np.float64),
        ("waiting", np.uint8),
        ("misfit", np.bool_),
    ],
    align=True,
)


@dataclass(frozen=True)
class _Span:
    """The lock's sums over the same blocks as the summary, and faded alike."""

    sums: dict[str, float]
    start_s: float

    def mean(self, name: str) -> float:
        return self.sums[name] / self.sums["samples"]


class SurveyLock:
    """Completes the rows of a self-calibrating tracker with status, fringe order and length."""

    def __init__(self, config: ReadoutConfig, tracker: Tracker, obstacle: Reason) -> None:
        self._config, self._obstacle = config, obstacle
        self._lock, self._epoch = make_lock_state(), np.zeros(1, _EPOCH_DTYPE)
        self._verdict = np.array([(math.nan, 1.0, 1.0, Reason.AVERAGING, False)], _VERDICT_DTYPE)
        self._budget: Budget | None = None
        self.retune(tracker)

    @property
    def is_broken(self) -> bool:
        """Whether the blocks since the last survey lack an unbroken count of fringes."""
        return bool(self._epoch["broken"][0])

    @property
    def is_resolved(self) -> bool:
        """Whether it holds a fringe order."""
        return not math.isnan(self._lock["order"][0])

    @property
    def saw_change(self) -> bool:
        """Whether the slow terms have plainly gone out of date."""
        return bool(self._epoch["changed"][0])

    def retune(self, tracker: Tracker) -> None:
        """Start anew, because the tracker's harmonics changed. N is kept."""
        self._tracker = tracker
        self._constants = make_constants(self._config, tracker, self._obstacle)
        self._recent = np.zeros(1, AVERAGE_DTYPE)
        self._sums = make_residual_sums(tracker.residual_size)
        self.forget_blocks()

    def forget_blocks(self) -> None:
        """As the summary has."""
        self._span: _Span | None = None
        self._epoch[:] = 0

    def recalibrate(self, config: ReadoutConfig, obstacle: Reason) -> None:
        """Take a new calibration. N is kept only if the old one was right within its bounds."""
        self._constants = make_constants(config, self._tracker, obstacle)
        if not keeps_order(self._config, config):
            forget_order(self._lock[0])
            self._epoch["broken"], self._recent["blocks"] = True, 0.0
            self._verdict["waiting"], self._budget = Reason.AVERAGING, None
        self._config, self._obstacle = config, obstacle

    def judge(self, rows: Records, evidence: Records, residuals: Floats) -> None:
        """Complete consecutive rows in place."""
        states = (self._lock, self._recent, self._epoch, self._verdict)
        _judge(states, self._sums, self._constants, rows, evidence, residuals)

    def budget(self, _m: float) -> Budget | None:
        """As the last survey left it."""
        return self._budget

    def enough_sigma_m(self, m: float) -> float:
        """The error of the mean m, all told, from which on the summary may fade."""
        return enough_sigma(self._constants.scales, m, 1.0)

    def conclude(self, survey: Survey, keep: float) -> None:
        """Decide on the blocks since the last survey and on `keep` of those before it."""
        scales, m, shifts = self._constants.scales, survey.model.m, survey.fit.shifts
        shift_m = shifts[LOCAL_M] - shifts[LOCAL_PHI] / scales.gain
        span = self._span = self._joined(keep, shift_m)
        pairs = span.sums["pairs"]
        excess = max(span.sums["scatter"] / (pairs + 2.0 * math.sqrt(2.0 * pairs) + 1.0), 1.0)
        reference_variance = span.mean("reference_variance_m") / span.sums["samples"]
        reference_m = span.mean("reference_reach_m")
        coarse = Coarse(
            mean_m=span.mean("value_m"),
            sigma_m=math.sqrt(excess * (survey.sigma_m**2 + reference_variance)),
            start_s=span.start_s,
            duration_s=span.sums["samples"] / self._config.fs_hz,
            clock_rad=scales.gain * abs(span.mean("clock_bias_m")),
            misfit_rad=scales.gain * survey.misfit_m,
            reach_rad=scales.gain * math.hypot(math.sqrt(excess) * survey.reach_m, reference_m),
        )
        self._budget = budget_of(scales, m, coarse)
        resolved, changed = self.is_resolved, self.saw_change
        # A count that was right stays right, so it takes more misfit to drop N than to refuse it.
        misfit = survey.misfits and coarse.misfit_rad > (
            math.pi if resolved else 0.5 * room_rad(scales, m)
        )
        reason: int = Reason.AVERAGING
        if misfit:
            reason, self._lock["order"] = Reason.MISFIT, math.nan
        elif resolved or pairs >= LEAST_BLOCKS - 1:
            reason = decide(self._lock[0], self._constants, coarse, m)
        if reason == Reason.AVERAGING and self._is_inseparable(survey):
            reason = Reason.INSEPARABLE
        self._epoch[:] = 0
        self._epoch["broken"] = resolved and reason == Reason.OFF_INTEGER
        self._recent["mean_m"] += shift_m
        if survey.is_provisional or changed:
            self._recent["blocks"] = 0.0
        misfit_a_block = (
            max(survey.misfit_chi2, 0.0) * self._config.block_samples / survey.summary.total
        )
        self._verdict[0] = (
            survey.reach_m + survey.misfit_m,
            1.0 + misfit_a_block / self._constants.residual_dof,
            1.0 if survey.is_provisional else excess,
            reason or Reason.AVERAGING,
            misfit,
        )

    def _is_inseparable(self, survey: Survey) -> bool:
        ideal_sigma_m = math.sqrt(np.sum(survey.fit.mean_m_from_basis**2))
        too_long = self._budget is not None and self._budget.time_to_resolve_s > _LONG_WAIT_S
        return too_long and survey.reach_m > _WIDE_REACH * ideal_sigma_m

    def _joined(self, keep: float, shift_m: float) -> _Span:
        epoch = self._epoch[0]
        sums, start_s = {name: float(epoch[name]) for name in _SUMS}, float(epoch["start_s"])
        if keep and self._span is not None:
            sums = {name: sums[name] + keep * old for name, old in self._span.sums.items()}
            start_s = self._span.start_s
        sums["value_m"] += shift_m * sums["samples"]
        return _Span(sums, start_s)


@kernel
def _judge(
    states: tuple[Records, Records, Records, Records],
    sums: Floats,
    constants: Constants,
    rows: Records,
    evidence: Records,
    residuals: Floats,
) -> None:
    lock, recent, epoch, verdict = states[0][0], states[1][0], states[2][0], states[3][0]
    for k in range(len(rows)):
        row, block = rows[k], evidence[k]
        block["reach_m"] = math.nan
        if row["flags"] or block["obstacle"]:
            forget_order(lock)
            reason = reason_for_break(row["flags"], block)
            epoch["broken"], recent["blocks"], verdict["waiting"] = (
                True,
                0.0,
                Reason.AVERAGING.value,
            )
        else:
            if not _agrees(lock, recent, epoch, verdict, sums, constants, row, block, residuals[k]):
                lock["order"], epoch["broken"], recent["blocks"] = math.nan, True, 0.0
                verdict["waiting"] = Reason.AVERAGING.value
            reason = verdict["waiting"] if math.isnan(lock["order"]) else Reason.NONE.value
            if block["in_doubt"]:
                reason = Reason.SUDDEN_MOVE.value
            elif (
                reason == Reason.AVERAGING.value
                and fixed_bias_rad(constants.scales, row["m"]) >= math.pi
            ):
                reason = Reason.CALIBRATION.value
            if verdict["misfit"]:
                row["flags"], reason, block["reach_m"] = (
                    Flag.MISFIT.value,
                    Reason.MISFIT.value,
                    math.nan,
                )
        complete_row(row, block, lock, constants, reason)


@inline_kernel
def _agrees(
    lock: Record,
    recent: Record,
    epoch: Record,
    verdict: Record,
    sums: Floats,
    constants: Constants,
    row: Record,
    block: Record,
    residual: Floats,
) -> bool:
    """Take in a block. Returns whether its m agrees with the count of fringes."""
    scales, dof = constants.scales, constants.residual_dof
    noise_v2 = follow_noise(lock, block, constants.noise_dof)[1]
    variance_m = noise_v2 * block["m_variance_per_v2"] + block["reference_variance_m"]
    amplitude_noise, residual_power = 2.0 * noise_v2 / constants.block_samples, power_of(residual)
    ratio, stale_m = residual_power / (amplitude_noise * dof), 0.0
    unwidened_m = row["sigma_m"]
    if is_significant(ratio, dof, constants.noise_dof):
        widen_sigmas(row, math.sqrt(ratio))
        stale_m = _STALE_BIAS_FACTOR * hidden_bias_m(math.sqrt(variance_m), (ratio - 1.0) * dof)
        epoch["changed"] |= is_significant(
            ratio / (4.0 * verdict["usual_ratio"]), dof, constants.noise_dof
        )
    value_m = block["m"] - block["phase_rad"] / scales.gain
    if block["samples"]:
        _add_to_epoch(
            epoch, recent, row, block, value_m, variance_m + block["slow_variance_m"] + stale_m**2
        )
    if not variance_m:  # m is held
        return True
    # Noise of Φ at f_m itself leaves no residual, and shows only in the scatter of m.
    variance_m *= verdict["excess"]
    row["sigma_m"] = max(row["sigma_m"], math.sqrt(verdict["excess"]) * unwidened_m)

    slow_m = SIGNIFICANT_SIGMAS * math.sqrt(block["slow_variance_m"])
    own = (value_m, variance_m + block["slow_variance_m"], stale_m)
    outlier = is_outlier(recent, dof, scales.gain, own) or _has_slipped(recent, constants, own)
    # With no order at stake, the average may first learn how much m scatters.
    outlier &= recent["blocks"] >= _SETTLED_BLOCKS or not math.isnan(lock["order"])
    measured = (value_m, variance_m + stale_m**2, amplitude_noise, residual_power)
    add_block(
        recent, sums, block, residual, measured, enough_sigma(scales, block["m"], scales.confidence)
    )
    sigma_m = math.sqrt(variance_m)
    if recent["blocks"] >= 2.0:
        sigma_m, persistent_chi2 = mean_sigma(recent, dof)
        sure_chi2 = persistent_chi2 - 3.0 * math.sqrt(2.0 * dof)
        usual_chi2 = (verdict["usual_ratio"] - 1.0) * dof * recent["blocks"]
        epoch["changed"] |= sure_chi2 > _CHANGED_CHI2 + 3.0 * usual_chi2
        stale_m = max(stale_m, _STALE_BIAS_FACTOR * hidden_bias_m(sigma_m, sure_chi2))
    block["reach_m"] = max(verdict["reach_m"], slow_m) + stale_m
    if outlier or math.isnan(lock["order"]):
        return not outlier
    miss_m = abs(recent["mean_m"] - TWO_PI * lock["order"] / scales.gain)
    allowed_m = (
        math.hypot(SIGNIFICANT_SIGMAS * sigma_m, block["reach_m"]) + block["reference_reach_m"]
    )
    return miss_m <= fixed_bias_rad(scales, block["m"]) / scales.gain + allowed_m


@inline_kernel
def _has_slipped(
    recent: Record, constants: Constants, measured: tuple[float, float, float]
) -> bool:
    """Page's test for a step of m by one fringe either way, which finds it the soonest."""
    if recent["blocks"] < 2.0:
        recent["odds_above"] = recent["odds_below"] = 0.0
        return False
    value_m, variance_m, bias_m = measured
    fringe_m, sigma_m = (
        TWO_PI / constants.scales.gain,
        mean_sigma(recent, constants.residual_dof)[0],
    )
    if SIGNIFICANT_SIGMAS * sigma_m > 0.5 * fringe_m:
        return False
    variance_m *= sigma_m**2 * recent["weight"] ** 2 / recent["m_variance"]
    weight, step_m = fringe_m / (variance_m + bias_m**2), value_m - recent["mean_m"]
    recent["odds_above"] = max(
        recent["odds_above"] + weight * (step_m - 0.5 * fringe_m - bias_m), 0.0
    )
    recent["odds_below"] = max(
        recent["odds_below"] - weight * (step_m + 0.5 * fringe_m + bias_m), 0.0
    )
    return max(recent["odds_above"], recent["odds_below"]) > _SLIP_LOG_ODDS


@inline_kernel
def _add_to_epoch(
    epoch: Record, recent: Record, row: Record, block: Record, value_m: float, variance_m: float
) -> None:
    samples = block["samples"]
    if not epoch["samples"]:
        epoch["start_s"] = row["time_s"]
    if recent["blocks"] and variance_m:
        deviation = value_m - recent["mean_m"]
        epoch["scatter"] += deviation**2 / (variance_m * (1.0 + 1.0 / recent["blocks"]))
        epoch["pairs"] += 1.0
    epoch["samples"] += samples
    epoch["value_m"] += samples * value_m
    epoch["clock_bias_m"] += samples * block["clock_bias_m"]
    epoch["reference_reach_m"] += samples * block["reference_reach_m"]
    epoch["reference_variance_m"] += samples * samples * block["reference_variance_m"]
