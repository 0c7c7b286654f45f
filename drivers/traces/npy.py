"""NumPy's .npy files, streamed. Nothing in them is ever unpickled."""

import io
import math
import mmap
import tokenize
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy_format

from drivers.source import InputError, Reading, SourceInfo
from dsp.arrays import Floats

NPY_MAGIC = npy_format.MAGIC_PREFIX

_PAGE_VALUES = mmap.PAGESIZE // 8


class NpyTrace:
    """A vector, or a 2-D array with time along its longer axis."""

    def __init__(self, path: Path, file: io.BufferedReader) -> None:
        shape, fortran_order, self._dtype = _read_header(path, file)
        if self._dtype.kind not in "fiu":
            raise InputError(
                f"{path} holds values of type {self._dtype}, but a trace is real numbers."
            )
        if len(shape) not in (1, 2):
            raise InputError(f"{path} has shape {shape}, but a trace has one or two axes.")
        if min(shape) < 1:
            raise InputError(f"{path} is empty: it holds no samples.")
        self._declared, channels = max(shape), min(shape) if len(shape) == 2 else 1
        self._interleaved = channels > 1 and (shape[0] >= shape[1]) != fortran_order
        self._path, self._file, self._data_start = path, file, file.tell()
        self._position = 0
        self.can_lend = channels == 1 and self._dtype == np.float64

        values = (file.seek(0, io.SEEK_END) - self._data_start) // self._dtype.itemsize
        whole = (
            values // channels if self._interleaved else values - (channels - 1) * self._declared
        )
        self._samples = min(whole, self._declared)
        if self._samples < 1:
            raise InputError(f"{path} is cut short before the first sample of its last channel.")
        self.warnings: list[str] = []
        if self._samples < self._declared:
            self.warnings.append(
                f"{path} is cut short: it holds {self._samples} of its {self._declared} samples."
            )
        rails = (-math.inf, math.inf)
        if self._dtype.kind in "iu":
            rails = (float(np.iinfo(self._dtype).min), float(np.iinfo(self._dtype).max))
        self.info = SourceInfo(name=path.name, channels=channels, rails_v=rails)

    def read_into(self, out: Floats) -> Reading:
        """Fill the start of `out` with the next samples."""
        channels, count = self.info.channels, min(out.shape[1], self._samples - self._position)
        if self._interleaved:
            stored = np.empty((count, channels), self._dtype)
            self._read_values(self._position * channels, stored)
            out[:, :count] = stored.T
        else:
            for channel, row in enumerate(out[:, :count]):
                stored = row if self._dtype == row.dtype else np.empty(count, self._dtype)
                self._read_values(channel * self._declared + self._position, stored)
                if stored is not row:
                    row[:] = stored
        self._position += count
        return Reading(count)

    def lend(self, limit: int) -> Floats | None:
        """Map the next samples of one float64 channel. A copy takes longer than their fit."""
        count = min(limit, self._samples - self._position)
        if not (count and self.can_lend):
            return None
        first_byte = self._data_start + 8 * self._position
        skipped, descriptor = first_byte % mmap.ALLOCATIONGRANULARITY, self._file.fileno()
        try:
            # Copy-on-write, as the kernels are compiled for writable arrays. Nothing is written.
            window = mmap.mmap(
                descriptor,
                skipped + 8 * count,
                access=mmap.ACCESS_COPY,
                offset=first_byte - skipped,
            )
        except (OSError, ValueError):  # it cannot be mapped, or has shrunk, which reading reports
            return None
        samples = np.frombuffer(window, np.float64, count, skipped)
        samples[::_PAGE_VALUES].max()  # fetches the pages on this thread, and not the estimator's
        self._position += count
        return samples[np.newaxis]

    def progress(self) -> float:
        """The share of the samples read."""
        return self._position / self._samples

    def close(self) -> None:
        """Close the file."""
        self._file.close()

    def _read_values(self, first: int, into: np.ndarray) -> None:
        self._file.seek(self._data_start + first * self._dtype.itemsize)
        if self._file.readinto(into.reshape(-1).view(np.uint8).data) != into.nbytes:
            raise InputError(f"{self._path} became shorter while it was being read.")


def _read_header(path: Path, file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        if npy_format.read_magic(file) == (1, 0):
            return npy_format.read_array_header_1_0(file)
        return npy_format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise InputError(f"The .npy header of {path} is damaged or cut short.") from error
