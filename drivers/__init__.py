"""The outside world: sources of samples, and files."""

from drivers.source import DeviceError, InputError, Reading, Source, SourceInfo
from drivers.traces import open_trace

__all__ = ["DeviceError", "InputError", "Reading", "Source", "SourceInfo", "open_trace"]
