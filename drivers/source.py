"""What the pipeline asks of anything that delivers samples."""

import dataclasses
import math
import time
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

from dsp.arrays import Floats

RAIL_SHARE = 0.999
"""A converter's top code lies a little inside its nominal range."""

_PACED_READ_S = 0.01


class InputError(ValueError):
    """A file or a value cannot be used. The message names the cause and the remedy."""


class DeviceError(OSError):
    """An instrument failed or cannot be reached. The message names the cause and the remedy."""


@dataclass(frozen=True, kw_only=True)
class SourceInfo:
    """What a source knows of itself. None means that it does not know."""

    name: str
    channels: int
    channel_names: tuple[str, ...] = ()
    """Empty if the channels have none."""
    fs_hz: float | None = None
    fm_hz: float | None = None
    rails_v: tuple[float, float] = (-math.inf, math.inf)
    """The lowest and highest value that it can deliver."""
    live: bool = False
    """A live source cannot wait for its readers."""
    channel_delays_s: tuple[float, ...] = ()
    """How long after its nominal instant each channel sees the signal. Empty is all zero."""


@dataclass(frozen=True)
class Retriggered:
    """Acquisition began again at the trigger, so ψ is once more as it was at the first sample."""


@dataclass(frozen=True)
class Recalibrated:
    """An instrument gave new values for the calibration, by name. None is "no longer known"."""

    values: dict[str, float | None]


@dataclass(frozen=True)
class Trouble:
    """What is now wrong with a device, or None once it is well again."""

    device: str
    message: str | None


Event = Retriggered | Recalibrated | Trouble


class Reading(NamedTuple):
    """The outcome of one read."""

    samples: int
    """A channel. Zero ends the stream, unless the source is `waiting`."""
    lost_before: int = 0
    events: tuple[Event, ...] = ()
    """What holds from the first of these samples on."""
    waiting: bool = False


class Source(Protocol):
    """A stream of samples in volts."""

    info: SourceInfo
    warnings: list[str]
    """What the operator should know about the samples so far."""

    def read_into(self, out: Floats) -> Reading:
        """Fill the start of `out`, which is [channel, sample] with contiguous rows."""

    def progress(self) -> float | None:
        """The share delivered so far, or None if there is no known end."""

    def close(self) -> None:
        """Release what the source holds."""


@runtime_checkable
class LendingSource(Protocol):
    """A source that may already hold its samples in memory, as they are needed."""

    can_lend: bool

    def lend(self, limit: int) -> Floats | None:
        """The next samples with no copy, or None if they must be read."""


class PacedSource:
    """Delivers another source's samples no sooner than the clock would."""

    def __init__(self, source: Source, fs_hz: float, *, live: bool) -> None:
        self.info = dataclasses.replace(source.info, live=live)
        self.warnings = source.warnings
        self._source, self._fs_hz = source, fs_hz
        self._started_s: float | None = None
        self._delivered = 0

    def read_into(self, out: Floats) -> Reading:
        """Read a few milliseconds' worth, and wait until the last of them is due."""
        if self._started_s is None:
            self._started_s = time.monotonic()
        reading = self._source.read_into(out[:, : math.ceil(_PACED_READ_S * self._fs_hz)])
        self._delivered += reading.samples + reading.lost_before
        time.sleep(max(self._started_s + self._delivered / self._fs_hz - time.monotonic(), 0.0))
        return reading

    def progress(self) -> float | None:
        """The inner source's progress."""
        return self._source.progress()

    def close(self) -> None:
        """Close the inner source."""
        self._source.close()
