"""Fit the active slow terms to a summary, with each bin's own C, m, Φ and ψ eliminated."""

import copy
import functools
from dataclasses import replace
from typing import Any

import numpy as np

from dsp.arrays import Floats
from estimators.selfcal.slow.model import LOCAL_C, LOCAL_M, LOCALS, BenchModel, Complexes
from estimators.selfcal.slow.summary import Summary
from estimators.selfcal.slow.terms import GHOST_DEPTHS, VALUES

NEAREST_DEPTH = 0.5
"""How near to an arm's own depth a ghost is looked for."""

MOST_EVALUATIONS = 100
"""After so many, a survey starts no more fits. The next one goes on from there."""

_MAX_STEPS = 12
_CONVERGED_CHI2 = 0.1
_MAX_DEPTH_STEP = 0.7
_DEPTH_PRIOR = 2.0
"""A beat changes its shape within about this much depth, so a wider σ would mean nothing."""


class Problem:
    """The data of a summary, as the signal that was seen."""

    def __init__(self, summary: Summary, model: BenchModel) -> None:
        self.phases_rad, self.harmonics = summary.phases_rad, summary.residuals.shape[1]
        self.samples = summary.samples
        self.evaluations = 0
        """Of the model, which is what a survey's time goes on."""
        self.shares = self.samples / self.samples.sum()
        self.harmonic_weights = summary.harmonic_weights
        self.weights = np.outer(np.sqrt(self.samples), self.harmonic_weights)
        self.dof = self.samples.size * (2 * self.harmonics - LOCALS)
        signal = model.at_phases(self.phases_rad, self.harmonics)[1][:, LOCAL_C]
        self.seen = signal + summary.mean_residuals
        self._m = model.m
        self._ideal_chi2: float | None = None

    def ideal(self) -> "Linearised":
        """With no slow terms. It points back here, so keeping it would leave both as garbage."""
        ideal = Linearised(self, BenchModel(self._m), np.zeros((VALUES, VALUES)))
        self._ideal_chi2 = ideal.chi2
        return ideal

    @property
    def departure(self) -> float:
        """The χ² by which the signal surely differs from the ideal one."""
        chi2 = self.ideal().chi2 if self._ideal_chi2 is None else self._ideal_chi2
        return max(chi2 - self.dof - 3.0 * self.chance_chi2, 0.0)

    @property
    def chance_chi2(self) -> float:
        """One σ of the χ² of noise."""
        return float(np.sqrt(2.0 * self.dof))

    def whiten(self, rows: Complexes) -> Floats:
        """[bin, row, harmonic] as real vectors in units of the noise."""
        return np.multiply(rows, self.weights[:, np.newaxis], order="C").view(np.float64)


