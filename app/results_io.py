"""Results for other programs: the CSV file and the JSON summary."""

import contextlib
import math
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from app.pipeline import Snapshot
from drivers.source import InputError
from dsp.arrays import Record, Records
from estimators import Flag, Status
from estimators.results import Reason, blank_rows

_SIGNAL_COLUMNS = (
    "m",
    "sigma_m",
    "phi_rad",
    "sigma_phi_rad",
    "psi_rad",
    "amplitude_v",
    "offset_v",
    "coarse_length_m",
)
_LENGTH_COLUMNS = ("length_m", "sigma_length_m")
COLUMNS = (
    "time_s",
    "channel",
    *_SIGNAL_COLUMNS,
    "fringe_order",
    *_LENGTH_COLUMNS,
    "status",
    "flags",
)

_FLAG_COMBINATIONS = 1 << len(Flag)
_NO_RESULT = "There were too few samples for a result. Give more, or lower --cycles."


def status_text(status: int) -> str:
    """A status as the files spell it."""
    return Status(status).name.lower()


def flags_text(flags: int) -> str:
    """The names of the flags that are set, joined by |."""
    return "|".join(flag.name.lower() for flag in Flag if flags & flag)


_ENDINGS = [
    f"{status_text(status)},{flags_text(flags)}\n".encode()
    for status in Status
    for flags in range(_FLAG_COMBINATIONS)
]


class CsvWriter:
    """Writes rows as they come. An existing file is left alone until there is a row for it."""

    def __init__(self, path: Path) -> None:
        self._path, self._created, self._started = path, not path.exists(), False
        try:
            self._file = path.open("ab")
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another --out."
            ) from error

    def write(self, rows: Records) -> None:
        """Append rows, and flush them so that a crash loses none."""
        try:
            if not self._started:
                self._started = True
                if self._path.is_file():
                    self._file.truncate(0)
                self._file.write(",".join(COLUMNS).encode() + b"\n")
            self._file.write(_format_rows(rows))
            self._file.flush()
        except OSError as error:
            raise OSError(f"Cannot write {self._path}: {error.strerror}.") from error

    def close(self) -> None:
        """Close the file, and remove it if it was made for rows that never came."""
        with contextlib.suppress(OSError):  # every row was flushed, so `write` has reported it
            self._file.close()
        if self._created and not self._started:
            self._path.unlink()


def _format_rows(rows: Records) -> bytes:
    orders = rows["fringe_order"]
    whole_orders = _cells(np.where(np.isnan(orders), 0.0, orders).astype(np.int64))
    for index in np.flatnonzero(np.isnan(orders)).tolist():
        whole_orders[index] = b""
    endings = rows["status"].astype(int) * _FLAG_COMBINATIONS + rows["flags"]
    columns = (
        _cells(rows["time_s"]),
        _cells(rows["channel"]),
        _cells(np.column_stack([rows[name] for name in _SIGNAL_COLUMNS])),
        whole_orders,
        _cells(np.column_stack([rows[name] for name in _LENGTH_COLUMNS])),
        [_ENDINGS[ending] for ending in endings.tolist()],
    )
    return b"".join(map(b",".join, zip(*columns, strict=True)))


def _cells(values: np.ndarray) -> list[bytes]:
    """The text of each row. orjson gives every digit of a float, many times faster than repr."""
    text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
    text = text.replace(b"null", b"")
    return text[1:-1].split(b",") if values.ndim == 1 else text[2:-2].split(b"],[")


def summary(snapshot: Snapshot) -> dict[str, Any]:
    """What `--json` prints."""
    rows, reasons = snapshot.latest, snapshot.reasons
    if not len(rows):
        rows = blank_rows(np.full(snapshot.channels, math.nan), Status.NO_SIGNAL, Reason.NO_SIGNAL)
        rows["channel"], reasons = np.arange(snapshot.channels), (_NO_RESULT,) * snapshot.channels
    return {
        "samples": snapshot.samples,
        "dropped_samples": snapshot.dropped_samples,
        "fs_hz": snapshot.fs_hz,
        "fm_hz": snapshot.fm_hz,
        "channels": [
            _as_dict(row) | {"reason": why} for row, why in zip(rows, reasons, strict=True)
        ],
        "warnings": list(snapshot.warnings),
    }


def _as_dict(row: Record) -> dict[str, Any]:
    values = {name: row[name].item() if np.isfinite(row[name]) else None for name in COLUMNS}
    if values["fringe_order"] is not None:
        values["fringe_order"] = int(row["fringe_order"])
    return values | {"status": status_text(row["status"]), "flags": flags_text(row["flags"])}
