"""A whole `dfmi replay` of a large .npy beside the kernel: rate, memory, and the first result.

`python -m benchmarks.replay [GIGABYTES]` writes a scratch file of that size, 16 by default. It
should fit in the system's file cache, or the disk is what gets measured.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.common import design_point_trace, print_machine, print_table, seconds_for, verdict
from drivers import SourceInfo
from drivers.traces.writers import write_trace
from estimators import estimate
from tests import signals

CALIBRATION = "--fs 200e3 --fm 1000 --psi 0 --wavelength 1064e-9 --delta-f 15.32e9 --delta-f-ppm 2"
IDEAL = f"{CALIBRATION} --model ideal --harmonics 30"
CASES = (("nls", 20), ("nls", 1), ("ekf", 20))
PIECE_SAMPLES = 2_000_000
ROUNDS = 3


class Launch(NamedTuple):
    """One run of the command, timed from launch."""

    seconds: float
    peak_megabytes: float
    first_result_s: float


def launch(arguments: list[str], out: Path | None = None) -> Launch:
    """Run `dfmi`, and watch its memory and its results file."""
    command = [sys.executable, "-m", "app", *arguments, "--json"]
    if out is not None:
        out.unlink(missing_ok=True)
        command += ["--out", str(out)]
    started, peak, first_result_s = time.perf_counter(), 0, 0.0
    process = psutil.Popen(command, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        if out is not None and not first_result_s and out.exists() and out.stat().st_size:
            first_result_s = time.perf_counter() - started
        time.sleep(0.01)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return Launch(time.perf_counter() - started, peak / 1e6, first_result_s)


def write_file(path: Path, pieces: int) -> int:
    """A float64 trace. Returns its number of samples."""
    piece, samples = design_point_trace(PIECE_SAMPLES)[None], pieces * PIECE_SAMPLES
    write_trace(path, SourceInfo(name="", channels=1), samples, [piece] * pieces)
    return samples


def kernel_rate(estimator: str, cycles: int) -> float:
    """Samples a second from memory to results, as the speed benchmark measures it."""
    trace = design_point_trace(200_000_000 if (estimator, cycles) == ("nls", 20) else 20_000_000)
    config = signals.ideal_config(estimator=estimator, cycles=cycles, harmonics=30)
    return trace.size / min(seconds_for(lambda: estimate(trace, config)) for _ in range(ROUNDS + 1))


def rate_and_share(rate: float, kernel: float) -> str:
    """A cell of the table."""
    return f"{rate / 1e6:.0f} MS/s ({rate / kernel:.0%})"


def main(gigabytes: float) -> int:
    """Print the tables. The exit status is 1 if a target is missed."""
    print_machine()
    kernel_rates = [kernel_rate(*case) for case in CASES]
    with tempfile.TemporaryDirectory() as folder:
        small, large, out = (Path(folder, name) for name in ("small.npy", "large.npy", "r.csv"))
        pieces = round(gigabytes * 1e9 / (8 * PIECE_SAMPLES))
        write_file(small, max(pieces // 20, 1))
        samples = write_file(large, pieces)
        rows, shares = [], []
        for (estimator, cycles), kernel in zip(CASES, kernel_rates, strict=True):
            options = f"{IDEAL} --estimator {estimator} --cycles {cycles}".split()
            little = launch(["replay", str(small), *options])
            rounds = ROUNDS if samples / kernel < 10 else 1
            whole = min(launch(["replay", str(large), *options]) for _ in range(rounds))
            written = launch(["replay", str(large), *options], out)
            shares.append(
                (samples / whole.seconds / kernel, whole.peak_megabytes / little.peak_megabytes)
            )
            rows.append(
                [
                    f"{estimator}, {cycles} cycle(s)",
                    f"{kernel / 1e6:.0f} MS/s",
                    rate_and_share(samples / whole.seconds, kernel),
                    rate_and_share(samples / written.seconds, kernel),
                    f"{little.peak_megabytes:.0f} MB, {whole.peak_megabytes:.0f} MB",
                ]
            )
        memory = f"Peak memory at {gigabytes / 20:g} and {gigabytes:g} GB"
        print_table(["", "Kernel", "Whole replay", "With --out", memory], rows)
        commands = {
            "replay": ["replay", str(small), *CALIBRATION.split()],
            "replay, finding f_m": ["replay", str(small), "--fs", "200e3"],
            "run": ["run", "--seconds", "0.5"],
        }
        firsts = {
            name: max(launch(line, out).first_result_s for _ in range(ROUNDS))
            for name, line in commands.items()
        }
    print_table(
        ["", "First result, slowest of three"], ([name, f"{s:.2f} s"] for name, s in firsts.items())
    )
    targets = {
        "A replay keeps half the kernel's rate": all(rate >= 0.5 for rate, _ in shares),
        "Memory does not grow with the file": all(growth < 1.1 for _, growth in shares),
        "The first result comes within 2 s": max(firsts.values()) < 2.0,
    }
    print_table(["Target", ""], ([name, verdict(met)] for name, met in targets.items()))
    return int(not all(targets.values()))


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1]) if len(sys.argv) > 1 else 16.0))
