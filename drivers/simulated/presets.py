"""The standard hard case, and the choice between it and the clean bench."""

import math
from typing import Any, Literal

import numpy as np

from drivers.simulated.bench import Bench
from drivers.source import InputError

Preset = Literal["clean", "rough"]

MAX_SEVERITY = 5.0

_RANDOM_PHASES = (
    "psi_rad",
    "vibration_phase_rad",
    "harmonic2_phase_rad",
    "harmonic3_phase_rad",
    "extra_harmonic_phase_rad",
    "ram_amplitude_phase_rad",
    "ram_offset_phase_rad",
    "ghost1_phase_rad",
    "ghost2_phase_rad",
    "hum_phase_rad",
)


def rough_bench(seed: int, severity: float = 1.0, **overrides: Any) -> Bench:
    """A draw of the rough bench, with every imperfection scaled by `severity`.

    `overrides` are fields of `Bench`. They are not scaled, and leave the other draws as they are.
    """
    if not 0.0 <= severity <= MAX_SEVERITY:
        raise InputError(f"The severity must be from 0 to {MAX_SEVERITY:g}, not {severity!r}.")
    random = np.random.default_rng([seed, 1])  # not the stream of the white noise
    values: dict[str, Any] = {name: random.uniform(-math.pi, math.pi) for name in _RANDOM_PHASES}
    drift_sign, clock_sign = random.choice([-1.0, 1.0], 2).tolist()
    values |= {
        "seed": seed,
        "length_m": Bench.length_m + random.uniform(-2e-3, 2e-3),
        "harmonic2_ratio": severity * 1e-3,
        "harmonic3_ratio": severity * 3e-4,
        "ram_amplitude_ratio": severity * 0.01,
        "ram_offset_ratio": severity * 0.01,
        "ghost1_ratio": severity * 0.005,
        "ghost1_path_share": random.uniform(0.28, 0.40),
        "detector_pole_hz": 200e3 / severity if severity else 0.0,
        "clock_offset_ppm": severity * 20.0 * clock_sign,
        "velocity_m_s": severity * 2e-6 * drift_sign,
        "vibration_m": severity * 20e-9,
        "frequency_noise_hz_rthz": severity * 100e3,
    }
    return Bench(**values | overrides)
