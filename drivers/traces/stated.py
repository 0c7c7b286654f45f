"""The frequencies that a file states in its header or its attributes, and how precisely."""

import math
import re
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from drivers.traces.labels import units_per_second

_RATE = r"(?:sampl(?:e|ing)|acquisition|scan)[ _]?(?:rate|freq(?:uency)?)|f_?s|f_?samp|abtastrate"
_INTERVAL = (
    r"(?:sampl(?:e|ing)|time)[ _]?(?:interval|period|step)|delta[ _]?[xt]|dt|t_?interval"
    r"|(?:[xt]|wf)[ _]?inc(?:r|rement)?|increment"
)
_MODULATION = r"modulation[ _]?freq(?:uency)?|f_?m|f_?mod"
KEYS = f"{_RATE}|{_INTERVAL}|{_MODULATION}"
"""A pattern for the names under which a file states them."""

_ATTRIBUTE = re.compile(rf"({KEYS}|rate|sr)(?:_?([km]?hz|[mun]?s))?", re.I)
_FREQUENCY_UNIT = re.compile(r"([kKMG]?)(?i:hz|sa?/s(?:ec)?|sps|samples?/s(?:ec(?:ond)?)?)?")
_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_NOTABLE_ROUNDING = 1e-4


class Rate(NamedTuple):
    """A sample rate."""

    hz: float
    rounding: float
    """The largest relative error that its digits allow."""
    from_interval: bool = False

    @property
    def looks_rounded(self) -> bool:
        """An interval of 0.000005 s is meant exactly, but one of 0.000003 s may well not be."""
        is_round = math.isclose(self.hz, float(f"{self.hz:.6g}"), rel_tol=1e-12)
        return self.from_interval and self.rounding > _NOTABLE_ROUNDING and not is_round


@dataclass
class Stated:
    """Collects what a file states."""

    rates: list[Rate] = field(default_factory=list)
    fm_hz: float | None = None

    @property
    def rate(self) -> Rate | None:
        """The most precise of the stated rates."""
        return min(self.rates, key=lambda rate: rate.rounding, default=None)

    @property
    def is_contradictory(self) -> bool:
        """Whether two rates differ by more than their digits explain."""
        best = self.rate
        return best is not None and not all(agree(best, rate) for rate in self.rates)

    def add(self, key: str, digits: str, unit: str = "") -> bool:
        """Note a number under one of `KEYS`. False if its value or its unit cannot be meant."""
        value = float(digits)
        if not 1e-30 < value < 1e30:
            return value == 0.0  # written for "unknown"
        rounding = 0.5 * 10.0 ** int(Decimal(digits).as_tuple().exponent) / value
        if re.fullmatch(_INTERVAL, key, re.I):
            if per_second := units_per_second(unit or "s"):
                self.rates.append(Rate(rate_of(value, per_second), rounding, from_interval=True))
            return per_second is not None
        if not (match := _FREQUENCY_UNIT.fullmatch(unit)):
            return False
        if re.fullmatch(_MODULATION, key, re.I):
            self.fm_hz = value * _PREFIXES[match[1]]
        else:
            self.rates.append(Rate(value * _PREFIXES[match[1]], rounding))
        return True

    def add_attributes(self, attributes: dict[str, object]) -> None:
        """Note the numbers of a binary file whose names are known."""
        for name, value in attributes.items():
            if match := _ATTRIBUTE.fullmatch(name):
                try:
                    # A float32 prints as the decimal that was meant. Binary loses no digits.
                    digits = f"{Decimal(str(value)):.16e}"
                    self.add(match[1], digits, match[2] or "")
                except (ArithmeticError, ValueError):
                    continue


def rate_of(interval: float, per_second: float) -> float:
    """The rate in Hz, such that 5e-6 s gives 200000 and not a hair less."""
    hz = per_second / interval
    short = float(f"{hz:.12g}")
    return short if math.isclose(hz, short, rel_tol=1e-15) else hz


def is_stated_attribute(name: str) -> bool:
    """Whether `add_attributes` has a use for a number of this name."""
    return _ATTRIBUTE.fullmatch(name) is not None


def is_modulation_attribute(name: str) -> bool:
    """Whether a number of this name is f_m."""
    return re.match(_MODULATION, name, re.I) is not None


def agree(one: Rate, other: Rate) -> bool:
    """Whether both can be the same rate, rounded."""
    # Twice the rounding, as some writers cut digits off. The floor is a float32's resolution.
    allowed = 2.0 * (one.rounding + other.rounding) + 2e-7
    return abs(one.hz - other.hz) <= min(allowed, 0.5) * max(one.hz, other.hz)
