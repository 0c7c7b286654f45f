"""The signal of an imperfect bench, as harmonics of the modulation.

Whatever the slow terms are, the signal less its offset is C·(B + X cos Φ + Y sin Φ), where B, X
and Y repeat with the modulation angle θ. A harmonic is the c in Re c·exp(inθ).
"""

import cmath
import functools
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Floats
from dsp.bessel import last_order_above_1e7
from estimators.selfcal.slow import terms
from estimators.selfcal.slow.terms import GHOSTS, VALUES, Term

Complexes = NDArray[np.complex128]

DEEPEST_GHOST_IN_M = 2.0
LOCALS = 4
LOCAL_C, LOCAL_M, LOCAL_PHI, LOCAL_PSI = range(LOCALS)
"""What each cycle fits for itself, apart from the offset."""


@dataclass(frozen=True)
class BenchModel:
    """The slow terms at one depth of modulation. The value of a term that is not active is 0."""

    m: float
    values: Floats = field(default_factory=lambda: np.zeros(VALUES))
    active: frozenset[Term] = frozenset()

    @property
    def ghosts(self) -> list[Term]:
        """Those in the model."""
        return [ghost for ghost in GHOSTS if ghost in self.active]

    @property
    def places(self) -> list[int]:
        """Of the values that are fitted."""
        return sorted(place for term in self.active for place in term.places)

    def having(self, term: Term, start: Floats | float = 0.0) -> "BenchModel":
        """The model with one more term."""
        values = self.values.copy()
        values[term.places] = start
        return replace(self, values=values, active=self.active | {term})

    def without(self, *dropped: Term) -> "BenchModel":
        """The model less these terms."""
        values = self.values.copy()
        for term in dropped:
            values[term.places] = 0.0
        return replace(self, values=values, active=self.active - set(dropped))

    def mirrored(self, ghost: Term, phi_rad: float) -> "BenchModel":
        """The ghost with its other beat following Φ. At this Φ the signal is the same."""
        turn = cmath.exp(1j * phi_rad)
        still, moving = self.pair(ghost, 2) * turn, self.pair(ghost) / turn
        return self.having(
            ghost,
            np.array(
                [still.real, still.imag, moving.real, moving.imag, self.m - self.single(ghost)]
            ),
        )

    def reflected(self, ghost: Term) -> "BenchModel":
        """The ghost on the other side of the reference arm. Its still beat is the same."""
        return self.having(ghost, self.values[ghost.places] * [1.0, -1.0, 1.0, -1.0, -1.0])

    def pair(self, term: Term, first: int = 0) -> complex:
        """Two of a term's values as one complex number."""
        at = term.places[first]
        return complex(self.values[at], self.values[at + 1])

    def single(self, term: Term) -> float:
        """A term's last or only value."""
        return float(self.values[term.places[-1]])

    @functools.cached_property
    def _waves(self) -> Complexes:
        """exp(ikθ) for the first few k, on a grid that resolves every beat."""
        orders = last_order_above_1e7(DEEPEST_GHOST_IN_M * self.m) + 6
        return _unit_waves(32 * -(-orders // 16))

    def _series(self, series: dict[int, Term]) -> Floats:
        return np.real(sum(self.pair(term) * self._waves[k] for k, term in series.items()))

    @functools.cached_property
    def waveform(self) -> Floats:
        """The modulation over one period, with a fundamental of cos θ."""
        return self._waves[1].real + self._series(terms.MODULATION)

    @functools.cached_property
    def light(self) -> Floats:
        """The fringes' amplitude over one period, in units of C."""
        return 1.0 + self._series(terms.RAM_ON_C)

    @functools.cached_property
    def response(self) -> Complexes:
        """The detector's gain for each harmonic. Its delay cannot be told from ψ, and is left out.

        With droop x² and dispersion x³ this is exactly a pole at f_m/x.
        """
        orders, slopes = self._orders, self._response_slopes
        droop = self.single(terms.DROOP)
        logarithm = -0.5 * np.sign(droop) * np.log1p(abs(droop) * orders**2) + 0j
        for term in (terms.DISPERSION, terms.HIGHER_DROOP, terms.HIGHER_DISPERSION):
            logarithm += self.single(term) * slopes[term]
        logarithm -= np.log(1.0 - 1j * self.single(terms.HIGH_PASS) / np.maximum(orders, 1.0))
        return np.exp(np.minimum(logarithm.real, 3.0) + 1j * logarithm.imag)

    @functools.cached_property
    def _orders(self) -> Floats:
        return np.arange(self._waves.shape[1] // 2, dtype=np.float64)

    @functools.cached_property
    def _response_slopes(self) -> dict[Term, Complexes]:
        """How the response's logarithm changes with each of the detector's terms."""
        orders, droop = self._orders, self.single(terms.DROOP)
        x = np.sqrt(max(droop, 1e-4 / self.m**2))
        return {
            terms.DROOP: -0.5 * orders**2 / (1.0 + abs(droop) * orders**2) + 0j,
            terms.DISPERSION: 1j * (orders * x - np.arctan(orders * x)) / x**3,
            terms.HIGHER_DROOP: orders**4 + 0j,
            terms.HIGHER_DISPERSION: 1j * orders**5,
            terms.HIGH_PASS: 1j / (np.maximum(orders, 1.0) - 1j * self.single(terms.HIGH_PASS)),
        }

    @functools.cached_property
    def shapes(self) -> Complexes:
        """[value, B X or Y, harmonic]: the derivatives by each value, by m, and then the signal."""
        waves, waveform = self._waves, self.waveform
        still = np.zeros((VALUES + 2, waveform.size))
        moving = np.zeros(still.shape, np.complex128)  # to be multiplied by exp(iΦ)
        all_moving = np.exp(1j * self.m * waveform)
        moving_by_waveform = 1j * self.m * all_moving
        all_still, still_by_waveform = np.zeros((2, waveform.size))
        for ghost in self.ghosts:
            at, depth = ghost.places[0], self.single(ghost)
            first = np.exp(1j * depth * waveform)
            second = np.exp(1j * (self.m - depth) * waveform)
            still[at], still[at + 1] = first.real, -first.imag
            moving[at + 2], moving[at + 3] = second, 1j * second
            first, second = self.pair(ghost) * first, self.pair(ghost, 2) * second
            still[at + 4], moving[at + 4] = -waveform * first.imag, -1j * waveform * second
            all_still, all_moving = all_still + first.real, all_moving + second
            still_by_waveform = still_by_waveform - depth * first.imag
            moving_by_waveform += 1j * (self.m - depth) * second
        for k, term in terms.MODULATION.items():
            pair = np.array([waves[k].real, -waves[k].imag])
            still[term.places], moving[term.places] = (
                pair * still_by_waveform,
                pair * moving_by_waveform,
            )
        moving[VALUES], moving[-1], still[-1] = 1j * waveform * all_moving, all_moving, all_still
        still *= self.light
        moving *= self.light
        for k in terms.RAM_ON_C:
            pair, places = np.array([waves[k].real, -waves[k].imag]), terms.RAM_ON_C[k].places
            still[places], moving[places] = pair * all_still, pair * all_moving
            still[terms.RAM_ON_A[k].places] = pair
        still[-1] += self._series(terms.RAM_ON_A)
        shapes = to_harmonics(np.stack([still, moving.real, -moving.imag], axis=1)) * self.response
        for term, slope in self._response_slopes.items():
            shapes[term.places[0]] = shapes[-1] * slope
        return shapes

    def at_phases(self, phases_rad: Floats, harmonics: int) -> tuple[Complexes, Complexes]:
        """The derivatives by the values, and by the locals, as [phase, derivative, harmonic].

        The derivative by C is the signal itself. Harmonics count from 1.
        """
        cosines, sines = np.cos(phases_rad), np.sin(phases_rad)
        weights = np.stack([np.ones_like(sines), cosines, sines], axis=1)
        shapes = self.shapes
        parts = np.ascontiguousarray(shapes[:, :, : harmonics + 1].swapaxes(0, 1)).view(np.float64)
        rows = (
            (weights @ parts.reshape(3, -1))
            .view(np.complex128)
            .reshape(sines.size, len(shapes), -1)
        )
        by_phi = np.stack([-sines, cosines], axis=1) @ shapes[-1, 1:, : harmonics + 1]
        linear = to_samples(weights @ shapes[-1])
        for power, term in terms.NONLINEARITY.items():
            rows[:, term.places[0]] = to_harmonics(np.prod([linear] * power, axis=0))[
                :, : harmonics + 1
            ]
            rows[:, -1] += self.single(term) * rows[:, term.places[0]]
        by_psi = 1j * np.arange(harmonics + 1) * rows[:, -1]
        by_locals = np.stack([rows[:, -1], rows[:, VALUES], by_phi, by_psi], axis=1)
        return rows[:, :VALUES, 1:], by_locals[:, :, 1:]


def to_harmonics(samples: Floats) -> Complexes:
    """From one period along the last axis."""
    harmonics = np.fft.rfft(samples, norm="forward")[..., :-1]
    harmonics[..., 1:] *= 2.0
    return np.asarray(harmonics)


def to_samples(harmonics: Complexes, points: int | None = None) -> Floats:
    """One period, from θ = 0."""
    halves = 0.5 * harmonics
    halves[..., 0] *= 2.0
    return np.asarray(np.fft.irfft(halves, points or 2 * harmonics.shape[-1], norm="forward"))


@functools.lru_cache(maxsize=8)
def _unit_waves(points: int) -> Complexes:
    orders = np.arange(max(terms.MODULATION) + 1)
    return np.exp(2j * np.pi * np.outer(orders, np.arange(points) / points))
