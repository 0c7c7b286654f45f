"""The target's motion, from the phases of successive cells."""

import functools
import math

import numpy as np

from dsp.arrays import Floats, Record, Records
from dsp.compiled.jit import inline_kernel
from estimators.lock.block_checks import is_significant
from estimators.selfcal.fast.cell import phase_within
from estimators.tracking.kalman import AMPLITUDE, OFFSET, PHI

PAST_CELLS = 4
"""How many cells of earlier blocks stand before a block's own."""
MAX_ORDER = 10

_WINDOW = PAST_CELLS + 1
_SURE_CHI2 = 20.0
_USUAL_CHI2 = 2.5
_POWER_MEMORY_BLOCKS = 16


def _stencil(at: int, degree: int) -> Floats:
    powers = np.vander(np.arange(_WINDOW, dtype=np.float64) - at, degree + 1, increasing=True)
    return np.linalg.pinv(powers)[1:4] * np.array([[1.0], [2.0], [6.0]])


# [place of the cell in the window less 2, derivative less 1, cell]. A quartic through the newest
# cell would raise its noise more than fivefold.
_STENCILS = np.array([_stencil(2, 4), _stencil(3, 4), _stencil(4, 3)])
_ERROR_PER_KINK = np.array([0.02, 0.03, 0.15])
_FOURTH_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])
KINK_VARIANCE = float(_FOURTH_DIFFERENCE @ _FOURTH_DIFFERENCE)


@inline_kernel
def set_rates(cells: Records, k: int, cell_samples: float) -> None:
    """Give cell `k` the derivatives that its neighbours show."""
    first, cell = min(k - 2, len(cells) - _WINDOW), cells[k]
    stencils = _STENCILS[k - first - 2]
    speed = second = third = growth = rise = kink = 0.0
    for j in range(_WINDOW):
        values = cells[first + j]["values"]
        ahead_rad = values[PHI] - cell["values"][PHI]
        speed += stencils[0, j] * ahead_rad
        second += stencils[1, j] * ahead_rad
        third += stencils[2, j] * ahead_rad
        kink += _FOURTH_DIFFERENCE[j] * ahead_rad
        growth += stencils[0, j] * values[AMPLITUDE]
        rise += stencils[0, j] * values[OFFSET]
    per_sample, rates = 1.0 / cell_samples, cell["rates"]
    rates[PHI], rates[AMPLITUDE], rates[OFFSET] = (
        speed * per_sample,
        growth * per_sample,
        rise * per_sample,
    )
    cell["phi_second"], cell["phi_third"] = second * per_sample**2, third * per_sample**3
    cell["kink_rad"], cell["error_per_kink"] = abs(kink), _ERROR_PER_KINK[k - first - 2]


@functools.lru_cache(maxsize=8)
def polynomials(cells: int) -> Floats:
    """[order, cell]: orthonormal over a block's cells, and last their value at its centre."""
    places = np.append(np.linspace(-1.0, 1.0, cells), 0.0)
    legendre = np.polynomial.legendre.legvander(places, min(cells - 1, MAX_ORDER))
    triangle = np.linalg.qr(legendre[:-1], mode="r")
    return np.ascontiguousarray((legendre @ np.linalg.inv(triangle)).T)


@inline_kernel
def phase_at_centre(
    cells: Records, basis: Floats, powers: Floats, blocks: int, variance: float, cell_samples: float
) -> tuple[float, float]:
    """Φ at the middle of a block's cells and its variance, given the variance of one cell's.

    A still target gets the mean of all cells. A vibrating one gets a polynomial of the order that
    this block or the recent ones show, in `powers`, and a jerking one the middle cells alone.
    """
    count, pivot = len(cells), cells[len(cells) // 2]["values"][PHI]
    left = 0.0
    for cell in cells:
        left += (cell["values"][PHI] - pivot) ** 2
    value = gain = so_far = gain_so_far = 0.0
    for order in range(len(basis)):
        coefficient = 0.0
        for k in range(count):
            coefficient += basis[order, k] * (cells[k]["values"][PHI] - pivot)
        left -= coefficient * coefficient
        so_far += coefficient * basis[order, count]
        gain_so_far += basis[order, count] ** 2
        chi2 = coefficient * coefficient / variance
        share = 1.0 / min(blocks + 10, _POWER_MEMORY_BLOCKS)
        if order == 0 or (order % 2 == 0 and (chi2 > _SURE_CHI2 or powers[order] > _USUAL_CHI2)):
            value, gain = so_far, gain_so_far
        powers[order] += share * (min(chi2, 10.0 * _SURE_CHI2) - powers[order])
    dof = count - len(basis)
    if count != 2 and not (dof > 0 and is_significant(left / (dof * variance), dof, 1000.0)):
        return pivot + value, gain * variance
    before, after = cells[(count - 1) // 2], cells[count // 2]
    reach = 0.5 * cell_samples * (1 - count % 2)
    middle = 0.5 * (phase_within(before, reach) + phase_within(after, -reach))
    return middle, (1.0 if count % 2 else 0.65) * variance + motion_error_rad(after, variance) ** 2


@inline_kernel
def motion_error_rad(cell: Record, variance: float) -> float:
    """About how far an unsteady motion has put a cell's m or Φ off."""
    return cell["error_per_kink"] * max(
        cell["kink_rad"] - 3.0 * math.sqrt(KINK_VARIANCE * variance), 0.0
    )
