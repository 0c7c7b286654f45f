"""Results in words and digits for people. The terminal and the window share them."""

import math
from typing import NamedTuple

from app.pipeline import Snapshot
from app.recording.recorder import RecordingStatus
from estimators.results import Status, flags_text

UNKNOWN = "—"


class ChannelText(NamedTuple):
    """One channel's latest result."""

    status: Status | None
    """None while there is no current result."""
    headline: str
    detail: str
    length: str = UNKNOWN
    length_sigma: str = ""
    fringe_order: str = UNKNOWN
    m: str = UNKNOWN
    m_sigma: str = ""
    phi: str = UNKNOWN
    phi_sigma: str = ""


def describe(snapshot: Snapshot, channel: int, *, as_final: bool = False) -> ChannelText:
    """A stale result shows no numbers, unless it is wanted as the run's final one."""
    if snapshot.error is not None:
        return ChannelText(None, "FAILED", str(snapshot.error))
    if snapshot.preparing:
        return ChannelText(None, "PREPARING", "Loading the estimator. The first start compiles it.")
    if snapshot.finished and not (as_final and len(snapshot.latest)):
        return ChannelText(None, "STOPPED", "")
    if snapshot.paused and not len(snapshot.latest):
        return ChannelText(None, "PAUSED", "")
    troubles = " ".join(snapshot.troubles)
    if snapshot.stale and not (snapshot.finished or snapshot.paused):
        late = "The results are not up to date." if len(snapshot.latest) else ""
        return ChannelText(None, "WAITING", troubles or late)
    row = snapshot.latest[channel]
    status, flags = Status(row["status"]), flags_text(row["flags"])
    headline = status.name.replace("_", " ") + (f" ({flags.replace('|', ', ')})" if flags else "")
    headline += ", PAUSED" * snapshot.paused
    text = ChannelText(status, headline, snapshot.reasons[channel] or troubles)
    if status >= Status.TRACKING:
        text = text._replace(
            m=grouped(row["m"], 6),
            m_sigma=f"± {_two_digits(row['sigma_m'])}",
            phi=f"{grouped(row['phi_rad'], 6)} rad",
            phi_sigma=f"± {_two_digits(row['sigma_phi_rad'])} rad",
        )
    if status is Status.RESOLVED:
        text = text._replace(
            length=format_length(row["length_m"]),
            length_sigma=format_length_sigma(row["sigma_length_m"]),
            fringe_order=f"{int(row['fringe_order']):,}".replace(",", " "),
        )
    return text


def describe_stream(snapshot: Snapshot) -> str:
    """One line on the samples so far."""
    fm = f"{snapshot.fm_hz:.9g} Hz" if snapshot.fm_hz else "unknown"
    dropped = f"{snapshot.dropped_samples} samples dropped"
    if snapshot.progress is None and not snapshot.finished:
        dropped += f", buffer {snapshot.buffer_fill:.0%} full"
    return f"{snapshot.elapsed_s:.2f} s at {snapshot.fs_hz:.9g} S/s, f_m {fm}, {dropped}"


def describe_recording(recording: RecordingStatus) -> str:
    """One line on a recording."""
    if recording.error:
        return recording.error
    verb = "Recorded" if recording.state == "finished" else "Recording"
    facts = [
        f"{recording.seconds:.2f} s",
        f"{recording.size_bytes / 1e6:.1f} MB",
        "results only" * recording.results_only,
        f"{recording.parts} parts" * (recording.parts > 1),
        f"{recording.dropped_samples} samples missing" * (recording.dropped_samples > 0),
    ]
    return f"{verb} to {recording.path}: {', '.join(filter(None, facts))}"


def format_length(length_m: float) -> str:
    """To the picometre."""
    return f"{grouped(1e3 * length_m, 9)} mm"


def format_length_sigma(sigma_m: float) -> str:
    """To two digits."""
    return f"± {_two_digits(1e9 * sigma_m)} nm"


def grouped(value: float, decimals: int) -> str:
    """Fixed decimals in groups of three."""
    whole, _, fraction = f"{value:.{decimals}f}".partition(".")
    return f"{whole}." + " ".join(fraction[start : start + 3] for start in range(0, decimals, 3))


def _two_digits(value: float) -> str:
    if not 1e-9 < value < math.inf:
        return f"{value:.2g}"
    return f"{value:.{max(1 - math.floor(math.log10(value)), 0)}f}"
