"""Trace files as sources."""

from contextlib import ExitStack
from pathlib import Path

from drivers.source import InputError, Source
from drivers.traces.dfmi_text import TextTrace
from drivers.traces.npy import NPY_MAGIC, NpyTrace

__all__ = ["open_trace"]

_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive (.npz or a spreadsheet)",
    b"\x89HDF": "an HDF5 file",
    b"TDSm": "a TDMS file",
    b"RIFF": "a WAV file",
    b"MATLAB": "a MATLAB file",
}


def open_trace(path: str | Path, *, dataset: str | None = None) -> Source:
    """Open a .npy or DFMI text trace. The content decides which, not the name."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the trace file inside it.")
    if dataset is not None:
        raise InputError(f"{path} holds one array only. Leave trace.dataset out.")
    with ExitStack() as on_failure:
        try:
            file = on_failure.enter_context(path.open("rb"))
            start = file.read(len(NPY_MAGIC))
            file.seek(0)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error
        if not start:
            raise InputError(f"{path} is empty: it holds no samples.")
        for magic, kind in _OTHER_FORMATS.items():
            if start.startswith(magic):
                raise InputError(f"{path} is {kind}. Save the trace as .npy or as DFMI text.")
        source: Source = NpyTrace(path, file) if start == NPY_MAGIC else TextTrace(path, file)
        on_failure.pop_all()
        return source
