"""Test signals in plain numpy, straight from the equations. They share no code with the product."""

import numpy as np

from estimators import Calibration, ReadoutConfig, Status

C_M_S = 299_792_458.0
FS_HZ, FM_HZ = 200e3, 1e3
WAVELENGTH_M, DELTA_F_HZ, LENGTH_M = 1064e-9, 15.32e9, 0.05
PSI_RAD = 0.3
ESTIMATORS = ("nls", "ekf", "ekf-rate")


def times(seconds, fs_hz=FS_HZ):
    return np.arange(round(seconds * fs_hz)) / fs_hz


def noise(count, snr_db, seed):
    return 10 ** (-snr_db / 20) * np.random.default_rng(seed).standard_normal(count)


def ideal(t, m, phi, psi=PSI_RAD, fm_hz=FM_HZ, snr_db=np.inf, seed=0):
    """A signal with C = 1 V on an offset of 1.5 V."""
    return 1.5 + np.cos(phi + m * np.cos(2 * np.pi * fm_hz * t + psi)) + noise(t.size, snr_db, seed)


def depth(length_m, delta_f_hz=DELTA_F_HZ):
    return 2 * np.pi * delta_f_hz * length_m / C_M_S


def phase(length_m):
    return 2 * np.pi * length_m / WAVELENGTH_M


def bench(t, length_m=LENGTH_M, delta_f_hz=DELTA_F_HZ, snr_db=60, **options):
    """The signal of a path difference, which may vary with time."""
    return ideal(t, depth(length_m, delta_f_hz), phase(length_m), snr_db=snr_db, **options)


def calibration(**changes):
    known = {
        "wavelength_m": WAVELENGTH_M,
        "delta_f_hz": DELTA_F_HZ,
        "delta_f_ppm": 2,
        "psi_rad": 0.0,
    }
    return Calibration(**known | changes)


def config(**changes):
    return ReadoutConfig(**{"fs_hz": FS_HZ, "fm_hz": FM_HZ, "calibration": calibration()} | changes)


def ideal_config(**changes):
    return config(model="ideal", **changes)


def angle_error(measured, true):
    return np.angle(np.exp(1j * (measured - true)))


def resolved(rows):
    return rows[rows["status"] == Status.RESOLVED]


def length_errors(rows, t, length_m):
    """The error of each resolved row."""
    rows = resolved(rows)
    return rows["length_m"] - np.interp(rows["time_s"], t, np.broadcast_to(length_m, t.shape))
