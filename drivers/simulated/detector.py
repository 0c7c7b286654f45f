"""An analogue pole, applied to the continuous signal before it is sampled.

Over one sample's interval, y(t) = exp(−h/τ) y(t − h) + ∫₀ʰ exp(−u/τ) x(t − u) du/τ exactly. The
integral is a Gaussian quadrature, for which the signal is computed between the samples.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats
from dsp.compiled.jit import kernel
from dsp.phase import TWO_PI

_TOLERANCE = 1e-7
_NODE_COUNTS = (1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48)
_FORGOTTEN_AFTER = 25.0  # time constants


class Pole(NamedTuple):
    """The response to one interval, and what is left of it an interval later."""

    ages: Floats
    """How long before the sample each node lies, in samples."""
    weights: Floats
    decay: float


def settling_samples(pole_hz: float, fs_hz: float) -> int:
    """After how many samples the detector has forgotten its state."""
    return math.ceil(_FORGOTTEN_AFTER * fs_hz / (TWO_PI * pole_hz)) if pole_hz else 0


def pole_for(pole_hz: float, fs_hz: float, highest_hz: float) -> Pole:
    """With the fewest nodes that are right up to the signal's highest frequency. 0 is no pole."""
    if not pole_hz:
        return Pole(np.zeros(1), np.ones(1), 0.0)
    rate, turn = TWO_PI * pole_hz / fs_hz, 1j * TWO_PI * highest_hz / fs_hz
    for nodes in _NODE_COUNTS:
        pole = _quadrature(rate, nodes)
        response = pole.weights @ np.exp(-turn * pole.ages) / (1.0 - pole.decay * np.exp(-turn))
        if abs(response - rate / (rate + turn)) < _TOLERANCE:
            break
    return pole


@functools.lru_cache(maxsize=64)
def _quadrature(rate: float, nodes: int) -> Pole:
    """Gauss's rule for the weight exp(−rate × age) on one interval, by Golub and Welsch."""
    places, masses = np.polynomial.legendre.leggauss(2 * _NODE_COUNTS[-1])
    ages = 0.5 * (places + 1.0) * min(1.0, _FORGOTTEN_AFTER / rate)
    roots = np.sqrt(masses * np.exp(-rate * ages))
    basis, _ = np.linalg.qr(
        roots[:, np.newaxis] * np.polynomial.legendre.legvander(places, nodes - 1)
    )
    node_ages, vectors = np.linalg.eigh(basis.T @ (ages[:, np.newaxis] * basis))
    return Pole(node_ages, -math.expm1(-rate) * vectors[0] ** 2, math.exp(-rate))


@kernel
def accumulate(volts: Floats, decay: float) -> None:
    """Add to each interval's response what is left of the earlier ones."""
    level = 0.0
    for i in range(volts.size):
        level = volts[i] + decay * level
        volts[i] = level
