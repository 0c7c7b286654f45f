"""Fit the active slow terms to a summary, with each bin's own C, m, Φ and ψ eliminated."""

import functools
from dataclasses import replace

import numpy as np

from dsp.arrays import Floats
from estimators.selfcal.slow.model import LOCAL_C, LOCAL_M, LOCALS, BenchModel, Complexes
from estimators.selfcal.slow.summary import Summary
from estimators.selfcal.slow.terms import GHOST_DEPTHS, VALUES, widest_priors

NEAREST_DEPTH = 0.5
"""How near to an arm's own depth a ghost is looked for."""

_MAX_STEPS = 15
_CONVERGED_CHI2 = 0.05
_MAX_DEPTH_STEP = 0.7
_DEPTH_PRIOR = 2.0
"""A beat changes its shape within about this much depth, so a wider σ would mean nothing."""


class Problem:
    """The data of a summary, as the signal that was seen."""

    def __init__(self, summary: Summary, model: BenchModel) -> None:
        self.phases_rad, self.harmonics = summary.phases_rad, summary.residuals.shape[1]
        self.samples = summary.samples[summary.filled]
        self.shares = self.samples / self.samples.sum()
        self.harmonic_weights = summary.harmonic_weights
        self.weights = np.outer(np.sqrt(self.samples), self.harmonic_weights)
        self.dof = self.samples.size * (2 * self.harmonics - LOCALS)
        signal = model.at_phases(self.phases_rad, self.harmonics)[1][:, LOCAL_C]
        self.seen = signal + summary.mean_residuals
        ideal = Linearised(self, BenchModel(model.m), np.zeros(VALUES))
        self.departure = max(ideal.chi2 - self.dof - 3.0 * self.chance_chi2, 0.0)
        """The χ² by which the signal surely differs from the ideal one."""

    @property
    def chance_chi2(self) -> float:
        """One σ of the χ² of noise."""
        return float(np.sqrt(2.0 * self.dof))

    def precisions(self, model: BenchModel) -> Floats:
        """The priors. No term is taken to be larger than the whole departure would make it alone.

        Terms that can stand in for each other would otherwise leave m open even on a clean bench.
        Only faults that cancel each other's traces could exceed this.
        """
        visible = Linearised(self, model, np.zeros(VALUES)).visible
        precisions = widest_priors(model.m, model.values) ** -2.0 + visible / (self.departure + 1.0)
        precisions[GHOST_DEPTHS] = 0.0
        return np.asarray(precisions)

    def whiten(self, rows: Complexes) -> Floats:
        """[bin, row, harmonic] as real vectors in units of the noise."""
        return np.multiply(rows, self.weights[:, np.newaxis], order="C").view(np.float64)


class Linearised:
    """A problem near one model. Vectors run over all bins, and lack what the locals can fit."""

    def __init__(self, problem: Problem, model: BenchModel, precisions: Floats) -> None:
        self.problem, self.model, self.precisions = problem, model, precisions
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
        self.cost = self.chi2 + float(precisions @ model.values**2)

    @property
    def visible(self) -> Floats:
        """The χ² that a unit of each value would leave in a fit of the locals alone."""
        return np.asarray(np.einsum("vn,vn->v", self.slopes, self.slopes))

    @functools.cached_property
    def gradient(self) -> Floats:
        """Half the cost's downhill slope by the active values."""
        places = self.model.places
        prior = self.precisions[places] * self.model.values[places]
        return np.asarray(self.slopes[places] @ self.residual - prior)

    @functools.cached_property
    def covariance(self) -> Floats:
        """Of the active values."""
        return self.damped_inverse(0.0)

    def damped_inverse(self, damping: float) -> Floats:
        """The inverse normal matrix. `damping` is in units of the priors, not of the data."""
        places = self.model.places
        precisions = self.precisions.copy()
        precisions[GHOST_DEPTHS] = _DEPTH_PRIOR**-2
        normal = self.slopes[places] @ self.slopes[places].T
        diagonal = np.diag(normal) + precisions[places]
        normal += np.diag(precisions[places] * (1.0 + damping) + 1e-13 * diagonal)
        scale = np.outer(diagonal**-0.5, diagonal**-0.5)
        return np.asarray(np.linalg.inv(normal * scale) * scale)

    @property
    def unconverged_chi2(self) -> float:
        """What a further step would still gain."""
        return float(self.gradient @ self.covariance @ self.gradient)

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


def fit_terms(problem: Problem, model: BenchModel, precisions: Floats) -> Linearised:
    """Levenberg-Marquardt from `model`."""
    best, damping = Linearised(problem, model, precisions), 0.0
    for _ in range(_MAX_STEPS):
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
