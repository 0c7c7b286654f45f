"""The settings for reading a trace file."""

from app.settings.declaration import Section, setting


class TraceSettings(Section):
    """How to read a trace, where the file leaves it open."""

    dataset: str | None = setting(
        None, "The array to read in a file that holds several.", "", "volts"
    )
