"""Ask a slow instrument again and again on a thread of its own, so that nothing waits for it."""

import math
import threading
import time
from collections.abc import Callable
from typing import Generic, TypeVar

Answer = TypeVar("Answer")

_PATIENCE_S = 2.0
_PATIENCE_INTERVALS = 3


class Poller(Generic[Answer]):
    """Keeps the latest answer, and knows when it is too old."""

    def __init__(
        self, ask: Callable[[], Answer], interval_s: float, first: Answer | None = None
    ) -> None:
        self._ask, self._interval_s = ask, interval_s
        self._latest: tuple[Answer | None, float] = (first, time.monotonic())
        self.failure = "No answer yet."
        """Why there is no answer, while there is none."""
        self.asked_at_s = -math.inf
        """When the last question that got an answer was put."""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._poll, name="dfmi-poller", daemon=True)
        self._thread.start()

    def answer(self) -> Answer | None:
        """The latest answer, unless the last question failed or the answer has grown old."""
        answer, at_s = self._latest
        if time.monotonic() - at_s > _PATIENCE_S + _PATIENCE_INTERVALS * self._interval_s:
            return None
        return answer

    def close(self) -> None:
        """Wait for the question in hand, and ask no more."""
        self._closing.set()
        self._thread.join()

    def _poll(self) -> None:
        while not self._closing.is_set():
            try:
                asked_at_s = time.monotonic()
                self._latest = (self._ask(), time.monotonic())
                self.asked_at_s = asked_at_s
                self.failure = "It has stopped answering."
            except OSError as error:
                self._latest, self.failure = (None, time.monotonic()), str(error)
            self._closing.wait(self._interval_s)
