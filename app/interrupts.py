"""Turn Ctrl-C and SIGTERM into a request to stop, so that the outputs end up safe."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_NAMES = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")  # not every system has the last two


@contextmanager
def on_interrupt() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether a stop was asked for."""
    received: list[int] = []

    def note(number: int, _frame: object) -> None:
        received.append(number)

    in_main_thread = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name) for name in _NAMES if in_main_thread and hasattr(signal, name)]
    previous = {number: signal.signal(number, note) for number in numbers}
    try:
        yield lambda: bool(received)
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
