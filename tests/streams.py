"""Helpers for sources and for threads."""

import time
from contextlib import closing

import numpy as np

from drivers import Reading, SourceInfo


def read_all(source, limit=10**7, chunk=1000):
    """Up to `limit` samples of each channel. Closes the source."""
    parts, total = [np.zeros((source.info.channels, 0))], 0
    with closing(source):
        while total < limit:
            out = np.empty((source.info.channels, min(chunk, limit - total)))
            count = source.read_into(out).samples
            if not count:
                break
            parts.append(out[:, :count])
            total += count
    return np.hstack(parts)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


class ArraySource:
    """Samples from memory. `before_read` is called with the position, and may wait or raise."""

    def __init__(self, samples, *, live=False, before_read=lambda position: None):
        self.samples, self.position, self.closed = np.atleast_2d(samples), 0, False
        self.info = SourceInfo(
            name="array", channels=len(self.samples), fs_hz=200e3, fm_hz=1e3, live=live
        )
        self.warnings = []
        self._before_read = before_read

    def read_into(self, out):
        self._before_read(self.position)
        block = self.samples[:, self.position : self.position + min(out.shape[1], 2000)]
        out[:, : block.shape[1]] = block
        self.position += block.shape[1]
        return Reading(block.shape[1])

    def progress(self):
        return None

    def close(self):
        self.closed = True
