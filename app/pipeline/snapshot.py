"""What the pipeline's clients see of it."""

from dataclasses import dataclass

from app.recording.recorder import RecordingStatus
from dsp.arrays import Records
from estimators import Diagnostics


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """The state of a pipeline at one moment."""

    source_name: str
    channel_numbers: tuple[int, ...]
    """As the rows give them."""
    fs_hz: float
    fm_hz: float | None
    preparing: bool = False
    """The kernels are being compiled or loaded, and no sample has been read."""
    paused: bool = False
    finished: bool
    stale: bool
    """The latest rows no longer describe the present."""
    first_sample: int = 0
    """Where in its run the stream began."""
    samples: int
    """Processed so far, a channel."""
    dropped_samples: int
    buffer_fill: float = 0.0
    progress: float | None
    latest: Records
    """The last row of each channel. Empty before the first."""
    reasons: tuple[str | None, ...]
    """For each of those rows, why it is not resolved. An instrument's trouble comes first."""
    diagnostics: tuple[Diagnostics | None, ...] = ()
    """Of each channel. They may be a little older than `latest`."""
    differences: tuple[tuple[int, int], ...] = ()
    """The pairs of channels, by number, whose first length less the second is to be shown."""
    warnings: tuple[str, ...]
    troubles: tuple[str, ...] = ()
    """What is wrong with the instruments at present."""
    alarms: frozenset[str] = frozenset()
    """The topics of the alarms that hold at present."""
    recording: RecordingStatus | None = None
    """The present recording, or else the last."""
    error: Exception | None = None

    @property
    def channels(self) -> int:
        """How many there are."""
        return len(self.channel_numbers)

    @property
    def elapsed_s(self) -> float:
        """The stream's duration so far, gaps included."""
        return (self.samples + self.dropped_samples) / self.fs_hz

    @property
    def time_s(self) -> float:
        """How far the estimators have come, on the rows' time axis."""
        return self.first_sample / self.fs_hz + self.elapsed_s
