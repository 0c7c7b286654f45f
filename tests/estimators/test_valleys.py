import math

import pytest
from scipy.special import jv, jvp

from estimators.valleys import FAMILIES, HIGHEST_M, nearest_valley, valleys

PUBLISHED = {
    "m-harmonic": [3.35, 4.98, 6.59, 8.17],
    "phi-harmonic": [5.81, 7.40, 8.98],
    "m-ram": [4.27, 5.85, 7.43],
    "phi-ram": [3.51, 5.09, 6.66],
}


@pytest.mark.parametrize(("kind", "published"), PUBLISHED.items())
def test_the_valleys_are_the_papers(kind, published):
    found = valleys(kind, published[0] - 0.1, published[-1] + 0.1)
    assert found == pytest.approx(published, abs=0.006)


@pytest.mark.parametrize("kind", FAMILIES)
def test_none_is_missed_up_to_the_highest_depth(kind):
    family = FAMILIES[kind]
    found = valleys(kind, 0.0, HIGHEST_M)
    bessel = jvp if family.on_slope else jv
    assert abs(bessel(family.order, [2.0 * m for m in found])).max() < 1e-9
    assert HIGHEST_M - found[-1] < math.pi / 2


def test_the_nearest_valley_may_lie_on_either_side():
    assert nearest_valley("m-harmonic", 16.0) == pytest.approx(16.06, abs=0.005)
    assert nearest_valley("m-harmonic", 16.5) == pytest.approx(16.06, abs=0.005)
    assert nearest_valley("phi-ram", 0.0) == valleys("phi-ram", 0.0, 3.0)[0]


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="m-harmonic, phi-harmonic, m-ram, phi-ram"):
        nearest_valley("ghost", 5.0)
    with pytest.raises(ValueError, match="not nan"):
        nearest_valley("m-ram", math.nan)
    with pytest.raises(ValueError, match="from 9 to 3"):
        valleys("m-ram", 9.0, 3.0)
