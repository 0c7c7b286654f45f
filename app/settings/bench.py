"""The settings of the simulated bench."""

from typing import Literal

from app.settings.declaration import Section, setting
from drivers.simulated import Bench


class BenchSettings(Section):
    """The simulated bench. Its rate, modulation and wavelength come from the sections above."""

    length_m: float = setting(
        Bench.length_m, "Path difference between the arms.", "m", gt=0, le=1e4
    )
    channel_step_m: float = setting(
        Bench.channel_step_m, "Extra path difference of each further channel.", "m", ge=0, le=1e3
    )
    velocity_m_s: float = setting(
        Bench.velocity_m_s,
        "Rate of change of the path difference during the move.",
        "m/s",
        ge=-10,
        le=10,
    )
    move_start_s: float = setting(Bench.move_start_s, "When the move starts.", "s", ge=0)
    move_duration_s: float | None = setting(
        None, "How long the move lasts. Unset, it never ends.", "s", 1.0, ge=0
    )
    vibration_m: float = setting(
        Bench.vibration_m, "Peak vibration of the path difference.", "m", ge=0, le=1
    )
    vibration_hz: float = setting(
        Bench.vibration_hz, "Frequency of the vibration.", "Hz", gt=0, le=1e9
    )
    delta_f_error_ppm: float = setting(
        0.0, "How far the true Δf lies above the stated one.", "ppm", ge=-1e5, le=1e5
    )
    psi_error_rad: float = setting(
        0.0, "How far the true ψ lies above the stated one.", "rad", ge=-10, le=10
    )
    amplitude_v: float = setting(Bench.amplitude_v, "C, the fringe amplitude.", "V", ge=0, le=1e6)
    offset_v: float = setting(Bench.offset_v, "A, the mean level.", "V", ge=-1e6, le=1e6)
    snr_db: float = setting(Bench.snr_db, "C over the rms detector noise.", "dB", ge=-100, le=300)
    adc_bits: int = setting(Bench.adc_bits, "Resolution of the converter.", ge=4, le=32)
    seed: int = setting(Bench.seed, "Seed of the noise.", ge=0)
    paced: bool = setting(True, "Run at the pace of the clock, and not as fast as possible.")
    daq: Literal["multiplexed", "simultaneous", "dsa"] = setting(
        "multiplexed", "Simulated hardware: a USB-6363, a PXIe-6368 or a PXI-4461."
    )
    generator: Literal["keysight", "rigol", "siglent", "tektronix"] = setting(
        "keysight", "Simulated hardware: the generator."
    )
    laser: Literal["thorlabs", "srs"] = setting(
        "thorlabs", "Simulated hardware: the laser controller."
    )
    wavemeter: Literal["keysight", "bristol"] | None = setting(
        None,
        "Simulated hardware: the wavemeter. Unset, there is one only if the settings name one.",
        "",
        "bristol",
    )
    emission: bool = setting(True, "Simulated hardware: the laser is found switched on.")
    clock_offset_ppm: float = setting(
        20.0,
        "Simulated hardware: the generator's clock against the DAQ's, unless they share one.",
        "ppm",
        ge=-1e3,
        le=1e3,
    )
