"""One pass of self-calibration: new slow terms, and what they mean for the mean m."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Floats
from dsp.phase import TWO_PI
from estimators.lock.block_checks import hidden_bias_m
from estimators.selfcal.slow.fit import Linearised, Problem
from estimators.selfcal.slow.model import LOCAL_M, BenchModel
from estimators.selfcal.slow.selection import NEAR_DEPTH, Selection
from estimators.selfcal.slow.summary import Summary
from estimators.selfcal.slow.suspects import GhostScan, Suspects, plain_suspects
from estimators.selfcal.slow.terms import RAM_ON_A

PHASE_GRID = 32

_STILL_LEAK, _LEAK_PER_RAD = 0.03, 0.3
_SUSPECT_SIGMAS = 3.5  # fewer than K, as it is unlikely that a fault is there and just too faint
_NEAREST_SUSPECT_DEPTH = 1.0
_PROVISIONAL_CHI2, _CHANCE_CHANGE_CHI2 = 500.0, 100.0
_HINT_CHI2 = 12.0
# An imperfect bench most likely has a ghost, and a fainter one than its prior allows.
_FIRST_GHOST_LOG_ODDS = 4.0
_SUSPECT_LOG_ODDS = math.log(0.05)  # of any one suspect, before the data are seen


@dataclass(frozen=True)
class Survey:
    """The biases are bounds, and like σ they are those of the mean m over the summary."""

    fit: Linearised
    plain: Suspects
    summary: Summary
    """Against the new model."""
    change_chi2: float
    """How much better the new model fits than the one that the cycles were followed with."""
    leak_chi2: float
    """The part of that which may have been put in the wrong place."""
    misfit_chi2: float
    sigma_m: float
    misfit_m: float
    reach_m: float
    """How far off it could be, noise included, if one of the suspects were there."""
    doubt_variance: float
    """What the suspects add to its variance, each by its probability."""

    @property
    def model(self) -> BenchModel:
        """The new slow terms."""
        return self.fit.model

    @property
    def is_provisional(self) -> bool:
        """Whether the old model was so far off that these cycles should not be used again."""
        # Errors that move with Φ pass for noise. The new model then fits too well.
        too_good = self.fit.chi2 < 0.6 * self.fit.problem.dof
        most_chi2 = _CHANCE_CHANGE_CHI2 if too_good else _PROVISIONAL_CHI2
        return self.leak_chi2 > 4.0 or self.change_chi2 > most_chi2

    @property
    def misfits(self) -> bool:
        """Whether something is surely left that no term explains."""
        return self.misfit_chi2 > 6.0 * self.fit.problem.chance_chi2 + 30.0 + 2.0 * self.leak_chi2

    def slow_variances(self, first_rad: float) -> Floats:
        """[phase, local]: what the terms' errors add to a fit of the locals, once around in Φ."""
        phases_rad = first_rad + TWO_PI / PHASE_GRID * np.arange(PHASE_GRID)
        by_values, by_locals = (
            np.ascontiguousarray(each).view(np.float64)
            for each in self.model.at_phases(phases_rad, self.fit.problem.harmonics)
        )
        by_values = by_values[:, self.model.places].swapaxes(1, 2)
        pulls = np.linalg.solve(by_locals @ by_locals.swapaxes(1, 2), by_locals @ by_values)
        variances = np.abs(np.sum((pulls @ self.fit.covariance) * pulls, axis=2))
        return np.asarray(variances + np.array([0.0, self.doubt_variance, 0.0, 0.0]))


def survey(summary: Summary, model: BenchModel, m: float, nearest_ghost: float) -> Survey:
    """Fit the summary of cycles that were followed with `model`. The new model holds at `m`.

    A ghost within `nearest_ghost` × m of an arm is allowed for only if the data hint at it.
    """
    model = replace(model, m=m)
    problem = Problem(summary, model)
    leak = _STILL_LEAK + _LEAK_PER_RAD * summary.speed_rad / summary.total
    selection = Selection(problem, model, leak)
    fit = selection.best()
    change_chi2 = float(np.sum((fit.residual - selection.start.residual) ** 2))
    leak_chi2 = leak**2 * change_chi2 + fit.unconverged_chi2
    misfit_chi2 = fit.chi2 - problem.dof + len(fit.model.places)
    sigma_m = float(np.sqrt(fit.variance_m))
    scan = GhostScan(fit)
    plain, ghosts = plain_suspects(fit), scan.tied()
    far = scan.tied_distances >= max(nearest_ghost * m, _NEAREST_SUSPECT_DEPTH) - 1e-9
    allowed = far | (ghosts.gain > _HINT_CHI2)
    shifts, sigmas, log_odds = (
        np.concatenate([getattr(plain, name), getattr(ghosts, name)[allowed]])
        for name in ("shift_m", "sigma_m", "log_odds")
    )
    log_odds += _SUSPECT_LOG_ODDS
    if problem.departure and _may_hide_a_ghost(fit.model):
        log_odds[plain.gain.size :] += _FIRST_GHOST_LOG_ODDS
    probabilities = 0.5 + 0.5 * np.tanh(0.5 * log_odds)
    rival_m = max(
        (abs(each.shifts[LOCAL_M] - fit.shifts[LOCAL_M]) for each in selection.rivals), default=0.0
    )
    sure_misfit_chi2 = max(misfit_chi2 - 2.0 * problem.chance_chi2, 0.0)
    return Survey(
        fit=fit,
        plain=plain,
        summary=summary.with_residuals(fit.mean_residuals),
        change_chi2=change_chi2,
        leak_chi2=leak_chi2,
        misfit_chi2=misfit_chi2,
        sigma_m=sigma_m,
        misfit_m=hidden_bias_m(sigma_m, sure_misfit_chi2 + leak_chi2),
        reach_m=float(
            np.max(np.abs(shifts) + _SUSPECT_SIGMAS * np.hypot(sigmas, sigma_m), initial=rival_m)
        ),
        doubt_variance=float(
            np.max(probabilities * (shifts**2 + sigmas**2), initial=0.5 * rival_m**2)
        ),
    )


def _may_hide_a_ghost(model: BenchModel) -> bool:
    """None was found, or what was found could be the trace of one near an arm."""
    depths = [model.single(ghost) for ghost in model.ghosts]
    nearest = min((min(abs(depth), abs(model.m - depth)) for depth in depths), default=0.0)
    return nearest < NEAR_DEPTH or RAM_ON_A[2] in model.active
