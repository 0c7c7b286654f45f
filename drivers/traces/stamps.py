"""Judge a stream of time stamps in bounded memory: are they even, and what is their step?

A stamp stands for an interval as wide as its rounding. The stamps are even if one straight line
passes through all the intervals, give or take some jitter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats

_JITTER_STEPS = 0.3
_SHARP_STEPS = 0.01
_MAX_GAPS = 1000
_MAX_DIGITS = 14
_KEPT_POINTS = 4096
_EXACT_SHARE = 0.85
_COARSE_SHARE = 0.05
_SURE_RISE_ROWS = 16


class Step(NamedTuple):
    """The step of even stamps, in their own unit."""

    size: float
    rounding: float
    """The largest relative error that the stamps' digits allow."""
    scatter: float
    """The relative error that their scatter about the line suggests."""


class Stamps:
    """Takes the stamps of a whole file, a block at a time."""

    def __init__(self, *, whole_numbers: bool = False) -> None:
        self.count = 0
        self.gaps: dict[int, int] = {}
        """How many rows are missing before a row, if all jumps are whole steps."""
        self.first_jump: str | None = None
        self.too_coarse = False
        """The rounding is wider than a step, so that a missing row may not show."""
        self._whole_numbers = whole_numbers
        self._broken = False
        self._origin = self._last = self._last_width = 0.0
        self._last_place = -1.0
        self._decimals, self._digits, self._single_precision = 0, 1, True
        self._rise, self._steps = 0.0, 0
        self._points = np.zeros((3, 0))  # place on the grid, stamp, width of its rounding

    def add(self, stamps: Floats, where: Callable[[int], str]) -> None:
        """`where` names the place in the file of one of these stamps."""
        first_row, self.count = self.count, self.count + len(stamps)
        if self._broken or not len(stamps):
            return
        if len(unknown := np.flatnonzero(~(np.abs(stamps) < 1e30))):
            self._broken = True
            self.first_jump = self.first_jump or f"{where(int(unknown[0]))} has no time"
            return
        if not first_row:
            self._origin = self._last = float(stamps[0])
        widths, rises = self._widths(stamps), np.diff(stamps, prepend=self._last)
        slack = np.maximum(widths, np.concatenate([[self._last_width], widths[:-1]]))
        known = slice(0 if first_row else 1, None)
        step = self._update_step(rises[known], slack[known])
        advances = np.ones(len(stamps))
        jumps = np.abs(rises - step) > slack + _JITTER_STEPS * step
        jumps[0] &= first_row > 0
        for row in np.flatnonzero(jumps).tolist():
            self.first_jump = self.first_jump or (
                f"{where(row)} comes {rises[row]:.6g} after the one before, not {step:.6g}"
            )
            advances[row] = round(rises[row] / step) if step > 0.0 else 0
            if advances[row] < 2 or len(self.gaps) == _MAX_GAPS:
                self._broken = True
                return
            self.gaps[first_row + row] = int(advances[row]) - 1
        places = self._last_place + np.cumsum(advances)
        self._last, self._last_width, self._last_place = stamps[-1], widths[-1], places[-1]
        self._keep(np.stack([places, stamps - self._origin, widths]))

    @property
    def mean_step(self) -> float:
        """Of the rises so far that are no jumps."""
        return self._rise / max(self._steps, 1)

    @property
    def all_equal(self) -> bool:
        """Whether rounding has left no sign of time passing."""
        return not self._broken and self._last == self._origin

    def step(self) -> Step | None:
        """The step between the gaps, or None if the stamps follow no line."""
        places, stamps, widths = self._points
        if self._broken or self.count < 2 or self._last <= self._origin:
            return None

        def misfit(size: float) -> tuple[float, bool]:
            """How far a line of this step misses the intervals, and if a larger does better."""
            residuals = stamps - size * places
            lows, highs = residuals - widths / 2, residuals + widths / 2
            top, bottom = lows.argmax(), highs.argmin()
            return lows[top] - highs[bottom], places[top] > places[bottom]

        size = (self._last - self._origin) / self._last_place
        if np.ptp(stamps - size * places) > _SHARP_STEPS * size:
            # The misfit is convex. The middle of the steps that fit is the safest of them.
            most = 2.0 * (size + widths.max() / self._last_place)
            best = _boundary(0.0, most, lambda each: misfit(each)[1])
            if (least := max(misfit(best)[0], 0.0)) > _JITTER_STEPS * best:
                return None
            ends = (
                _boundary(best, end, lambda each: misfit(each)[0] <= least) for end in (0, most)
            )
            size = sum(ends) / 2
        self.too_coarse = bool(np.mean(widths > 1.5 * size) > _COARSE_SHARE)
        span = size * self._last_place
        scatter = float(np.ptp(stamps - size * places)) + 2 * np.spacing(abs(self._last))
        return Step(float(size), float(max(widths.max(), scatter) / span), float(scatter / span))

    def _update_step(self, rises: Floats, slack: Floats) -> float:
        if len(rises):
            usual = (
                self._rise / self._steps if self._steps else np.sort(rises)[(len(rises) - 1) // 2]
            )
            regular = rises[np.abs(rises - usual) <= slack + _JITTER_STEPS * abs(usual)]
            self._rise, self._steps = self._rise + float(regular.sum()), self._steps + len(regular)
        return self.mean_step

    def _widths(self, stamps: Floats) -> Floats:
        """How coarsely each stamp is rounded: to so many decimals, so many digits, or float32."""
        sizes = np.abs(stamps)
        if self._whole_numbers:
            return np.zeros(len(stamps))
        decades = 10.0 ** np.floor(np.log10(np.maximum(sizes, 1e-30)) + 1e-12)
        while self._decimals < 30 and not _are_whole(sizes * 10.0**self._decimals):
            self._decimals += 1
        while self._digits < _MAX_DIGITS and not _are_whole(
            sizes / decades * 10.0 ** (self._digits - 1)
        ):
            self._digits += 1
        widths = np.maximum(10.0**-self._decimals, decades * 10.0 ** (1 - self._digits))
        # Stamps that count up in their last digit are exact, and a double step is a missing row.
        counting = np.isclose(np.diff(stamps), widths[1:], rtol=0.01, atol=0.0)
        if len(counting) and counting.mean() >= _EXACT_SHARE:
            return 4 * np.spacing(sizes)
        singles = sizes.astype(np.float32)
        self._single_precision &= bool(np.all(np.abs(singles - sizes) <= widths))
        return widths + (np.spacing(singles) if self._single_precision else 4 * np.spacing(sizes))

    def _keep(self, points: Floats) -> None:
        """Thin the points out to those that bound the band: each stretch's highest and lowest."""
        points = np.hstack([self._points, points])
        if points.shape[1] > 2 * _KEPT_POINTS:
            places, stamps, widths = points
            residuals = stamps - places * (stamps[-1] / places[-1])
            stretches = (places * (_KEPT_POINTS / 4 / (places[-1] + 1))).astype(int)
            starts = np.flatnonzero(np.diff(stretches, prepend=-1))
            kept = [np.array([0, len(places) - 1])]
            for heights in (residuals - widths / 2, -residuals - widths / 2):
                peaks = np.maximum.reduceat(heights, starts)
                at_peak = np.flatnonzero(
                    heights == np.repeat(peaks, np.diff(starts, append=len(places)))
                )
                kept.append(at_peak[np.unique(stretches[at_peak], return_index=True)[1]])
            points = points[:, np.unique(np.concatenate(kept))]
        self._points = points


def rises(values: Floats) -> bool:
    """Whether these values go up as time does, if unevenly, and as no signal does."""
    values = values[np.abs(values) < 1e30]
    steps = np.diff(values)
    if len(steps) >= _SURE_RISE_ROWS:
        return bool(np.sum(steps < 0) <= 0.02 * np.sum(steps > 0) and np.sum(steps > 0) >= 3)
    return len(steps) >= 2 and steps.min() > 0 and bool(np.ptp(steps) <= 0.35 * steps.max())


def _boundary(inside: float, outside: float, holds: Callable[[float], bool]) -> float:
    """Where a condition stops holding, by bisection."""
    for _ in range(55):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside


def _are_whole(values: Floats) -> bool:
    return bool(np.all(np.abs(values - np.rint(values)) <= 1e-15 * values))