class Linearised:
    """A problem near one model. Vectors run over all bins, and lack what the locals can fit."""

    def __init__(self, problem: Problem, model: BenchModel, precisions: Floats) -> None:
        self.problem, self.model, self.precisions = problem, model, precisions
        problem.evaluations += 1
        by_values, by_locals = model.at_phases(problem.phases_rad, problem.harmonics)
        left = (problem.seen - by_locals[:, LOCAL_C])[:, np.newaxis]
        rows, local = problem.whiten(np.hstack([by_values, left])), problem.whiten(by_locals)
        whitener = np.linalg.inv(np.linalg.cholesky(local @ local.swapaxes(1, 2)))
        self.local_basis = whitener @ local
        self.mean_m_from_basis = problem.shares[:, np.newaxis] * whitener[:, :, LOCAL_M]
        along = rows @ self.local_basis.swapaxes(1, 2)
        rows = (rows - along @ self.local_basis).swapaxes(0, 1).reshape(VALUES + 1, -1)
        self.slopes, self.residual = rows[:VALUES], rows[VALUES]
        mean_locals = np.tensordot(problem.shares, along @ whitener, 1)
        self.pulls: Floats = mean_locals[:VALUES, LOCAL_M]
        """How much of the mean m each value accounts for."""
        self.shifts: Floats = mean_locals[VALUES]
        """What to add to the means of the locals that the summary's own model gave."""
        self.chi2 = float(self.residual @ self.residual)
        self.shared: dict[str, Any] = {}
        """Sums that do not depend on the priors, for whoever needs them twice."""

    def under(self, precisions: Floats) -> "Linearised":
        """The same with other priors."""
        other = copy.copy(self)
        other.precisions = precisions
        for cached in ("gradient", "covariance"):
            vars(other).pop(cached, None)
        return other

    @property
    def cost(self) -> float:
        """χ² with the priors' share."""
        return self.chi2 + float(self.model.values @ self.precisions @ self.model.values)

    @property
    def visible(self) -> Floats:
        """The χ² that a unit of each value would leave in a fit of the locals alone."""
        return np.asarray(np.einsum("vn,vn->v", self.slopes, self.slopes))

    @functools.cached_property
    def gradient(self) -> Floats:
        """Half the cost's downhill slope by the active values."""
        places = self.model.places
        prior = self.precisions[places] @ self.model.values
        return np.asarray(self.slopes[places] @ self.residual - prior)

    @functools.cached_property
    def covariance(self) -> Floats:
        """Of the active values."""
        return self.damped_inverse(0.0)

    def damped_inverse(self, damping: float) -> Floats:
        """The inverse normal matrix. `damping` is in units of the priors, not of the data."""
        places = self.model.places
        precisions = self.precisions.copy()
        precisions[GHOST_DEPTHS, GHOST_DEPTHS] = _DEPTH_PRIOR**-2
        normal = self.slopes[places] @ self.slopes[places].T
        normal += (1.0 + damping) * precisions[np.ix_(places, places)]
        diagonal = np.diag(normal).copy()
        normal += np.diag(1e-13 * diagonal)
        scale = np.outer(diagonal**-0.5, diagonal**-0.5)
        return np.asarray(np.linalg.inv(normal * scale) * scale)

    @property
    def unconverged_chi2(self) -> float:
        """What a further step would still gain."""
        return float(self.gradient @ self.covariance @ self.gradient)

    def unexpected_chi2(self, covariance: Floats) -> float:
        """What is left if the active values may move within this covariance."""
        slopes = self.slopes[self.model.places]
        projection, spread = (
            slopes @ self.residual,
            np.eye(len(slopes)) + covariance @ slopes @ slopes.T,
        )
        return self.chi2 - float(projection @ np.linalg.solve(spread, covariance @ projection))

    @property
    def mean_residuals(self) -> Complexes:
        """[bin, harmonic], in units of C."""
        weights = self.problem.weights
        return np.asarray(self.residual.view(np.complex128).reshape(weights.shape) / weights)

    @property
    def variance_m(self) -> float:
        """Of the mean m over all bins."""
        pulls = self.pulls[self.model.places]
        return float(np.sum(self.mean_m_from_basis**2) + pulls @ self.covariance @ pulls)


def fit_terms(start: Linearised) -> Linearised:
    """Levenberg-Marquardt."""
    problem, model, best, damping = start.problem, start.model, start, 0.0
    for _ in range(_MAX_STEPS if problem.evaluations < MOST_EVALUATIONS else 1):
        if best.unconverged_chi2 < _CONVERGED_CHI2 + 1e-3 * max(best.chi2 / problem.dof - 2.0, 0.0):
            break
        step = np.zeros(VALUES)
        step[model.places] = best.damped_inverse(damping) @ best.gradient
        step /= max(np.abs(step[GHOST_DEPTHS]).max() / _MAX_DEPTH_STEP, 1.0)
        trial = _stepped(best, step)
        if trial.cost > best.cost:
            # The valleys of a ghost's depth are curved. A second step comes back into them.
            step[model.places] = trial.damped_inverse(damping) @ trial.gradient
            trial = (
                _stepped(trial, step)
                if np.abs(step[GHOST_DEPTHS]).max() < _MAX_DEPTH_STEP
                else trial
            )
        if trial.cost <= best.cost:
            best, damping = trial, 0.1 * damping
        else:
            damping = max(30.0 * damping, 30.0)
    return best


def _stepped(start: Linearised, step: Floats) -> Linearised:
    model = start.model
    values = model.values + step
    for ghost in model.ghosts:
        at = ghost.places[-1]
        for arm in (0.0, model.m):  # at either, one beat is the signal itself
            side = np.sign(model.values[at] - arm)
            values[at] = arm + side * max(side * (values[at] - arm), NEAREST_DEPTH)
        values[at] = np.clip(values[at], -model.m - 1.0, 2.0 * model.m + 1.0)
    return Linearised(start.problem, replace(model, values=values), start.precisions)
