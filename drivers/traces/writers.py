"""Write a stream of samples as a trace that `open_trace` reads back exactly."""

import gzip
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, cast

import numpy as np
from numpy.lib import format as npy_format

from drivers.source import InputError, SourceInfo
from dsp.arrays import Floats

_SUFFIXES = (".npy", ".txt", ".gz")


def check_trace_name(path: Path) -> None:
    """Refuse a name that stands for no format that can be written."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(
            f"Cannot tell a format from {path.name}. End it in {', '.join(_SUFFIXES)}."
        )


def write_trace(path: Path, info: SourceInfo, samples: int, blocks: Iterable[Floats]) -> None:
    """Write `samples` samples a channel, which come as [channel, sample] blocks."""
    check_trace_name(path)
    suffix = path.suffix.lower()
    with gzip.open(path, "wb", compresslevel=1) if suffix == ".gz" else path.open("wb") as opened:
        file = cast(BinaryIO, opened)
        if suffix == ".npy":
            _write_npy(file, info, samples, blocks)
        else:
            _write_text(file, info, blocks)


def _write_npy(file: BinaryIO, info: SourceInfo, samples: int, blocks: Iterable[Floats]) -> None:
    shape = (samples,) if info.channels == 1 else (samples, info.channels)
    npy_format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    for block in blocks:
        file.write(np.asarray(block.T, "<f8").tobytes())


def _write_text(file: BinaryIO, info: SourceInfo, blocks: Iterable[Floats]) -> None:
    header = [
        "% raw_data",
        f"% Number of channels: {info.channels}",
        f"% Sampling frequency: {info.fs_hz or 0}",
        f"% Modulation frequency: {info.fm_hz or 0}",
        "# " + " ".join(f"ch{channel}[V]" for channel in range(info.channels)),
    ]
    file.write("".join(f"{line}\n" for line in header).encode())
    for block in blocks:
        file.write("".join(" ".join(map(repr, row)) + "\n" for row in block.T.tolist()).encode())
