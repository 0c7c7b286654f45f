"""How large the slow terms may be, as precision matrices over all the values.

Terms can stand in for each other and for a change of m, so with no priors m would be open even on
a clean bench. These rest on one assumption: independent faults do not cancel each other's traces.
"""

import cmath

import numpy as np

from dsp.arrays import Floats
from estimators.selfcal.slow.fit import Linearised
from estimators.selfcal.slow.model import BenchModel
from estimators.selfcal.slow.terms import GHOST_DEPTHS, GHOSTS, PLAIN, VALUES, Term, widest_priors

_OWN_SIZES = 2.0
_BALANCED_CHI2 = 9.0


def priors_from_departure(ideal: Linearised, model: BenchModel) -> Floats:
    """No term is larger than the whole departure from the ideal signal would make it alone."""
    problem, visible = ideal.problem, ideal.visible
    for ghost in GHOSTS:  # a beat shows about a tenth as much as a tone of its size
        visible[ghost.places] = 0.05 * problem.samples.sum() * np.mean(problem.harmonic_weights**2)
    precisions = widest_priors(model.m, model.values) ** -2.0 + visible / (problem.departure + 1.0)
    precisions[GHOST_DEPTHS] = 0.0
    return np.diag(precisions)


def priors_from_fit(fit: Linearised) -> Floats:
    """What was found to be small stays small, and cannot stand in for a large fault."""
    precisions, values = fit.precisions.copy(), fit.model.values
    covariance = np.zeros((VALUES, VALUES))
    covariance[np.ix_(fit.model.places, fit.model.places)] = fit.covariance
    squares = values**2 + np.diag(covariance)
    for term in (each for each in PLAIN if each in fit.model.active):
        precisions[term.places, term.places] += 1.0 / (_OWN_SIZES**2 * squares[term.places].sum())
    for ghost in fit.model.ghosts:
        smaller_beat_2 = min(squares[ghost.places[:2]].sum(), squares[ghost.places[2:4]].sum())
        for mismatch in _mismatches(fit.model, ghost, covariance):
            size_2, variance = (mismatch @ values) ** 2, mismatch @ covariance @ mismatch
            width_2 = _OWN_SIZES**2 * (size_2 + variance)
            if size_2 < _BALANCED_CHI2 * variance:  # one beat may be all but hidden in the signal
                width_2 = min(width_2, smaller_beat_2)
            precisions += np.outer(mismatch, mismatch) / width_2
    return precisions


def _mismatches(model: BenchModel, ghost: Term, covariance: Floats) -> Floats:
    """Two rows that give how far a ghost's beats are from those of three balanced beams.

    Those are of one size, and their phases add up to Φ, or to Φ + π if the signal is inverted.
    """
    still, moving, at = model.pair(ghost), model.pair(ghost, 2), ghost.places
    sign = 1.0 if (still * moving).real >= 0.0 else -1.0
    still_is_surer = covariance[at[0], at[0]] < covariance[at[2], at[2]]
    turn = cmath.exp(1j * cmath.phase(still if still_is_surer else moving.conjugate()))
    by_value = turn * np.array([-sign, 1j * sign, 1.0, 1j])  # of (moving ∓ conj(still)) × turn
    rows = np.zeros((2, VALUES))
    rows[:, at[:4]] = by_value.real, by_value.imag
    return rows
