"""The physics of the simulated bench."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats
from dsp.phase import SPEED_OF_LIGHT_M_S, TWO_PI, phases_from, ticks_per_sample


class Truth(NamedTuple):
    """What a perfect readout would give, each as [channel, instant]."""

    m: Floats
    phi_rad: Floats
    psi_rad: Floats
    fringe_order: Floats
    length_m: Floats


@dataclass(frozen=True, kw_only=True)
class Bench:
    """An interferometer and its converter. The defaults are the paper's design point."""

    fs_hz: float = 200e3
    fm_hz: float = 1e3
    wavelength_m: float = 1064e-9
    delta_f_hz: float = 15.32e9
    psi_rad: float = 0.0
    channels: int = 1
    length_m: float = 0.05
    channel_step_m: float = 1e-4
    """Each channel's path difference is this much longer than the one before."""
    velocity_m_s: float = 0.0
    move_start_s: float = 0.0
    move_duration_s: float | None = None
    vibration_m: float = 0.0
    vibration_hz: float = 17.0
    amplitude_v: float = 1.0
    offset_v: float = 1.5
    snr_db: float = 60.0
    range_v: float = 5.0
    adc_bits: int = 16
    seed: int = 0

    @property
    def volts_per_code(self) -> float:
        """The converter's step."""
        return math.ldexp(self.range_v, 1 - self.adc_bits)

    @property
    def rails_v(self) -> tuple[float, float]:
        """The converter's lowest and highest output."""
        return -self.range_v, self.range_v - self.volts_per_code

    def lengths_m(self, times_s: Floats) -> Floats:
        """The path difference, as [channel, instant], with one instant if nothing moves."""
        lengths = self.length_m + self.channel_step_m * np.arange(self.channels)[:, np.newaxis]
        if self.velocity_m_s:
            moving_s = np.clip(times_s - self.move_start_s, 0.0, self.move_duration_s)
            lengths = lengths + self.velocity_m_s * moving_s
        if self.vibration_m:
            lengths = lengths + self.vibration_m * np.sin(TWO_PI * self.vibration_hz * times_s)
        return np.asarray(lengths, dtype=np.float64)

    def truth(self, times_s: Floats) -> Truth:
        """The true values at these instants, in the conventions of the results."""
        lengths = np.broadcast_to(self.lengths_m(times_s), (self.channels, times_s.size))
        depths, lags = self._modulation(lengths)
        orders, fractions = np.divmod(lengths / self.wavelength_m, 1.0)
        return Truth(depths, TWO_PI * fractions, self.psi_rad - lags, orders, lengths)

    def photodiode_v(self, first_sample: int, count: int) -> Floats:
        """The noiseless signal, as [channel, sample]."""
        lengths = self.lengths_m(np.arange(first_sample, first_sample + count) / self.fs_hz)
        depths, lags = self._modulation(lengths)
        drive = phases_from(ticks_per_sample(self.fm_hz, self.fs_hz), first_sample, count)
        carrier = TWO_PI * (lengths / self.wavelength_m % 1.0)
        fringes = np.cos(carrier + depths * np.cos(drive + (self.psi_rad - lags)))
        return np.asarray(self.offset_v + self.amplitude_v * fringes)

    def _modulation(self, lengths_m: Floats) -> tuple[Floats, Floats]:
        """Depth and lag of the laser's phase less its own phase a delay τ earlier.

        (Δf/f_m)(sin θ − sin(θ − ωτ)) = 2 (Δf/f_m) sin(ωτ/2) cos(θ − ωτ/2) exactly, and the second
        form does not subtract two nearly equal numbers.
        """
        lags = math.pi * self.fm_hz / SPEED_OF_LIGHT_M_S * lengths_m
        return 2.0 * self.delta_f_hz / self.fm_hz * np.sin(lags), lags
