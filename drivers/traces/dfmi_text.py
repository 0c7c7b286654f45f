"""The DFMI text format: a header of `% Key: value` lines, then a column for each channel."""

import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from drivers.source import InputError, Reading, SourceInfo
from drivers.traces.lines import LineReader
from drivers.traces.table import Table, bare, is_comment, is_data, to_float
from dsp.arrays import Floats

_MAX_HEADER_LINES = 1000
_HEADER_ENTRY = re.compile(
    r"[%#\s]*(number of channels|sampling frequency|modulation frequency)[\s,;\"]*[:=](.*)", re.I
)
_UNITS_HZ = {"": 1.0, "hz": 1.0, "khz": 1e3, "mhz": 1e6}
_CHANNEL_NAMES = re.compile(r"[%#\s]*ch0\b", re.I)
_STARTS_LIKE_A_ROW = re.compile(r"#|[+-]?\.?\d")
_FIT_COLUMNS = re.compile(r"\bssq\d", re.I)
_TIME_COLUMN = re.compile(r"[%#\s\"]*(time|t|x)(_s|\s*[\[(]\w+[\])])?\"?[\s,;]+\w", re.I)


class TextTrace:
    """Streams a plain or gzipped DFMI text file."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path, self._reader = path, LineReader(path, file)
        self.warnings: list[str] = []
        self._ended = False
        self._recent_widths: set[int] = set()
        header, body = self._split_header()
        entries = self._read_entries(header)
        self._check_line_above_rows(header)
        declared = entries.get("number of channels")
        if declared is not None and not declared.is_integer():
            raise InputError(f"{path} declares {declared:g} channels, which is no whole number.")
        self._table = Table.detect(path, body, len(header) + 1, int(declared) if declared else None)
        self._order = _channel_order(header, self._table.columns)
        self._rows = self._parse(body, len(header) + 1)
        self.info = SourceInfo(
            name=path.name,
            channels=self._table.columns,
            fs_hz=entries.get("sampling frequency") or None,  # 0 is written for "unknown"
            fm_hz=entries.get("modulation frequency") or None,
        )

    def read_into(self, out: Floats) -> Reading:
        """Fill the start of `out` with the next samples."""
        while not len(self._rows) and not self._ended:
            first_line_number = self._reader.lines_read + 1
            lines = self._reader.next_lines()
            self._rows = self._parse(lines, first_line_number) if lines else self._last_row()
        count = min(out.shape[1], len(self._rows))
        out[:, :count], self._rows = self._rows[:count].T[self._order], self._rows[count:]
        return Reading(count)

    def progress(self) -> float:
        """The share of the file read."""
        return self._reader.progress()

    def close(self) -> None:
        """Close the file."""
        self._reader.close()

    def _split_header(self) -> tuple[list[str], list[str]]:
        header: list[str] = []
        while len(header) <= _MAX_HEADER_LINES and (lines := self._reader.next_lines()):
            for index, line in enumerate(lines):
                if is_data(line):
                    return header + lines[:index], lines[index:]
            header += lines
        raise InputError(
            f"{self._path} holds no samples: none of its first {max(len(header), 1)} line(s) "
            "is numbers and nothing else. A trace is a .npy file or DFMI text."
        )

    def _read_entries(self, header: list[str]) -> dict[str, float]:
        entries = {}
        for number, line in enumerate(map(bare, header), 1):
            if _FIT_COLUMNS.search(line):
                raise InputError(f"{self._path} holds fit results, not samples. Give the raw file.")
            if match := _HEADER_ENTRY.match(line):
                entries[match[1].lower()] = self._header_number(bare(match[2]), number)
        return entries

    def _check_line_above_rows(self, header: list[str]) -> None:
        """A damaged first row must not pass for part of the header, which would shift time."""
        filled = [(number, bare(line)) for number, line in enumerate(header, 1) if bare(line)]
        if not filled:
            return
        number, line = filled[-1]
        if _TIME_COLUMN.match(line) and ":" not in line:
            raise InputError(
                f"{self._path}, line {number}: the first column is time, but every column of a "
                "DFMI text file is a channel. Remove it."
            )
        follows_names = len(filled) > 1 and _CHANNEL_NAMES.match(filled[-2][1])
        if not is_comment(line) and (follows_names or _STARTS_LIKE_A_ROW.match(line)):
            raise InputError(
                f"{self._path}, line {number}: {line[:60]!r} is not a row of numbers. Write nan "
                "for a missing sample, or % before a comment."
            )

    def _header_number(self, text: str, line_number: int) -> float:
        digits, unit = re.findall(r"^(.*?)\s*([km]?hz)?$", text, re.I)[0]
        value = to_float(digits)
        if value is None or not 0.0 <= value < math.inf or unit == "mHz":
            raise InputError(
                f"{self._path}, line {line_number}: {text!r} is not a positive number."
            )
        if re.fullmatch(r"\+?[1-9]\d{0,2},\d{3}", digits):
            raise InputError(
                f"{self._path}, line {line_number}: the comma in {digits!r} may mark thousands or "
                "decimals. Write the number without it."
            )
        return value * _UNITS_HZ[unit.lower()]

    def _parse(self, lines: list[str], first_line_number: int) -> Floats:
        self._recent_widths = {
            _width(line) for line in lines[-20:] if bare(line)
        } or self._recent_widths
        return self._table.parse(lines, first_line_number)

    def _last_row(self) -> Floats:
        """The line with no line end, unless the file was cut within it."""
        self._ended = True
        line, number = self._reader.unfinished_line, self._reader.lines_read + 1
        cut = self._reader.cut_short
        if bare(line) and not cut:
            fixed_width = len(self._recent_widths) == 1
            cut = fixed_width and _width(line) < min(self._recent_widths) and is_data(line + "0")
            cut = cut or (is_data(line + "0") and not self._is_whole_row(line))
        if cut:
            self.warnings.append(
                f"{self._path} is cut short at line {number}. All before it was read."
            )
            return np.zeros((0, self._table.columns))
        return self._table.parse([line], number)

    def _is_whole_row(self, line: str) -> bool:
        return is_data(line) and len(self._table.cells(line)) >= self._table.columns


def _channel_order(header: list[str], columns: int) -> list[int]:
    """The column of each channel: as the names ch0, ch1, … say, or else from left to right."""
    names = next((line for line in reversed(header) if bare(line)), "")
    numbers = [int(number) for number in re.findall(r"\bch(\d{1,3})\b", names, re.I)]
    in_order = list(range(columns))
    return (
        [numbers.index(channel) for channel in in_order]
        if sorted(numbers) == in_order
        else in_order
    )


def _width(line: str) -> int:
    return len(bare(line).replace("-", "").replace("+", ""))
