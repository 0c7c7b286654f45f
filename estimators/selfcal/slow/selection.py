"""Choose which slow terms the data call for, ghosts among them."""

import numpy as np

from estimators.selfcal.slow.fit import MOST_EVALUATIONS, Linearised, Problem, fit_terms
from estimators.selfcal.slow.model import BenchModel
from estimators.selfcal.slow.priors import priors_from_departure, priors_from_fit
from estimators.selfcal.slow.suspects import GhostScan, plain_suspects
from estimators.selfcal.slow.terms import GHOSTS, PLAIN, UNUSUAL, USUAL, Term

# The χ² that a term must explain. Noise offers a ghost some hundred places to be found in.
_PLAIN_CHI2, _GHOST_CHI2 = 25.0, 36.0
_STAYING_SHARE = 0.5  # of those, so that a term at the threshold does not come and go
_RIVAL_CHI2 = 12.0
_GHOST_STARTS = 2
NEAR_DEPTH = 3.5  # nearer to an arm, the other terms can mimic the beat beside the signal


class Selection:
    """A search for the best model of one problem."""

    def __init__(self, problem: Problem, start: BenchModel, leak: float) -> None:
        """`leak` is the share of a correction that the summary may have put in the wrong place."""
        self._problem, self._start, self._ideal = problem, start, problem.ideal()
        self._precisions = priors_from_departure(self._ideal, start)
        self.start = Linearised(problem, start, self._precisions)
        self.rivals: list[Linearised] = []
        """Other fits that were found, and are about as good."""
        excess = max(self.start.chi2 - problem.dof, 0.0)
        self._spurious_chi2 = 0.1 * leak**2 * excess

    def best(self) -> Linearised:
        """The fit with the terms that earn their place."""
        problem, model = self._problem, self._start
        if not problem.departure:
            return self._ideal.under(self._precisions)
        for term in set(USUAL) - model.active:
            model = model.having(term)
        fit = self._pruned(self._grown(self._sorted_out(self._fitted(model))))
        if self._misfits(fit) and model.active > set(USUAL) and self._may_go_on:
            # What was found before may be the wrong explanation, and stand in the right one's way.
            afresh = self._pruned(self._grown(self._fitted(model.without(*UNUSUAL, *GHOSTS))))
            fit = min(fit, afresh, key=self._score)
        return fit_terms(fit.under(priors_from_fit(fit)))

    def _fitted(self, model: BenchModel) -> Linearised:
        is_start = model is self._start
        return fit_terms(
            self.start if is_start else Linearised(self._problem, model, self._precisions)
        )

    @property
    def _may_go_on(self) -> bool:
        return self._problem.evaluations < MOST_EVALUATIONS

    def _sorted_out(self, fit: Linearised) -> Linearised:
        """Try each ghost's look-alikes, which no fit would reach by small steps."""
        problem = self._problem
        for ghost in fit.model.ghosts:
            if abs(fit.model.single(ghost)) < NEAR_DEPTH and self._may_go_on:
                other = self._fitted(fit.model.reflected(ghost))
                if abs(other.cost - fit.cost) < _RIVAL_CHI2:
                    self.rivals.append(max(fit, other, key=lambda each: each.cost))
                fit = other if other.cost < fit.cost - 1.0 else fit
        # Which of the beats follows Φ shows only once the target has moved.
        if problem.samples.size == 1:
            return fit
        phi_rad = float(np.angle(problem.shares @ np.exp(1j * problem.phases_rad)))
        for ghost in fit.model.ghosts:
            mirrored = Linearised(problem, fit.model.mirrored(ghost, phi_rad), self._precisions)
            if mirrored.cost - mirrored.unconverged_chi2 < fit.cost - 1.0:
                fit = min(fit, fit_terms(mirrored), key=lambda each: each.cost)
        return fit

    def _misfits(self, fit: Linearised) -> bool:
        problem = self._problem
        return fit.chi2 > problem.dof + 4.0 * problem.chance_chi2 + 10.0 * self._spurious_chi2

    def _price(self, term: Term, fit: Linearised) -> float:
        """Where much is unexplained, any term explains some of it."""
        usual = _GHOST_CHI2 if term in GHOSTS else _PLAIN_CHI2
        excess = max(fit.chi2 - self._problem.dof, 0.0)
        return usual + self._spurious_chi2 + 0.05 * len(term.places) * excess

    def _score(self, fit: Linearised) -> float:
        return fit.cost + sum(self._price(term, fit) for term in _optional(fit.model))

    def _grown(self, fit: Linearised) -> Linearised:
        while self._may_go_on:
            trials = [self._fitted(model) for model in self._candidates(fit)]
            best = min(trials, key=self._score, default=fit)
            added = best.model.active - fit.model.active
            if not added or fit.cost - best.cost < self._price(min(added), best):
                break
            fit = self._sorted_out(best) if added & set(GHOSTS) else best
        return fit

    def _candidates(self, fit: Linearised) -> list[BenchModel]:
        """The models with one more term that promise most."""
        model, plain = fit.model, plain_suspects(fit)
        offers = [
            (plain.gain[k], model.having(term))
            for k, term in enumerate(PLAIN)
            if term not in model.active and plain.gain[k] > _PLAIN_CHI2 + self._spurious_chi2
        ]
        offers = sorted(offers, key=lambda offer: -offer[0])[:1]
        if ghost := next((each for each in GHOSTS if each not in model.active), None):
            scan = GhostScan(fit)
            found = scan.free()
            gains = np.pad(found.gain, 1)
            peaks = np.flatnonzero((found.gain >= gains[:-2]) & (found.gain > gains[2:]))
            for k in peaks[np.argsort(-found.gain[peaks])[:_GHOST_STARTS]]:
                if found.gain[k] > 0.8 * _GHOST_CHI2 + self._spurious_chi2:
                    start = np.append(found.values[k], scan.depths[k])
                    offers.append((found.gain[k], model.having(ghost, start)))
        most = max((gain for gain, _ in offers), default=0.0)
        return [model for gain, model in offers if gain > 0.8 * most]

    def _pruned(self, fit: Linearised) -> Linearised:
        for term in _optional(fit.model):
            # A ghost's depth means nothing without its beats, so only they are tested.
            at = [fit.model.places.index(place) for place in term.places[:4]]
            values = fit.model.values[term.places[:4]]
            worth = values @ np.linalg.solve(fit.covariance[np.ix_(at, at)], values)
            staying = _STAYING_SHARE * self._price(term, fit)
            if worth < 2.0 * staying:
                lighter = self._fitted(fit.model.without(term))
                fit = lighter if lighter.cost - fit.cost < staying else fit
        return fit


def _optional(model: BenchModel) -> list[Term]:
    return [term for term in UNUSUAL + GHOSTS if term in model.active]
