"""A day of the rough bench through the whole pipeline, as fast as it can be simulated.

The target drifts at 0.1 µm/s, so that m stays near the design point. An argument gives the hours.
"""

import sys

import numpy as np
import psutil

from app import Pipeline, load_settings
from benchmarks.common import print_table, verdict
from dsp.arrays import Records
from estimators import Status
from tests.signals import angle_error

PARTS = 4
_SETTLED_S = 60.0


class Tally:
    """The rows of each part of the run against the truth, and the memory at its end."""

    def __init__(self, pipeline: Pipeline, seconds: float) -> None:
        self._truth, self._part_s = pipeline.simulator.truth, seconds / PARTS
        self.sums, self.memory_mb = np.zeros((PARTS, 5)), np.zeros(PARTS)

    def add(self, rows: Records) -> None:
        """Count in more rows."""
        if not len(rows := rows[rows["time_s"] > _SETTLED_S]):
            return
        shown = rows[rows["status"] == Status.RESOLVED]
        _, phi_rad, _, order, _ = (each[0] for each in self._truth(shown["time_s"]))
        turns = shown["fringe_order"] - order + (shown["phi_rad"] - phi_rad) / (2 * np.pi)
        errors_rad = angle_error(shown["phi_rad"], phi_rad)
        part = min(int(rows["time_s"][0] / self._part_s), PARTS - 1)
        self.sums[part] += (
            len(rows),
            len(shown),
            np.sum(np.abs(turns) > 0.25),
            np.sum(errors_rad**2),
            np.sum((errors_rad / shown["sigma_phi_rad"]) ** 2),
        )
        self.memory_mb[part] = psutil.Process().memory_info().rss / 1e6


def main() -> int:
    """Print the table. The exit status is 1 if a target is missed."""
    hours = float(sys.argv[1]) if len(sys.argv) > 1 else 24.0
    settings = load_settings(None, {"bench.paced": False, "bench.velocity_m_s": 1e-7})
    pipeline = Pipeline(settings, seconds=3600.0 * hours)
    tally = Tally(pipeline, 3600.0 * hours)
    pipeline.subscribe(tally.add)
    with pipeline:
        pipeline.wait()
    rows, shown, wrong, squares, normalised = tally.sums.T
    rms_rad, memory_mb = np.sqrt(squares / shown), tally.memory_mb
    print_table(
        ["Up to hour", "Rows", "Not resolved", "Wrong N", "φ's error, rms", "Over σ", "Memory"],
        (
            [
                f"{(k + 1) * hours / PARTS:g}",
                *(f"{count:.0f}" for count in (rows[k], rows[k] - shown[k], wrong[k])),
                f"{1e6 * rms_rad[k]:.1f} µrad",
                f"{np.sqrt(normalised[k] / shown[k]):.2f}",
                f"{memory_mb[k]:.0f} MB",
            ]
            for k in range(PARTS)
        ),
    )
    met = (
        pipeline.snapshot().latest["status"][0] == Status.RESOLVED
        and not wrong.any()
        and rms_rad[-1] < 1.1 * rms_rad[0]
        and memory_mb[-1] < 1.05 * memory_mb[0]
    )
    print(f"\nThe right N, the same precision and flat memory: {verdict(met)}")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
