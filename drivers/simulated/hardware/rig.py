"""What joins the simulated instruments into one bench: volts in, light through, volts out."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drivers.simulated.bench import Bench
from dsp.arrays import Floats
from dsp.phase import TWO_PI


class Tone(NamedTuple):
    """The fundamental at the laser's input: amplitude × cos(2π f t + phase), from a sync edge."""

    frequency_hz: float
    amplitude_v: float
    phase_rad: float


def fundamental(one_period: Floats) -> complex:
    """The complex amplitude of a waveform's fundamental. The bench models nothing else of it."""
    return complex(2.0 * np.fft.rfft(one_period)[1] / one_period.size)


@dataclass(kw_only=True)
class Rig:
    """The state that the instruments share."""

    bench: Bench
    """Its modulation is ignored, but for ψ, which is the laser's own phase shift."""
    tuning_hz_per_v: float
    load_ohm: float = math.inf
    clock_offset_ppm: float = 0.0
    """Of the generator's own clock against the DAQ's."""
    reference_cabled: bool = True
    tone: Tone | None = None
    sync: bool = False
    generator_locked: bool = False
    emission: bool = True
    modulation_input: bool = True

    def photodiode_v(
        self, tone: Tone | None, first_sample: int, count: int, timing: "Timing"
    ) -> Floats:
        """The noiseless signal of each input, as [channel, sample] from the start of a task."""
        if not self.emission:
            return np.zeros((len(timing.delays_s), count))
        frequency_hz, amplitude_v, phase_rad = (
            tone if tone and self.modulation_input else Tone(1.0, 0.0, 0.0)
        )
        phase_rad += self.bench.psi_rad + (math.pi if self.tuning_hz_per_v < 0 else 0.0)
        rows = []
        for channel, delay_s in enumerate(timing.delays_s):
            # The target's clock runs on from task to task, while the tone's phase starts anew.
            since_start_s = delay_s - timing.start_sample / timing.fs_hz
            bench = dataclasses.replace(
                self.bench,
                fs_hz=timing.fs_hz,
                fm_hz=frequency_hz,
                delta_f_hz=amplitude_v * abs(self.tuning_hz_per_v),
                psi_rad=phase_rad + TWO_PI * (frequency_hz * since_start_s % 1.0),
                channels=1,
                length_m=self.bench.length_m + channel * self.bench.channel_step_m,
            )
            rows.append(bench.photodiode_v(timing.start_sample + first_sample, count)[0])
        return np.array(rows)


class Timing(NamedTuple):
    """When an input task takes its samples."""

    fs_hz: float
    start_sample: int
    delays_s: tuple[float, ...]
