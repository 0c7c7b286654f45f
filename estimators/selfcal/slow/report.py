"""A survey's slow terms as the operator knows them, each with its σ."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from estimators.selfcal.slow import terms
from estimators.selfcal.slow.survey import Survey
from estimators.selfcal.slow.terms import PLAIN, USUAL, Term

_MOST_INFLATION = 30.0  # of σ, by the other terms


@dataclass(frozen=True, kw_only=True)
class Finding:
    """One property of the bench."""

    value: float
    sigma: float
    unit: str = ""
    phase_rad: float | None = None
    """δ, where the term is value × cos(kθ + δ)."""
    separable: bool = True
    """False where other terms can stand in for it, so that only their sum is well known."""


def findings_of(survey: Survey, fm_hz: float) -> dict[str, Finding]:
    """The usual terms always, and the others where they were found."""
    model, findings = survey.model, {}
    for index, term in enumerate(PLAIN):
        if term in model.active:
            values, covariance = _fitted(survey, list(term.places))
        elif term in USUAL:
            size = len(term.places)
            values, covariance = (
                survey.plain.values[index, :size],
                survey.plain.covariance[index, :size, :size],
            )
        else:
            continue
        findings[term.name] = _finding(
            survey, term.places[0], values, covariance, *_scale_and_unit(term, model.m, fm_hz)
        )
    if (pole := _pole(findings[terms.DROOP.name], model.m, fm_hz)) is not None:
        findings["detector pole"] = pole
    for number, ghost in enumerate(model.ghosts, 1):
        for name, places in (("still beat", ghost.places[:2]), ("moving beat", ghost.places[2:4])):
            findings[f"ghost {number}, {name}"] = _finding(
                survey, places[0], *_fitted(survey, list(places)), 1.0, "of C"
            )
        at = ghost.places[-1]
        findings[f"ghost {number}, depth"] = _finding(
            survey, at, *_fitted(survey, [at]), 1.0, "rad"
        )
    return findings


def _fitted(survey: Survey, places: list[int]) -> tuple[Floats, Floats]:
    at = [survey.model.places.index(place) for place in places]
    return survey.model.values[places], survey.fit.covariance[np.ix_(at, at)]


def _finding(
    survey: Survey, place: int, values: Floats, covariance: Floats, scale: float, unit: str
) -> Finding:
    variance = float(np.trace(covariance)) / values.size
    alone = survey.fit.visible[place : place + values.size].mean()
    size, phase_rad = cmath.polar(complex(*values)) if values.size == 2 else (values[0], None)
    return Finding(
        value=float(size * scale),
        sigma=math.sqrt(abs(variance)) * abs(scale),
        unit=unit,
        phase_rad=phase_rad,
        separable=bool(variance * alone < _MOST_INFLATION**2),
    )


def _scale_and_unit(term: Term, m: float, fm_hz: float) -> tuple[float, str]:
    """The detector's terms are given by what they do to the harmonic of order m."""
    if term in terms.MODULATION.values():
        return 1.0, "of Δf"
    if term is terms.HIGH_PASS:
        return fm_hz, "Hz"
    detector = {
        terms.DROOP: (0.5 * m**2, "of the gain"),
        terms.DISPERSION: (m**3 / 3.0, "rad"),
        terms.HIGHER_DROOP: (-(m**4), "of the gain"),
        terms.HIGHER_DISPERSION: (m**5, "rad"),
    }
    return detector.get(term, (1.0, "of C"))


def _pole(droop: Finding, m: float, fm_hz: float) -> Finding | None:
    """The one pole that would droop as much, if the droop is sure."""
    if not droop.value > 3.0 * droop.sigma:
        return None
    pole_hz = fm_hz * m / math.sqrt(2.0 * droop.value)
    return Finding(
        value=pole_hz,
        sigma=0.5 * pole_hz * droop.sigma / droop.value,
        unit="Hz",
        separable=droop.separable,
    )
