"""Rows of numbers in text, however they are separated and whichever decimal mark they use."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from drivers.source import InputError
from dsp.arrays import Floats

_IGNORED = " \t,;\"'\xa0\x00\x1a\ufeff"  # what editors and spreadsheets leave around the cells
_COMMENT_MARKS = ("%", "#")
_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)


def bare(line: str) -> str:
    """A line without the blanks, quotes and separators at its ends."""
    return line.strip(_IGNORED)


def is_data(line: str) -> bool:
    """Whether a line holds numbers and nothing else."""
    cells = [cell for cell in re.split(r"[\s,;\"']+", bare(line).replace("−", "-")) if cell]
    return bool(cells) and all(_NUMBER.fullmatch(cell) for cell in cells)


def to_float(cell: str) -> float | None:
    """The number in a cell, with either decimal mark, or None."""
    cell = cell.strip(" \t\"'\xa0").replace("−", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


@dataclass(frozen=True)
class Table:
    """The layout of a file's rows."""

    path: Path
    columns: int
    delimiter: str | None
    """None is any run of blanks."""

    @classmethod
    def detect(cls, path: Path, lines: list[str], line_number: int, columns: int | None) -> "Table":
        """Find the layout from the first rows, and the number of columns if it is not declared."""
        first = bare(lines[0])
        commas_in_numbers = any("," in bare(line) for line in lines) and not any(
            "." in line for line in lines if is_data(line)
        )
        delimiter = next((mark for mark in ";\t" if mark in first), None)
        if delimiter is None and "," in first:
            by_blanks = cls(path, 0, None).cells(first)
            decimal_commas = commas_in_numbers and all(
                to_float(cell) is not None for cell in by_blanks
            )
            if (
                decimal_commas
                and columns is None
                and len(by_blanks) == 1
                and "e" not in first.lower()
            ):
                raise InputError(
                    f"{path}, line {line_number}: {first!r} may be one number or two. Add a line "
                    "'% Number of channels: N' at the top."
                )
            if not decimal_commas or columns not in (None, len(by_blanks)):
                delimiter = ","
        return cls(path, columns or len(cls(path, 0, delimiter).cells(first)), delimiter)

    def cells(self, line: str) -> list[str]:
        """A row's cells. Empty ones at its end are a spreadsheet's padding."""
        return line.rstrip(_IGNORED).lstrip(" \xa0\ufeff").split(self.delimiter)

    def parse(self, lines: list[str], first_line_number: int) -> Floats:
        """The rows of these lines as [row, column]. Blank lines and comments hold no row."""
        if any(map(str.strip, lines)):
            try:
                # No comment marks: "1.5#3" must not pass for 1.5.
                rows = np.loadtxt(lines, delimiter=self.delimiter, comments=None, ndmin=2)
                if rows.shape[1] == self.columns:
                    return rows
            except ValueError:
                pass  # the slow way reads more spellings, and knows the line numbers
        parsed = [
            self._parse_row(line, number)
            for number, line in enumerate(lines, first_line_number)
            if bare(line) and not is_comment(line)
        ]
        return np.array(parsed, dtype=np.float64).reshape(-1, self.columns)

    def _parse_row(self, line: str, number: int) -> list[float]:
        cells = self.cells(line)
        if len(cells) != self.columns:
            raise InputError(
                f"{self.path}, line {number}: expected {self.columns} value(s) but found "
                f"{len(cells)} in {bare(line)[:60]!r}. Write nan for a missing sample."
            )
        values = []
        for cell in cells:
            if (value := to_float(cell)) is None:
                raise InputError(
                    f"{self.path}, line {number}: {cell.strip()[:60]!r} is not a number. "
                    "Write nan for a missing sample."
                )
            values.append(value)
        return values


def is_comment(line: str) -> bool:
    """Whether a line is a comment. A spreadsheet's #N/A or #DIV/0! is a missing sample."""
    text = bare(line)
    return text.startswith(_COMMENT_MARKS) and not re.match(r"#(N/?[AV]|[A-Z/0]+[!?])", text)
