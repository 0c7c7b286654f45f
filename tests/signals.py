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


def rough(t, length_m, seed, delta_f_hz=DELTA_F_HZ, clock_ppm=20, ghost_rad_s=0.0, snr_db=60):
    """The rough bench's light and detector, for a path difference that may vary with time."""
    rng = np.random.default_rng(seed)
    second, third, on_c, on_a, ghost_phase = rng.uniform(0, 2 * np.pi, 5)
    pad = 400  # takes the filter's wrap-around
    length_m = np.pad(np.broadcast_to(length_m, t.shape), pad, mode="edge")
    delta_f_hz = np.pad(np.broadcast_to(delta_f_hz, t.shape), pad, mode="edge")
    padded = t[0] + (np.arange(length_m.size) - pad) * (t[1] - t[0])
    theta = 2 * np.pi * FM_HZ * (1 + 1e-6 * clock_ppm) * padded + PSI_RAD
    wave = np.cos(theta) + 1e-3 * np.cos(2 * theta + second) + 3e-4 * np.cos(3 * theta + third)
    main = phase(length_m) + depth(length_m, delta_f_hz) * wave
    ghost_depth = depth(rng.uniform(0.28, 0.4) * length_m[0], delta_f_hz)
    ghost = ghost_phase + ghost_rad_s * padded + ghost_depth * wave
    beats = np.cos(main) + 0.005 * (np.cos(ghost) + np.cos(main - ghost))
    light = 1.5 * (1 + 0.01 * np.cos(theta + on_a)) + (1 + 0.01 * np.cos(theta + on_c)) * beats
    taper = np.clip(
        np.minimum(np.arange(light.size), np.arange(light.size)[::-1]) / (pad / 2), 0, 1
    )
    response = 1 / (1 + 1j * np.fft.rfftfreq(light.size, t[1] - t[0]) / 200e3)
    volts = np.fft.irfft(np.fft.rfft(light * np.sin(np.pi / 2 * taper) ** 2) * response, light.size)
    return volts[pad:-pad] + noise(t.size, snr_db, rng)


def drifting(t, length_m=LENGTH_M):
    """The rough bench's motion."""
    return length_m + 2e-6 * t + 20e-9 * np.sin(2 * np.pi * 17 * t)
