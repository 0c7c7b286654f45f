"""Decide the fringe order, follow it through the unwrapped phase, and keep checking it."""

import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.compiled.jit import inline_kernel, kernel
from dsp.demodulation import noise_dof
from dsp.phase import TWO_PI
from estimators.config import ReadoutConfig
from estimators.lock.average import (
    AVERAGE_DTYPE,
    add_block,
    drift_bias_m,
    make_residual_sums,
    mean_sigma,
)
from estimators.lock.block_checks import (
    SIGNIFICANT_SIGMAS,
    hidden_bias_m,
    is_disturbed,
    is_significant,
    power_of,
    shallowness,
    unseen_bias_sigmas,
)
from estimators.lock.budget import Scales, fixed_bias_rad, random_error_rad, scales_of
from estimators.lock.continuity import CONTINUITY_DTYPE, Count, follow_phase
from estimators.results import Flag, Reason, Status
from estimators.tracking.tracker import Tracker

_MIN_ROOM_RAD = 0.6
_MEMORY_IN_LOCK_TIMES = 9.0
_NOISE_MEMORY_DOF = 500.0

_LOCK_DTYPE = np.dtype(
    [
        ("noise_v2", np.float64),
        ("signed_bias_m", np.float64),  # the last block's sure bias, with its motion's sign
        ("average_start_s", np.float64),
        ("order", np.float64),  # N less the tracker's turns; NaN while not resolved
        ("last_order", np.float64),
        ("disproved", np.bool_),  # the coarse phase was seen far from every integer
    ],
    align=True,
)


class _Constants(NamedTuple):
    scales: Scales
    obstacle: int  # a `Reason` that no data can remove, or 0
    confirmed_at_s: float
    block_samples: int
    block_s: float
    noise_dof: int
    residual_dof: int
    settling_blocks: int


class FringeLock:
    """Completes the rows of one tracker with status, fringe order and length."""

    def __init__(self, config: ReadoutConfig, tracker: Tracker, obstacle: Reason) -> None:
        self._config, self._obstacle = config, obstacle
        self._lock = np.array([(0.0, 0.0, 0.0, math.nan, math.nan, False)], _LOCK_DTYPE)
        self._continuity = np.zeros(1, CONTINUITY_DTYPE)
        self.retune(tracker)

    def retune(self, tracker: Tracker) -> None:
        """Start a new average, because the tracker's harmonics changed. N is kept."""
        self._tracker = tracker
        self._constants = self._make_constants()
        self._average = np.zeros(1, AVERAGE_DTYPE)
        self._sums = make_residual_sums(2 * tracker.tuning.fitted_harmonics)

    def recalibrate(self, config: ReadoutConfig, obstacle: Reason) -> None:
        """Take a new calibration. N is kept only if the old one was right within its bounds."""
        before = self._constants
        self._config, self._obstacle = config, obstacle
        self._constants = self._make_constants()
        old, new = before.scales, self._constants.scales
        within_bound = 2e-6 * config.calibration.wavelength_ppm
        if not (
            new.length_per_m == old.length_per_m
            and new.relative_error <= old.relative_error
            and abs(new.wavelength_m / old.wavelength_m - 1.0) <= within_bound
        ):
            self._lock[["order", "last_order", "disproved"]] = (math.nan, math.nan, False)
            self._average["blocks"] = 0.0

    def _make_constants(self) -> _Constants:
        tracker, tuning, obstacle = self._tracker, self._tracker.tuning, self._obstacle
        if not obstacle and tuning.fitted_harmonics < tuning.highest_m:
            obstacle = Reason.FEW_HARMONICS
        confirmed_at_s = self._config.calibration.confirmed_at_s
        return _Constants(
            scales_of(self._config.calibration),
            int(obstacle),
            math.inf if confirmed_at_s is None else float(confirmed_at_s),
            self._config.block_samples,
            self._config.block_samples / self._config.fs_hz,
            noise_dof(tracker.demodulator),
            tracker.residual_dof,
            tracker.settling_blocks,
        )

    def judge(self, rows: Records, evidence: Records, residuals: Floats) -> None:
        """Complete consecutive rows in place."""
        states = (self._lock, self._continuity, self._average)
        _judge(states, self._sums, self._constants, rows, evidence, residuals)


@kernel
def _judge(
    states: tuple[Records, Records, Records],
    sums: Floats,
    constants: _Constants,
    rows: Records,
    evidence: Records,
    residuals: Floats,
) -> None:
    lock, continuity, average = states[0][0], states[1][0], states[2][0]
    scales = constants.scales
    for k in range(len(rows)):
        row, block = rows[k], evidence[k]
        reason = _weigh_block(lock, continuity, average, sums, constants, row, block, residuals[k])
        if constants.obstacle and not row["flags"]:
            reason = constants.obstacle
        row["reason"] = reason
        row["coarse_length_m"] = scales.length_per_m * row["m"]
        row["fringe_order"] = row["length_m"] = row["sigma_length_m"] = math.nan
        if reason == Reason.NONE.value:
            row["status"] = Status.RESOLVED.value
            row["fringe_order"] = lock["order"] + block["row_turns"]
            row["length_m"] = (row["fringe_order"] + row["phi_rad"] / TWO_PI) * scales.wavelength_m
            row["sigma_length_m"] = row["sigma_phi_rad"] / TWO_PI * scales.wavelength_m


