"""The seeded Monte Carlo trials at full size. The tests run smaller samples of the same ones."""

import numpy as np

from benchmarks.common import print_table
from estimators import estimate
from tests import signals, trials

COLD_STARTS = 1000
CLEAN_DRAWS = 200
FAULT_DRAWS = 200


def precision_row(estimator: str, snr_db: int) -> list[object]:
    """Scatter over the bound, and σ over the scatter."""
    ratios = np.concatenate(trials.scatter_against_bound(estimator, snr_db))
    return [estimator, snr_db, *(f"{ratio:.3f}" for ratio in ratios)]


def clean_bench_row(estimator: str) -> list[object]:
    """Time to resolve and error, near 5 cm at 60 dB, with Δf anywhere within its 2 ppm."""
    rng, t = np.random.default_rng(0), signals.times(1.5)
    times_s, worst_m = [], 0.0
    for _ in range(CLEAN_DRAWS):
        length_m = rng.uniform(0.048, 0.052)
        delta_f_hz = signals.DELTA_F_HZ * (1 + rng.uniform(-2e-6, 2e-6))
        signal = signals.bench(t, length_m, delta_f_hz, psi=rng.uniform(-1.5, 1.5), seed=rng)
        rows = estimate(signal, signals.ideal_config(estimator=estimator))
        times_s.append(signals.resolved(rows)["time_s"].min(initial=np.inf))
        worst_m = np.abs(signals.length_errors(rows, t, length_m)).max(initial=worst_m)
    return [
        estimator,
        f"{np.median(times_s):.2f} s",
        f"{max(times_s):.2f} s",
        f"{1e9 * worst_m:.3f} nm",
    ]


def depth_row(m: float) -> list[object]:
    """Median time to resolve a clean 5 cm bench at 60 dB, with Δf set for this m."""
    delta_f_hz, t = m / signals.depth(signals.LENGTH_M, 1.0), signals.times(1 + 3e5 / m**5)
    config = signals.ideal_config(calibration=signals.calibration(delta_f_hz=delta_f_hz))
    traces = (signals.bench(t, delta_f_hz=delta_f_hz, seed=seed) for seed in range(9))
    times_s = [signals.resolved(estimate(v, config))["time_s"].min(initial=np.inf) for v in traces]
    return [m, f"{np.median(times_s):.2g} s"]


def fault_row(fault: str) -> list[object]:
    """For each estimator: draws that showed a length, and rows that showed a wrong one."""
    cells: list[object] = [fault]
    for estimator in signals.ESTIMATORS:
        shown, wrong = np.transpose(
            [trials.faulty_bench(fault, estimator, s) for s in range(FAULT_DRAWS)]
        )
        cells.append(f"{np.count_nonzero(shown)}, {wrong.sum()}")
    return cells


def main() -> None:
    """Print the tables."""
    print_table(
        ["", "SNR (dB)", "m scatter/bound", "φ scatter/bound", "m σ/scatter", "φ σ/scatter"],
        (precision_row(name, snr_db) for name in ("nls", "ekf") for snr_db in (40, 60, 80, 100)),
    )
    print_table(
        ["Cold start", f"Right, of {COLD_STARTS}"],
        (
            [label, COLD_STARTS - len(trials.cold_start_failures(COLD_STARTS, given))]
            for label, given in (("f_m given", True), ("f_m found", False))
        ),
    )
    print_table(
        ["Clean bench", "Median time to resolve", "Longest", "Worst error of any row"],
        map(clean_bench_row, signals.ESTIMATORS),
    )
    print_table(["m", "Median time to resolve"], map(depth_row, (6, 8, 12, 16, 30)))
    print_table(["Fault", *signals.ESTIMATORS], map(fault_row, trials.FAULTS))


if __name__ == "__main__":
    main()
