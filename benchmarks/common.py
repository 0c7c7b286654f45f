"""What the benchmarks share."""

import os
import platform
import time
from collections.abc import Callable, Iterable

import numba
import numpy as np

from dsp.arrays import Floats
from tests import signals


def design_point_trace(samples: int) -> Floats:
    """The clean 5 cm bench at 60 dB. Ten seconds repeat, as making noise is slow."""
    return np.resize(signals.bench(signals.times(10)), samples)


def seconds_for(action: Callable[[], object]) -> float:
    """The wall time of one call."""
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def print_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    headings = list(headings)
    print(f"\n| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def print_machine() -> None:
    """Say what the figures were measured on."""
    versions = f"Python {platform.python_version()}, numba {numba.__version__}"
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, {versions}")


def verdict(met: bool) -> str:
    """A target's outcome in a table."""
    return "met" if met else "MISSED"
