"""Any number of cycles, summed into the mean harmonics at each of a few values of Φ."""

from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Floats
from dsp.compiled.jit import kernel
from estimators.selfcal.slow.model import Complexes

PHASE_BINS = 64
"""Cycles are first sorted this finely, as even a vibration shows which beats follow Φ."""

_MOST_BINS = 8
_SAME_PHASE_RAD = 0.01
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

    def joined(self, other: "Summary") -> "Summary":
        """The cycles of both."""
        return Summary(
            np.concatenate([self.samples, other.samples]),
            np.concatenate([self.phasors, other.phasors]),
            np.concatenate([self.residuals, other.residuals]),
            self.noise + other.noise,
            self.speed_rad + other.speed_rad,
            self.changes + other.changes,
            self.change_count + other.change_count,
        ).merged()

    def merged(self) -> "Summary":
        """In a few bins, which keep as much of the spread of Φ as they can."""
        order = np.argsort(self.phases_rad, kind="stable")
        samples, phasors = self.samples[order], self.phasors[order]
        starts = np.ones(order.size, np.bool_)
        _mark_groups(samples.copy(), np.angle(phasors), starts)
        at = np.flatnonzero(starts)
        return replace(
            self,
            samples=np.add.reduceat(samples, at),
            phasors=np.add.reduceat(phasors, at),
            residuals=np.add.reduceat(self.residuals[order], at),
        )

    @property
    def total(self) -> float:
        """The number of samples."""
        return float(self.samples.sum())

    @property
    def phases_rad(self) -> Floats:
        """The mean Φ of each bin."""
        return np.asarray(np.angle(self.phasors))

    @property
    def mean_residuals(self) -> Complexes:
        """Of each bin."""
        return np.asarray(self.residuals / self.samples[:, np.newaxis])

    def with_residuals(self, means: Complexes) -> "Summary":
        """The same data against another model."""
        return replace(self, residuals=means * self.samples[:, np.newaxis])

    @property
    def harmonic_weights(self) -> Floats:
        """One over the noise of each harmonic's parts, for one sample, with its colour."""
        count = max(self.change_count, 1.0)
        colour = np.maximum(self.changes / (count + _NOISE_SIGMAS * np.sqrt(1.5 * count)), 1.0)
        variances = 2.0 * self.noise / self.total * colour + self.total * _FLOOR**2
        return np.asarray(1.0 / np.sqrt(variances))


@kernel
def _mark_groups(weights: Floats, phases_rad: Floats, starts: np.ndarray) -> None:
    """Ward's clustering of sorted phases: clear `starts` where a bin joins the one before."""
    for groups in range(weights.size, 1, -1):
        least, joining, before = np.inf, (0, 0), 0
        for k in range(1, weights.size):
            if starts[k]:
                gap_rad = phases_rad[k] - phases_rad[before]
                loss = gap_rad**2 * weights[k] * weights[before] / (weights[k] + weights[before])
                if loss < least and (groups > _MOST_BINS or gap_rad < _SAME_PHASE_RAD):
                    least, joining = loss, (before, k)
                before = k
        first, second = joining
        if not second:
            return
        weights[first] += weights[second]
        phases_rad[first] += (
            (phases_rad[second] - phases_rad[first]) * weights[second] / weights[first]
        )
        starts[second] = False
