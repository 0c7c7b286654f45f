import math
from fractions import Fraction

import numpy as np
import pytest

from dsp.phase import phase_at, sincos, split_turns, ticks_per_sample


def test_sincos_matches_the_library():
    angles = np.random.default_rng(0).uniform(-1e3, 1e3, 2000)
    found = np.array([sincos(angle) for angle in angles])
    np.testing.assert_allclose(found.T, [np.sin(angles), np.cos(angles)], rtol=0, atol=2e-13)


def test_the_phase_is_still_right_after_a_week():
    fm_hz, fs_hz = 1000.37, 300_300.3
    sample = 7 * 86_400 * 300_300
    exact = 2 * math.pi * float(Fraction(fm_hz) / Fraction(fs_hz) * sample % 1)
    ticks = ticks_per_sample(fm_hz, fs_hz)
    assert abs(math.remainder(phase_at(ticks, sample) - exact, 2 * math.pi)) < 1e-7


@pytest.mark.parametrize("angle", [-1e-20, 0.0, 2 * math.pi, -2 * math.pi, 7.0, -0.5, 22 * math.pi])
def test_the_rest_of_an_angle_is_below_a_full_turn(angle):
    turns, rest = split_turns(angle)
    assert 0.0 <= rest < 2 * math.pi
    assert 2 * math.pi * turns + rest == pytest.approx(angle, abs=1e-13)
