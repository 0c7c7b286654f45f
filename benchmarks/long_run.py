"""Every estimator over 1e9 samples of the simulated bench: is the end as sound as the start?"""

import dataclasses

import numpy as np

from benchmarks.common import print_table
from drivers.simulated import Bench, SimulatedSource
from estimators import Readout, Status
from tests import signals

SAMPLES = 1_000_000_000
CONFIGS = {
    "nls": signals.ideal_config(),
    "ekf": signals.ideal_config(estimator="ekf"),
    "ekf-rate": signals.ideal_config(estimator="ekf-rate"),
    "ekf, bandwidth 0": signals.ideal_config(estimator="ekf", bandwidth_hz=0.0),
    "ekf-rate, bandwidth 0": signals.ideal_config(estimator="ekf-rate", bandwidth_hz=0.0),
    "nls, 1 cycle": signals.ideal_config(cycles=1),
}


@dataclasses.dataclass
class Tally:
    """What one estimator showed after its first second."""

    rows: int = 0
    unresolved: int = 0
    worst_m: float = 0.0
    last_errors_in_sigma: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))

    def add(self, rows: np.ndarray, length_m: float) -> None:
        """Count in more rows."""
        rows = rows[rows["time_s"] > 1.0]
        self.rows += len(rows)
        self.unresolved += np.count_nonzero(rows["status"] != Status.RESOLVED)
        shown = signals.resolved(rows)
        errors_m = shown["length_m"] - length_m
        self.worst_m = np.abs(errors_m).max(initial=self.worst_m)
        in_sigma = np.append(self.last_errors_in_sigma, errors_m / shown["sigma_length_m"])
        self.last_errors_in_sigma = in_sigma[-2000:]


def main() -> None:
    """Print the table."""
    bench = Bench()
    source, block = SimulatedSource(bench), np.empty((1, 2**15))
    runs = {name: (Readout(config), Tally()) for name, config in CONFIGS.items()}
    left = SAMPLES
    while left:
        count = source.read_into(block[:, :left]).samples
        left -= count
        for readout, tally in runs.values():
            tally.add(readout.feed(block[:, :count]), bench.length_m)
    print_table(
        ["", "Rows", "Not resolved", "Worst error", "rms of error/σ, last 2,000 rows"],
        (
            [
                name,
                tally.rows,
                tally.unresolved,
                f"{1e9 * tally.worst_m:.3f} nm",
                f"{np.sqrt(np.mean(tally.last_errors_in_sigma**2)):.2f}",
            ]
            for name, (_, tally) in runs.items()
        ),
    )


if __name__ == "__main__":
    main()
