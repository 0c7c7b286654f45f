"""Any number of cycles, summed into the mean harmonics at each of a few values of Φ."""

from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Floats
from estimators.selfcal.slow.model import Complexes

PHASE_BINS = 8
_NOISE_SIGMAS = 3.0
_FLOOR = 1e-7  # the errors of the tracker's table repeat, so no averaging takes a harmonic below


@dataclass(frozen=True)
class Summary:
    """Sums over samples, in units of C, so that summaries add and fade.

    It holds what the present model leaves, not the signal. The errors of binning then shrink
    with the residual, and vanish as the model converges.
    """

    samples: Floats  # [bin]
    phasors: Complexes  # [bin], of exp(iΦ)
    residuals: Complexes  # [bin, harmonic]
    noise: float  # of the variance between the harmonics
    speed_rad: float  # of how far Φ moved in a cell
    changes: Floats  # [harmonic], the residual's change from block to block, over what noise gives
    change_count: float

    def faded(self, keep: float) -> "Summary":
        """With less weight."""
        return Summary(**{name: keep * value for name, value in vars(self).items()})

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(**{name: value + vars(other)[name] for name, value in vars(self).items()})

    @property
    def total(self) -> float:
        """The number of samples."""
        return float(self.samples.sum())

    @property
    def filled(self) -> np.ndarray:
        """Which bins count. One that has all but faded away does not."""
        return self.samples > 1e-4 * self.total

    @property
    def phases_rad(self) -> Floats:
        """The mean Φ of each filled bin."""
        return np.asarray(np.angle(self.phasors[self.filled]))

    @property
    def mean_residuals(self) -> Complexes:
        """Of the filled bins."""
        return np.asarray(self.residuals[self.filled] / self.samples[self.filled, np.newaxis])

    def with_residuals(self, means: Complexes) -> "Summary":
        """The same data against another model."""
        residuals = np.zeros_like(self.residuals)
        residuals[self.filled] = means * self.samples[self.filled, np.newaxis]
        return replace(self, residuals=residuals)

    @property
    def harmonic_weights(self) -> Floats:
        """One over the noise of each harmonic's parts, for one sample, with its colour."""
        count = max(self.change_count, 1.0)
        colour = np.maximum(self.changes / (count + _NOISE_SIGMAS * np.sqrt(1.5 * count)), 1.0)
        return np.asarray(
            1.0 / np.sqrt(2.0 * self.noise / self.total * colour + self.total * _FLOOR**2)
        )
