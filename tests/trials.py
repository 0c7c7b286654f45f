"""Seeded Monte Carlo trials. The tests assert on them, and the accuracy benchmark lists them."""

import numpy as np

from estimators import Status, cramer_rao_bound, estimate
from tests import signals

FAULTS = (
    "second harmonic",
    "third harmonic",
    "RAM on C",
    "RAM on A",
    "ghost beam",
    "detector pole",
    "nonlinearity",
    "clipping",
    "hum",
    "drift",
    "vibration",
    "fast step",
    "instant jump",
    "clock offset",
)


def scatter_against_bound(estimator, snr_db, draws=500, seed=0):
    """For m and φ from one cycle: rms error over the bound, and reported σ over rms error."""
    rng, t, m = np.random.default_rng([seed, snr_db]), signals.times(1e-3), 16.05
    config = signals.ideal_config(estimator=estimator, cycles=1, bandwidth_hz=0.0)
    errors, bounds, reported = [], [], []
    for phi, psi in zip(
        rng.uniform(0, 2 * np.pi, draws), rng.uniform(-1.5, 1.5, draws), strict=True
    ):
        (row,) = estimate(signals.ideal(t, m, phi, psi, snr_db=snr_db, seed=rng), config)
        bound = cramer_rao_bound(m, phi, snr_db, t.size)
        errors.append([row["m"] - m, signals.angle_error(row["phi_rad"], phi)])
        bounds.append([bound.m, bound.phi_rad])
        reported.append([row["sigma_m"], row["sigma_phi_rad"]])
    scatter, bound, sigma = (
        np.sqrt(np.mean(np.square(x), axis=0)) for x in (errors, bounds, reported)
    )
    return scatter / bound, sigma / scatter


def cold_start_failures(draws, fm_given, seed=0):
    """The draws whose only row, from 20 cycles, is not within 6 σ of the truth.

    Half have the lowest SNR, and a quarter a φ at which every other harmonic vanishes.
    """
    rng, failures = np.random.default_rng(seed), []
    for draw in range(draws):
        m, psi = rng.uniform(2, 60), rng.uniform(-np.pi, np.pi)
        phi = rng.uniform(0, 2 * np.pi) if draw % 4 else rng.integers(4) * np.pi / 2
        snr_db = 20 if rng.random() < 0.5 else rng.uniform(20, 100)
        fm_hz = 1e3 if rng.random() < 0.5 else rng.uniform(700, 1200)
        t = np.arange(round(20 * signals.FS_HZ / fm_hz) + 1) / signals.FS_HZ
        known = signals.calibration(psi_rad=psi + rng.uniform(-1.4, 1.4))
        config = signals.ideal_config(fm_hz=fm_hz if fm_given else None, calibration=known)
        rows = estimate(signals.ideal(t, m, phi, psi, fm_hz, snr_db, rng), config)
        bound = cramer_rao_bound(m, phi, snr_db, t.size)
        if not (
            len(rows) == 1
            and abs(rows["m"][0] - m) < 6 * bound.m
            and abs(signals.angle_error(rows["phi_rad"][0], phi)) < 6 * bound.phi_rad
            # ψ is counted from the first sample, so an f_m from the data doubles its error
            and abs(signals.angle_error(rows["psi_rad"][0], psi)) < 15 * bound.psi_rad
        ):
            failures.append((m, phi, psi, snr_db, fm_hz))
    return failures


def faulty_bench(fault, estimator, seed, seconds=0.6, model="ideal"):
    """One draw with one fault, from harmless to gross. Returns rows resolved, and those wrong.

    Wrong is more than a quarter of a fringe from the truth.
    """
    rng = np.random.default_rng([seed, FAULTS.index(fault)])
    t, size = signals.times(seconds), 10 ** rng.uniform(-3, 0)
    length_m, m = rng.uniform(0.02, 0.08), rng.uniform(3, 30)
    delta_f_hz = m / signals.depth(length_m, 1.0)
    signal, true_m = _faulty_signal(fault, size, t, length_m, delta_f_hz, rng)
    known = signals.calibration(delta_f_hz=delta_f_hz * (1 + rng.uniform(-2e-6, 2e-6)))
    config = signals.config(
        model=model, estimator=estimator, cycles=int(rng.choice([1, 5, 20])), calibration=known
    )
    rows = estimate(signal, config)
    errors = signals.length_errors(rows, t, true_m)
    return np.sum(rows["status"] == Status.RESOLVED), np.sum(
        np.abs(errors) > signals.WAVELENGTH_M / 4
    )


def _faulty_signal(fault, size, t, length_m, delta_f_hz, rng):
    angle = rng.uniform(0, 2 * np.pi)
    since_s = t - rng.uniform(0.5, 0.9) * t[-1]
    moves = {
        "drift": 1e-5 * size * t,
        "vibration": 1e-7 * size * np.sin(2 * np.pi * rng.uniform(2, 120) * t + angle),
        "fast step": 1e-4 * size * np.clip(since_s / 10 ** rng.uniform(-4, -1), 0, 1),
        "instant jump": 1e-4 * size * (since_s > 0),
    }
    length_m = length_m + moves.get(fault, 0.0 * t)
    m, phi = signals.depth(length_m, delta_f_hz), signals.phase(length_m)
    fm_hz = signals.FM_HZ * (1 + 2e-4 * size * (fault == "clock offset"))
    theta = 2 * np.pi * fm_hz * t + rng.uniform(-1.4, 1.4)
    modulation = np.cos(theta)
    if fault in ("second harmonic", "third harmonic"):
        modulation += 1e-3 * size * np.cos((2 + (fault == "third harmonic")) * theta + angle)
    signal = np.cos(phi + m * modulation)
    if fault == "RAM on C":
        signal *= 1 + 1e-2 * size * np.cos(theta + angle)
    elif fault == "RAM on A":
        signal += 1e-2 * size * np.cos(theta + angle)
    elif fault == "ghost beam":
        ghost = angle + rng.uniform(0.2, 0.45) * m * modulation
        signal += 5e-3 * size * (np.cos(ghost) + np.cos(phi + m * modulation - ghost))
    elif fault == "detector pole":
        response = 1 / (1 + 1j * np.fft.rfftfreq(t.size, t[1]) * np.sqrt(size) / 1e5)
        signal = np.fft.irfft(np.fft.rfft(signal) * response, t.size)
    elif fault == "nonlinearity":
        signal += 3e-2 * size * signal**2
    elif fault == "hum":
        signal += 0.1 * size * np.sin(2 * np.pi * rng.choice([50, 60]) * t + angle)
    signal = 1.5 + signal + signals.noise(t.size, rng.uniform(50, 90), rng)
    return (np.minimum(signal, 2.5 - 0.2 * size) if fault == "clipping" else signal), length_m
