"""The recent rows, in bounded memory, passed from the estimator's thread to the window's."""

import threading

import numpy as np

from dsp.arrays import Records
from estimators import RESULT_DTYPE

_MAX_ROWS = 2**19
_MAX_RESULTS = 2**15


class History:
    """A ring of the last results of every channel."""

    def __init__(self, channels: int) -> None:
        self._table = np.zeros((min(_MAX_ROWS // channels, _MAX_RESULTS), channels), RESULT_DTYPE)
        self._count = 0
        self._lock = threading.Lock()

    def add(self, rows: Records) -> None:
        """Take rows as a pipeline publishes them."""
        capacity, channels = self._table.shape
        results = rows.reshape(-1, channels)[-capacity:]
        with self._lock:
            self._table[(self._count + np.arange(len(results))) % capacity] = results
            self._count += len(results)

    def recent(self, channel: int, span_s: float) -> Records:
        """A copy of one channel's rows of the last `span_s`, oldest first."""
        with self._lock:
            places = np.arange(max(self._count - len(self._table), 0), self._count) % len(
                self._table
            )
            times_s = self._table["time_s"][places, channel]
            if len(places):
                places = places[times_s >= times_s[-1] - span_s]
            return self._table[places, channel]
