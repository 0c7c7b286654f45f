"""The last results of a run, as `--json` prints them."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from app.output.results_csv import COLUMNS
from app.pipeline import Snapshot
from dsp.arrays import Record
from estimators.results import Reason, Status, blank_rows, flags_text, status_text

_NO_RESULT = "There were too few samples for a result. Give more, or lower --cycles."


def summary(snapshot: Snapshot) -> dict[str, Any]:
    """What `--json` prints."""
    rows, reasons = snapshot.latest, snapshot.reasons
    if not len(rows):
        rows = blank_rows(np.full(snapshot.channels, math.nan), Status.NO_SIGNAL, Reason.NO_SIGNAL)
        rows["channel"], reasons = snapshot.channel_numbers, (_NO_RESULT,) * snapshot.channels
    recording = snapshot.recording
    return {
        "samples": snapshot.samples,
        "dropped_samples": snapshot.dropped_samples,
        "fs_hz": snapshot.fs_hz,
        "fm_hz": snapshot.fm_hz,
        "channels": [
            _as_dict(row) | {"reason": why} for row, why in zip(rows, reasons, strict=True)
        ],
        "warnings": [*snapshot.warnings, *snapshot.troubles],
        "recording": recording and asdict(recording) | {"path": str(recording.path)},
    }


def _as_dict(row: Record) -> dict[str, Any]:
    values = {name: row[name].item() if np.isfinite(row[name]) else None for name in COLUMNS}
    if values["fringe_order"] is not None:
        values["fringe_order"] = int(row["fringe_order"])
    return values | {"status": status_text(row["status"]), "flags": flags_text(row["flags"])}
