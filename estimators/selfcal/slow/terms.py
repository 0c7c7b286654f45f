"""The slow terms: where each lies in the vector of values, and how large it can plausibly be."""

import itertools
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats


class Term(NamedTuple):
    """Values that enter and leave the model together."""

    name: str
    places: range
    largest: float
    """The width of its prior, at most."""
    power_of_m: int = 0
    """It multiplies this power of the harmonic's order, so `largest` holds at order m."""


_RAM_CURVATURE = 0.01

_next_place = itertools.count()


def _term(name: str, size: int, largest: float, power_of_m: int = 0) -> Term:
    places = [next(_next_place) for _ in range(size)]
    return Term(name, range(places[0], places[-1] + 1), largest, power_of_m)


# A pair is the real and imaginary part of z in Re z·exp(ikθ).
MODULATION = {k: _term(f"modulation harmonic {k}", 2, 0.05 / k) for k in (2, 3, 4, 5)}
RAM_ON_C = {1: _term("RAM on C", 2, 0.3), 2: _term("RAM on C, harmonic 2", 2, 0.02)}
RAM_ON_A = {1: _term("RAM on A", 2, 1.0), 2: _term("RAM on A, harmonic 2", 2, 0.05)}
DROOP = _term("detector droop", 1, 1.0, 2)
DISPERSION = _term("detector dispersion", 1, 0.5, 3)
HIGHER_DROOP = _term("detector droop, order 4", 1, 0.03, 4)
HIGHER_DISPERSION = _term("detector dispersion, order 5", 1, 0.03, 5)
HIGH_PASS = _term("detector high-pass", 1, 0.1)
NONLINEARITY = {k: _term(f"detector nonlinearity, order {k}", 1, 0.03) for k in (2, 3)}
GHOSTS = tuple(_term(f"ghost {number}", 5, 0.05) for number in (1, 2))
"""The complex amplitudes of the beat that stands still and of the one that follows Φ, and the
depth of the first. The second's depth is m less that."""
VALUES = next(_next_place)

USUAL = (MODULATION[2], MODULATION[3], RAM_ON_C[1], RAM_ON_A[1], DROOP, DISPERSION)
"""Fitted as soon as the signal departs from the ideal one at all."""
UNUSUAL = (
    MODULATION[4],
    MODULATION[5],
    RAM_ON_C[2],
    RAM_ON_A[2],
    HIGHER_DROOP,
    HIGHER_DISPERSION,
    HIGH_PASS,
    *NONLINEARITY.values(),
)
"""Fitted once the data call for them. Until then the budget allows for each."""
PLAIN = USUAL + UNUSUAL
GHOST_DEPTHS = [ghost.places[-1] for ghost in GHOSTS]


def widest_priors(m: float, values: Floats) -> Floats:
    """For each value. A ghost's depth is not restrained."""
    widths = np.empty(VALUES)
    for term in PLAIN + GHOSTS:
        widths[term.places] = term.largest / m**term.power_of_m
    widths[GHOST_DEPTHS] = np.inf
    # C times cos 2θ is a detector's droop less its bias of m, and no fit tells them apart. But
    # light that is modulated so would show in the other signs of RAM.
    in_phase, in_quadrature = RAM_ON_C[2].places
    widths[in_phase] = 1e-7 + 2.0 * abs(values[in_quadrature])
    widths[in_phase] += np.hypot(*values[RAM_ON_A[2].places])
    widths[in_phase] += _RAM_CURVATURE * np.hypot(*values[RAM_ON_C[1].places])
    return widths
