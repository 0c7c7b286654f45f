"""The slow terms as a table over one period, from which a kernel reads the signal at any θ."""

from typing import NamedTuple

import numpy as np

from dsp.arrays import Floats
from dsp.compiled.lanes import aligned_zeros
from estimators.selfcal.slow import terms
from estimators.selfcal.slow.model import BenchModel, to_harmonics, to_samples

STILL, BY_COS, BY_SIN, WAVEFORM = range(4)
"""B, X, Y and the modulation's waveform."""

_POINTS_PER_HARMONIC = 64  # a cubic is then right to 2e-7


class Template(NamedTuple):
    """What a cell is fitted with."""

    cubics: Floats  # [interval of θ, function, power of the position within it]
    m: float
    quadratic: float
    cubic: float


def table_points(m: float) -> int:
    """Intervals a period for a signal of about this depth. A power of two."""
    return 1 << int(_POINTS_PER_HARMONIC * (m + 8.0)).bit_length()


def make_template(model: BenchModel, points: int) -> Template:
    """Cubics that match the value and the slope at both ends of each interval."""
    harmonics = np.vstack([model.shapes[-1], to_harmonics(model.waveform)])
    values = to_samples(harmonics, points).T
    slopes = to_samples(harmonics * (2j * np.pi / points * np.arange(harmonics.shape[1])), points).T
    rises, next_slopes = np.roll(values, -1, axis=0) - values, np.roll(slopes, -1, axis=0)
    cubics = aligned_zeros(points, 4, 4)
    cubics[..., 0], cubics[..., 1] = values, slopes
    cubics[..., 2] = 3.0 * rises - 2.0 * slopes - next_slopes
    cubics[..., 3] = slopes + next_slopes - 2.0 * rises
    return Template(cubics, float(model.m), *map(model.single, terms.NONLINEARITY.values()))
