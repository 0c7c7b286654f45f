"""What would happen if one more term were fitted: each plain term, and a ghost at any depth.

This finds the terms that the model lacks, and bounds the bias of those too faint to be found.
"""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats
from estimators.selfcal.slow.fit import NEAREST_DEPTH, Linearised
from estimators.selfcal.slow.model import DEEPEST_GHOST_IN_M, to_harmonics
from estimators.selfcal.slow.terms import GHOSTS, PLAIN, widest_priors

_DEPTH_STEP, _MOST_STEPS = 0.75, 60
_UNSEEN_CHI2 = 25.0  # a fault that leaves this little may have passed for noise
# Three beams give two beats of one size, whose phases add up to Φ, or to Φ + π if inverted.
_TIES = np.array([[[1, 0, sign, 0], [0, 1, 0, -sign]] for sign in (1.0, -1.0)])


class Columns(NamedTuple):
    """Sums over the data for some candidates, each with the same number of values."""

    normal: Floats  # [candidate, value, value]
    by_active: Floats  # [candidate, value, active value]
    projection: Floats  # [candidate, value], on the residual
    pulls: Floats  # [candidate, value], on the mean m
    widest: Floats  # [candidate, value]


class Suspects(NamedTuple):
    """For each candidate, were it fitted along with the active terms."""

    values: Floats
    covariance: Floats
    gain: Floats
    """The χ² that it would explain."""
    shift_m: Floats
    sigma_m: Floats
    """What it would add, in quadrature, to σ of the mean m."""
    log_odds: Floats
    """Of the data with it against without."""


def weigh(fit: Linearised, columns: Columns) -> Suspects:
    """Solve each candidate's linear problem."""
    size, pulls = columns.pulls.shape[1], fit.pulls[fit.model.places]
    visible = np.diagonal(columns.normal, axis1=1, axis2=2)
    precisions = np.abs(visible) / (fit.problem.departure + _UNSEEN_CHI2) + columns.widest**-2.0
    precisions += 1e-11 * np.abs(visible)  # above the rounding of the difference below
    leaning = columns.by_active @ fit.covariance
    normal = columns.normal - leaning @ columns.by_active.swapaxes(1, 2)
    normal += precisions[:, :, np.newaxis] * np.eye(size)
    covariance = np.asarray(np.linalg.inv(normal), np.float64)
    projection = columns.projection - leaning @ fit.gradient
    values = np.einsum("cab,cb->ca", covariance, projection)
    own_pulls = columns.pulls - leaning @ pulls
    gain = np.einsum("ca,ca->c", values, projection)
    narrowing = np.linalg.slogdet(normal)[1] - np.log(precisions).sum(axis=1)
    return Suspects(
        values,
        covariance,
        gain,
        shift_m=-np.einsum("ca,ca->c", own_pulls, values),
        sigma_m=np.sqrt(np.abs(np.einsum("ca,cab,cb->c", own_pulls, covariance, own_pulls))),
        log_odds=0.5 * (gain - narrowing),
    )


def plain_suspects(fit: Linearised) -> Suspects:
    """One for each of `PLAIN`. A term of one value is padded with one that does nothing."""
    places = np.array([[term.places[0], term.places[-1]] for term in PLAIN])
    real = np.array([[1.0, len(term.places) - 1.0] for term in PLAIN])
    slopes = fit.slopes[places] * real[:, :, np.newaxis]
    columns = Columns(
        slopes @ slopes.swapaxes(1, 2),
        slopes @ fit.slopes[fit.model.places].T,
        slopes @ fit.residual,
        fit.pulls[places] * real,
        widest_priors(fit.model.m, fit.model.values)[places],
    )
    return weigh(fit, columns)