@inline_kernel
def _weigh_block(
    lock: Record,
    continuity: Record,
    average: Record,
    sums: Floats,
    constants: _Constants,
    row: Record,
    block: Record,
    residual: Floats,
) -> int:
    """Take one block into the decision. Returns why it is not resolved, or 0."""
    scales, is_first = constants.scales, continuity["blocks"] == 0
    usual_v2 = block["noise_v2"] if is_first else lock["noise_v2"]
    share = max(min(constants.noise_dof / _NOISE_MEMORY_DOF, 1.0), 1.0 / (continuity["blocks"] + 1))
    lock["noise_v2"] = usual_v2 + share * (block["noise_v2"] - usual_v2)
    noise_v2 = max(block["noise_v2"], lock["noise_v2"])
    variance_m = noise_v2 * block["m_variance_per_v2"]
    amplitude_noise = 2.0 * noise_v2 / constants.block_samples
    residual_power = power_of(residual)
    residual_ratio = residual_power / (amplitude_noise * constants.residual_dof)
    room_rad = max(math.pi - fixed_bias_rad(scales, block["m"]), _MIN_ROOM_RAD)

    _allow_for_acceleration(lock, block)
    count = follow_phase(continuity, block, usual_v2, constants.settling_blocks)
    motion_rad = 0.3 * abs(continuity["step_rad"]) + 2.0 * continuity["kink_rad"]
    if is_disturbed(
        block["noise_v2"], usual_v2, constants.noise_dof, row["amplitude_v"], motion_rad
    ):
        row["flags"] |= Flag.MISFIT.value
    if is_significant(residual_ratio, constants.residual_dof, constants.noise_dof):
        _widen_sigmas(row, math.sqrt(residual_ratio))
        hidden_m = hidden_bias_m(
            math.sqrt(variance_m), (residual_ratio - 1.0) * constants.residual_dof
        )
        # A parameter that is held has no variance to scale by, so the residual's size stands in.
        size_m = max(hidden_m, math.sqrt(residual_power) / row["amplitude_v"])
        sudden_m = 0.0 if count == Count.SURE.value else continuity["kink_rad"]
        if scales.gain * (size_m - 2.0 * block["sure_bias_m"] - sudden_m) > 0.5 * room_rad:
            row["flags"] |= Flag.MISFIT.value

    if row["flags"] or block["unwrap_failed"] or count == Count.BROKEN.value:
        _start_again(lock, average)
        lock["last_order"], lock["disproved"] = math.nan, False
        return _reason_for_break(row["flags"], block["unwrap_failed"])
    if count == Count.IN_DOUBT.value:
        return Reason.SUDDEN_MOVE.value
    if is_first or variance_m == 0.0:  # the first block's motion is unknown
        return Reason.AVERAGING.value

    value_m = block["m"] - block["phase_rad"] / scales.gain
    if average["blocks"] >= 2.0 and _is_outlier(average, constants, block, value_m, variance_m):
        _start_again(lock, average)
    if average["blocks"] == 0.0:
        lock["average_start_s"] = row["time_s"]
    sigmas = scales.confidence + unseen_bias_sigmas(block["m"], constants.residual_dof)
    enough_sigma_m = room_rad / (scales.gain * sigmas * math.sqrt(_MEMORY_IN_LOCK_TIMES))
    measured = (value_m, variance_m, amplitude_noise, residual_power)
    add_block(average, sums, block, residual, measured, enough_sigma_m)
    return _decide(lock, average, constants, row, room_rad)


@inline_kernel
def _allow_for_acceleration(lock: Record, block: Record) -> None:
    """At the turning points of a vibration the speed is zero, but the bias is not."""
    signed_m = math.copysign(block["sure_bias_m"], block["motion_bias_m"])
    block["sure_bias_m"] += abs(signed_m - lock["signed_bias_m"])
    lock["signed_bias_m"] = signed_m


