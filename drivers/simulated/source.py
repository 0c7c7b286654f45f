"""The simulated bench as a source: detector noise and the converter."""

import numpy as np

from drivers.simulated.bench import Bench
from drivers.source import Reading, SourceInfo
from dsp.arrays import Floats

_MAX_VALUES_A_READ = 2**15  # keeps the temporaries in the processor's cache


class SimulatedSource:
    """An endless, seeded stream that runs as fast as it is read, whatever the size of the reads."""

    def __init__(self, bench: Bench) -> None:
        self.info = SourceInfo(
            name="SIMULATED",
            channels=bench.channels,
            fs_hz=bench.fs_hz,
            fm_hz=bench.fm_hz,
            rails_v=bench.rails_v,
        )
        self.warnings: list[str] = []
        self._bench = bench
        self._random = np.random.default_rng(bench.seed)
        self._position = 0

    def read_into(self, out: Floats) -> Reading:
        """Fill the start of `out` with the next samples."""
        bench = self._bench
        count = min(out.shape[1], _MAX_VALUES_A_READ // bench.channels)
        noise_v = bench.amplitude_v * 10.0 ** (-bench.snr_db / 20.0)
        volts = bench.photodiode_v(self._position, count)
        volts += noise_v * self._random.standard_normal((count, bench.channels)).T
        quantised = np.rint(volts / bench.volts_per_code) * bench.volts_per_code
        np.clip(quantised, *bench.rails_v, out=out[:, :count])
        self._position += count
        return Reading(count)

    def progress(self) -> None:
        """There is no end."""

    def close(self) -> None:
        """There is nothing to release."""
