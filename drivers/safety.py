"""The modulation's levels at the laser's input: their limits, and how they may change."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from drivers.source import InputError

SafeState = Literal["off", "offset", "keep"]

_RAMP_STEP_S = 0.05


@dataclass(frozen=True, kw_only=True)
class Drive:
    """The wanted modulation. All volts are those across the laser's input."""

    fm_hz: float
    delta_f_hz: float
    tuning_hz_per_v: float
    max_v: float
    offset_v: float = 0.0
    load_ohm: float = math.inf
    ramp_v_s: float = 2.0
    safe_state: SafeState = "off"

    def __post_init__(self) -> None:
        if self.peak_v > self.max_v:
            raise InputError(
                f"Δf = {self.delta_f_hz:g} Hz needs ±{self.amplitude_v:.4g} V, which with the "
                f"offset peaks at {self.peak_v:.4g} V. drive.max_v allows {self.max_v:g} V. "
                "Nothing was written."
            )

    @property
    def amplitude_v(self) -> float:
        """Half the peak-to-peak swing."""
        return self.delta_f_hz / abs(self.tuning_hz_per_v)

    @property
    def peak_v(self) -> float:
        """The largest voltage of either sign."""
        return abs(self.offset_v) + self.amplitude_v


def ramp(distance: float, rate_per_s: float) -> Iterator[float]:
    """The shares of the way at which to write, up to exactly 1, no faster than the rate allows."""
    steps = max(math.ceil(abs(distance) / (rate_per_s * _RAMP_STEP_S)), 1)
    for step in range(1, steps + 1):
        time.sleep(abs(distance) / rate_per_s / steps)
        yield step / steps


def between(start: float, end: float, share: float) -> float:
    """A point of a ramp. A share of 1 gives `end` exactly."""
    return end if share == 1.0 else start + share * (end - start)
