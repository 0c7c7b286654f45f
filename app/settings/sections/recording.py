"""The settings of recordings and alarms: what is kept of a run, and what is reported."""

from app.settings.declaration import Section, setting


class RecordingSettings(Section):
    """Recordings."""

    folder: str = setting(
        "recordings", "The data folder, for recordings that are given no name.", min_length=1
    )
    part_mb: float = setting(
        1000.0, "The size at which a recording goes on in a new file.", "MB", ge=0.01, le=1e6
    )
    history_s: float = setting(
        30.0,
        "How many of the last seconds can still be saved. The recorder may also fall this much "
        "further behind than the estimators.",
        "s",
        ge=0,
        le=86400,
    )
    history_mb: float = setting(
        256.0, "The most memory for that history, at 8 bytes a sample.", "MB", ge=0, le=1e5
    )


class AlarmSettings(Section):
    """When an alarm is raised."""

    min_contrast: float = setting(
        0.05, "The least fringe amplitude, as a share of the mean level.", ge=0, le=1
    )
