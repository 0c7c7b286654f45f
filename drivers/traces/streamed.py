"""A source made of blocks of samples, as the readers of files yield them."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from drivers.source import Reading, SourceInfo
from drivers.traces.timing import Timing
from dsp.arrays import Floats


class BlockQueue:
    """Hands out [channel, sample] blocks in pieces of any size."""

    def __init__(self, blocks: Iterator[np.ndarray]) -> None:
        self._blocks = blocks
        self._pending: np.ndarray = np.zeros((0, 0))

    def available(self) -> int:
        """How many samples can be taken at once. Zero at the end."""
        while not self._pending.shape[1]:
            self._pending = np.zeros((0, 0))  # frees the old block before the next is read
            if (block := next(self._blocks, None)) is None:
                break
            self._pending = block
        return self._pending.shape[1]

    def take(self, count: int) -> np.ndarray:
        """The next samples, of those available."""
        taken, self._pending = self._pending[:, :count], self._pending[:, count:]
        return taken


class StreamedTrace:
    """Delivers the blocks, and the gaps that the time stamps showed."""

    def __init__(
        self,
        info: SourceInfo,
        timing: Timing,
        blocks: Iterator[Floats],
        *,
        warnings: list[str],
        progress: Callable[[int], float],
        close: Callable[[], None],
    ) -> None:
        self.info = replace(info, fs_hz=timing.fs_hz, rate_fault=timing.fault)
        self.warnings = warnings
        warnings.extend(timing.warnings)
        self._queue, self._gaps = BlockQueue(blocks), deque(timing.gaps.items())
        self._progress, self._close = progress, close
        self._position = 0

    def read_into(self, out: Floats) -> Reading:
        """Fill the start of `out` with the next samples."""
        lost = self._gaps.popleft()[1] if self._gaps and self._gaps[0][0] == self._position else 0
        count = min(out.shape[1], self._queue.available())
        if self._gaps:
            count = min(count, self._gaps[0][0] - self._position)
        if count:
            out[:, :count] = self._queue.take(count)
        self._position += count
        return Reading(count, lost)

    def progress(self) -> float:
        """The share of the file read."""
        return self._progress(self._position)

    def close(self) -> None:
        """Close the file."""
        self._close()
