"""Carry the ψ branch from one readout to the next, and never resolve where that fails."""

import math

import numpy as np

from drivers.source import PhaseKnown
from dsp.arrays import Record, Records
from dsp.phase import phase_at, ticks_per_sample, wrap_signed
from estimators import ReadoutConfig
from estimators.results import Reason, Status

_TOLERANCE_RAD = 0.3  # more than this is a jump of the generator, which may as well be π more
_TELL_AFTER_RAD, _TELL_AFTER_S = 0.05, 1.0
_STEPS_OF_A_DRIFT = 32

# A readout gives these reasons only while it knows the sign.
_ON_THE_BRANCH = np.zeros(256, bool)
_ON_THE_BRANCH[[Reason.NONE, Reason.AVERAGING, Reason.CALIBRATION, Reason.MOTION, Reason.CLOCK]] = 1
_ON_THE_BRANCH[[Reason.INSEPARABLE, Reason.NO_REFERENCE, Reason.TOO_FAST]] = 1
_DECISIVE = _ON_THE_BRANCH.copy()
_DECISIVE[[Reason.SIGN_LOST, Reason.WRONG_SIGN]] = True


class BranchKeeper:
    """Follows the rows to know where the modulation's phase last stood."""

    def __init__(self, channels: int) -> None:
        self._channels = channels
        self.trigger_sample = 0
        self.known: PhaseKnown | None = None
        """None until a row has said more than the trigger does."""
        self._told: PhaseKnown | None = None
        self._unconfirmed: PhaseKnown | None = None
        self._refusing = False
        self._news: list[PhaseKnown] = []

    def reset(self, trigger_sample: int) -> None:
        """Go by the operator's ψ at this sample."""
        self.trigger_sample = trigger_sample
        self.known = self._told = self._unconfirmed = None
        self._refusing = False

    def hand_over(self) -> PhaseKnown | None:
        """The phase for a new readout to start from, in place of the trigger's."""
        self._refusing = self.known is not None and self.known.phase_rad is None
        self._unconfirmed = None if self._refusing else self.known
        return self._unconfirmed

    def review(self, rows: Records, config: ReadoutConfig) -> None:
        """Learn from whole blocks of new rows, and take their lengths away if the sign is open."""
        if self._unconfirmed and (tracked := rows[rows["status"] >= Status.TRACKING]).size:
            # A readout takes a given ψ to be good to ±π/2, which would let a jump pass.
            self._refusing = _drift_rad(
                self._unconfirmed, _phase_of(tracked[0], config), config
            ) > (_TOLERANCE_RAD + 5.0 * tracked[0]["sigma_psi_rad"])
            self._unconfirmed = None
        if self._refusing:
            _refuse(rows)
        table = rows.reshape(-1, self._channels)
        for block in _telling_blocks(table):
            self._learn(table[block], config)

    def take_news(self) -> list[PhaseKnown]:
        """What a recording should be told since the last call."""
        news, self._news = self._news, []
        return news

    def _learn(self, block: Records, config: ReadoutConfig) -> None:
        sure = block[_ON_THE_BRANCH[block["reason"]]]
        # One phase must serve every channel, so they have to agree on it.
        agree = sure.size and np.cos(sure["psi_rad"] - sure["psi_rad"][0]).min() > math.cos(1.0)
        if agree and Reason.WRONG_SIGN not in block["reason"]:
            known = _phase_of(sure[0], config)
        else:
            known = PhaseKnown(round(float(block["time_s"][0]) * config.fs_hz), None)
        self.known = known
        if self._told is None or _is_news(self._told, known, config):
            self._told = known
            self._news.append(known)


def _telling_blocks(table: Records) -> list[int]:
    """Of the blocks that say anything about the branch, the few that stand for them all."""
    reasons = table["reason"]
    blocks = np.flatnonzero(_DECISIVE[reasons].any(axis=1))
    if blocks.size < 3:
        return blocks.tolist()
    changes = np.flatnonzero(np.diff(_ON_THE_BRANCH[reasons[blocks]].any(axis=1)))
    drifts = not np.ptp(table["psi_rad"][blocks, 0]) < _TELL_AFTER_RAD
    spread = range(0, blocks.size, blocks.size // _STEPS_OF_A_DRIFT + 1) if drifts else [0]
    return blocks[sorted({*spread, *changes, *(changes + 1), blocks.size - 1})].tolist()


def _is_news(told: PhaseKnown, known: PhaseKnown, config: ReadoutConfig) -> bool:
    if told.phase_rad is None or known.phase_rad is None:
        return told.phase_rad != known.phase_rad
    is_old = known.sample - told.sample >= _TELL_AFTER_S * config.fs_hz
    return is_old or _drift_rad(told, known, config) >= _TELL_AFTER_RAD


def _nominal_rad(sample: int, config: ReadoutConfig) -> float:
    return phase_at(ticks_per_sample(config.known_fm_hz, config.fs_hz), sample)


def _phase_of(row: Record, config: ReadoutConfig) -> PhaseKnown:
    sample = round(float(row["time_s"]) * config.fs_hz)
    return PhaseKnown(sample, wrap_signed(float(row["psi_rad"]) + _nominal_rad(sample, config)))


def _drift_rad(first: PhaseKnown, second: PhaseKnown, config: ReadoutConfig) -> float:
    """How far ψ moved between the two."""
    assert first.phase_rad is not None and second.phase_rad is not None
    nominal_rad = _nominal_rad(second.sample, config) - _nominal_rad(first.sample, config)
    return abs(wrap_signed(second.phase_rad - first.phase_rad - nominal_rad))


def _refuse(rows: Records) -> None:
    judged = (rows["status"] >= Status.TRACKING) & (rows["flags"] == 0)
    rows["status"][judged], rows["reason"][judged] = Status.TRACKING, Reason.SIGN_LOST
    for name in ("fringe_order", "length_m", "sigma_length_m"):
        rows[name] = np.nan
