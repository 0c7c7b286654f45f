"""What would happen if one more term were fitted: each plain term, and a ghost at any depth.

This finds the terms that the model lacks, and bounds the bias of those too faint to be found.
"""

import functools
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats
from dsp.bessel import bessel_orders
from dsp.compiled.jit import kernel
from estimators.selfcal.slow.fit import NEAREST_DEPTH, Linearised
from estimators.selfcal.slow.model import DEEPEST_GHOST_IN_M
from estimators.selfcal.slow.terms import GHOSTS, PLAIN, widest_priors

_DEPTH_STEP = 0.5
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
        self._fit, problem = fit, fit.problem
        self.depths, beats = _beats(fit.model.m, problem.harmonics)
        # A beat is a sum over harmonics that are in phase with the ideal signal's, each times
        # 1, cos Φ or sin Φ. So the data are projected on those once, and not on every beat.
        gains = fit.model.response[1 : problem.harmonics + 1] * problem.harmonic_weights
        turning = np.stack(
            [np.ones(problem.samples.size), np.cos(problem.phases_rad), np.sin(problem.phases_rad)]
        )
        turning *= np.sqrt(problem.samples)

        def in_phase(vectors: Floats) -> Floats:
            phasors = np.ascontiguousarray(vectors).view(np.complex128)
            return np.asarray(
                (phasors.reshape(-1, problem.samples.size, gains.size) * gains.conj()).real
            )

        others = turning @ in_phase(np.vstack([fit.slopes[fit.model.places], fit.residual]))
        local = np.einsum("tb,lbn->bltn", turning, in_phase(fit.local_basis.swapaxes(0, 1)))
        flat = beats.reshape(self.depths.size, 4, -1)
        by_others = flat @ others.reshape(len(others), -1).T
        by_local = flat @ local.reshape(-1, flat.shape[2]).T
        weighted = (turning @ turning.T) @ beats * np.abs(gains) ** 2
        self._columns = Columns(
            flat @ weighted.reshape(flat.shape).swapaxes(1, 2) - by_local @ by_local.swapaxes(1, 2),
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


@functools.lru_cache(maxsize=8)
def _beats(m: float, harmonics: int) -> tuple[Floats, Floats]:
    """The depths, and [depth, amplitude, 1 cos Φ or sin Φ, harmonic]."""
    reach = max(min(DEEPEST_GHOST_IN_M * m, harmonics - 1.0) - m, 0.0)
    steps = np.arange(NEAREST_DEPTH, m + 2.0, _DEPTH_STEP)
    below_middle = np.concatenate(
        [-steps[steps < reach][::-1], steps[steps <= max(m / 2, NEAREST_DEPTH)]]
    )
    depths = np.concatenate([below_middle, m - below_middle[::-1]])
    bessel = np.zeros((depths.size, harmonics + 1))
    _bessel_rows(np.abs(depths), bessel)
    orders = np.arange(1, harmonics + 1)
    waves = 2.0 * bessel[:, 1:] * (1j * np.sign(depths)[:, np.newaxis]) ** orders
    even, odd = waves.real, waves.imag
    beats = np.zeros((depths.size, 4, 3, harmonics))
    beats[:, 0, 0], beats[:, 1, 0] = even, -odd
    # The grid is symmetric about m/2, so the other beat's depth is that of the mirrored place.
    beats[:, 2, 1], beats[:, 2, 2] = even[::-1], -odd[::-1]
    beats[:, 3, 1], beats[:, 3, 2] = -odd[::-1], -even[::-1]
    return depths, beats


@kernel
def _bessel_rows(arguments: Floats, rows: Floats) -> None:
    for k in range(arguments.size):
        bessel_orders(arguments[k], rows[k])