class GhostScan:
    """A further ghost, at each depth of a grid."""

    def __init__(self, fit: Linearised) -> None:
        self._fit, self.depths = fit, _depths(fit.model.m, fit.problem.harmonics)
        if "ghosts" not in fit.shared:
            fit.shared["ghosts"] = self._sum_up()
        self._columns: Columns = fit.shared["ghosts"]

    def _sum_up(self) -> Columns:
        fit, problem = self._fit, self._fit.problem
        # Each beat is one vector times 1, cos Φ or sin Φ. So the data are projected on those three
        # once, and no beat is written out for every bin.
        beats = _beats(fit, self.depths)
        phases_rad, bins = problem.phases_rad, problem.samples.size
        turning = np.sqrt(problem.samples) * [np.ones(bins), np.cos(phases_rad), np.sin(phases_rad)]
        others = np.vstack([fit.slopes[fit.model.places], fit.residual])
        others = (turning @ others.reshape(len(others), bins, -1)).reshape(len(others), -1)
        local = turning.T[:, np.newaxis, :, np.newaxis] * fit.local_basis[:, :, np.newaxis]
        flat = beats.reshape(4 * self.depths.size, -1)
        by_others = (flat @ others.T).reshape(self.depths.size, 4, -1)
        by_local = (flat @ local.reshape(-1, flat.shape[1]).T).reshape(self.depths.size, 4, -1)
        weighted = (turning @ turning.T) @ beats
        joined = beats.reshape(self.depths.size, 4, -1)
        return Columns(
            joined @ weighted.reshape(joined.shape).swapaxes(1, 2)
            - by_local @ by_local.swapaxes(1, 2),
            by_others[:, :, :-1],
            by_others[:, :, -1],
            by_local @ fit.mean_m_from_basis.ravel(),
            np.full((self.depths.size, 4), GHOSTS[0].largest),
        )

    def free(self) -> Suspects:
        """With beats of any size and phase, as a ghost is fitted."""
        return weigh(self._fit, self._columns)

    @property
    def tied_distances(self) -> Floats:
        """How far each of `tied` is from the nearer arm, in depth."""
        return np.tile(np.minimum(abs(self.depths), abs(self._fit.model.m - self.depths)), 2)

    def tied(self) -> Suspects:
        """With the beats of a balanced interferometer, of either polarity."""
        normal, by_active, projection, pulls, widest = self._columns
        each_sign = [
            (
                tie @ normal @ tie.T,
                tie @ by_active,
                projection @ tie.T,
                pulls @ tie.T,
                widest[:, :2],
            )
            for tie in _TIES
        ]
        return weigh(self._fit, Columns(*map(np.concatenate, zip(*each_sign, strict=True))))


def _depths(m: float, harmonics: int) -> Floats:
    """Symmetric about m/2, and finer near the arms."""
    beyond = max(min(DEEPEST_GHOST_IN_M * m, harmonics - 1.0) - m, 0.0)
    near = np.arange(NEAREST_DEPTH, 2.0, 0.25)
    steps = np.append(near, np.arange(2.0, m + 2.0, max(_DEPTH_STEP, m / _MOST_STEPS)))
    below_middle = np.append(
        -steps[steps < beyond][::-1], steps[steps <= max(m / 2, NEAREST_DEPTH)]
    )
    return np.append(below_middle, m - below_middle[::-1])


def _beats(fit: Linearised, depths: Floats) -> Floats:
    """[depth, value, 1 cos Φ or sin Φ, part of a harmonic], in units of one sample's noise.

    They carry the bench's own distortion. Near an arm, other terms can mimic all but a thousandth
    of a ghost, and an ideal beat would seem far easier to tell apart than the true one is.
    """
    model, used = fit.model, slice(1, fit.problem.harmonics + 1)
    below_middle = np.exp(1j * np.outer(depths[: depths.size // 2], model.waveform))
    waves = np.vstack(
        [below_middle, np.exp(1j * model.m * model.waveform) * below_middle[::-1].conj()]
    )
    harmonics = to_harmonics(np.stack([waves.real, waves.imag]) * model.light)[..., used]
    cosines, sines = (harmonics * (model.response[used] * fit.problem.harmonic_weights)).view(
        np.float64
    )
    beats = np.zeros((depths.size, 4, 3, cosines.shape[1]))
    beats[:, 0, 0], beats[:, 1, 0] = cosines, -sines
    # The other beat's depth is that of the mirrored place.
    beats[:, 2, 1], beats[:, 2, 2] = cosines[::-1], -sines[::-1]
    beats[:, 3, 1], beats[:, 3, 2] = -sines[::-1], -cosines[::-1]
    return beats