@inline_kernel
def _decide(
    lock: Record, average: Record, constants: _Constants, row: Record, room_rad: float
) -> int:
    scales, confidence = constants.scales, constants.scales.confidence
    resolved = not math.isnan(lock["order"])
    fixed_rad = fixed_bias_rad(scales, row["m"])
    waiting = Reason.CALIBRATION.value if fixed_rad >= math.pi else Reason.AVERAGING.value
    if average["blocks"] < 2.0:
        return Reason.NONE.value if resolved else waiting

    sigma_m, persistent_chi2 = mean_sigma(average, constants.residual_dof)
    motion_m, clock_m = drift_bias_m(average)
    drift_rad = scales.gain * (motion_m + clock_m)
    hidden_rad = scales.gain * hidden_bias_m(sigma_m, persistent_chi2)
    chance_chi2 = SIGNIFICANT_SIGMAS * math.sqrt(2.0 * constants.residual_dof) + 30.0
    unexplained_rad = shallowness(row["m"]) * (hidden_rad - drift_rad)
    if persistent_chi2 > 2.0 * chance_chi2 and unexplained_rad > 0.5 * room_rad:
        row["flags"] |= Flag.MISFIT.value
        lock["order"] = math.nan
        return Reason.MISFIT.value

    unseen_rad = scales.gain * sigma_m * unseen_bias_sigmas(row["m"], constants.residual_dof)
    bias_rad = fixed_rad + drift_rad + math.hypot(shallowness(row["m"]) * hidden_rad, unseen_rad)
    sigma_rad = random_error_rad(scales, row["m"], sigma_m, average["blocks"] * constants.block_s)
    coarse_turns = scales.gain * average["mean_m"] / TWO_PI
    order = lock["order"] if resolved else np.rint(coarse_turns)
    miss_rad = TWO_PI * abs(coarse_turns - order)
    if miss_rad > bias_rad + (confidence + 1.0) * sigma_rad:
        if resolved:  # either N slipped or Δf moved, and a fresh average will tell which
            _start_again(lock, average)
        else:
            lock["disproved"] = True
        return Reason.OFF_INTEGER.value
    if resolved:
        return Reason.NONE.value
    # A Δf that has left its bound will pass other integers as it drifts.
    if lock["disproved"] and order != lock["last_order"]:
        return Reason.OFF_INTEGER.value
    if bias_rad + confidence * sigma_rad >= math.pi:
        if fixed_rad < math.pi <= fixed_rad + drift_rad and drift_rad > sigma_rad:
            return Reason.MOTION.value if motion_m > clock_m else Reason.CLOCK.value
        return waiting
    if not _lands_well(miss_rad, fixed_rad, bias_rad, sigma_rad, confidence):
        return waiting
    if lock["average_start_s"] > constants.confirmed_at_s:
        return waiting
    lock["order"] = lock["last_order"] = order
    lock["disproved"] = False
    return Reason.NONE.value


@inline_kernel
def _lands_well(
    miss_rad: float, fixed_rad: float, bias_rad: float, sigma_rad: float, confidence: float
) -> bool:
    """Whether the coarse phase is near enough to an integer to take it.

    The test is repeated every block, so the next integer must be ruled out by 1.5 K σ and not
    just K σ. Where the calibration allows it, so must half a fringe: an inverted signal.
    """
    if miss_rad > bias_rad + 0.5 * confidence * sigma_rad:
        return False
    return fixed_rad > 1.2 or math.pi - miss_rad > fixed_rad + (confidence - 1.0) * sigma_rad


@inline_kernel
def _is_outlier(
    average: Record, constants: _Constants, block: Record, value_m: float, variance_m: float
) -> bool:
    """Whether m has moved in a way that the phase did not, by enough to matter."""
    sigma_m = mean_sigma(average, constants.residual_dof)[0]
    # The average's σ knows of any noise that a single block's does not.
    excess = sigma_m**2 * average["weight"] ** 2 / average["m_variance"]
    motion_m, clock_m = drift_bias_m(average)
    allowed_m = SIGNIFICANT_SIGMAS * math.sqrt(excess * variance_m + sigma_m**2)
    own_bias_m = abs(block["motion_bias_m"]) + abs(block["clock_bias_m"])
    allowed_m += motion_m + clock_m + max(own_bias_m, block["sure_bias_m"])
    return abs(value_m - average["mean_m"]) > max(allowed_m, 1.0 / constants.scales.gain)


@inline_kernel
def _start_again(lock: Record, average: Record) -> None:
    lock["order"] = math.nan
    average["blocks"] = 0.0


@inline_kernel
def _reason_for_break(flags: int, too_fast: bool) -> int:
    if flags & Flag.CLIPPED.value:
        return Reason.CLIPPED.value
    if flags & Flag.ALIASED.value:
        return Reason.ALIASED.value
    if flags:
        return Reason.MISFIT.value
    return Reason.MOTION.value if too_fast else Reason.SUDDEN_MOVE.value


@inline_kernel
def _widen_sigmas(row: Record, factor: float) -> None:
    row["sigma_m"] *= factor
    row["sigma_phi_rad"] *= factor
    row["sigma_psi_rad"] *= factor
    row["sigma_amplitude_v"] *= factor
    row["sigma_offset_v"] *= factor
