import numpy as np
import pytest
from scipy.special import jv

from dsp.bessel import bessel_orders, last_order_above_1e4, last_order_above_1e7

ARGUMENTS = [0.0, 1e-12, 1e-3, 0.3, 2.404825557695773, 6.0, 16.05, 60.0, 280.0]


@pytest.mark.parametrize("x", ARGUMENTS)
@pytest.mark.parametrize("orders", [1, 5, 600])
def test_all_orders_match_scipy(x, orders):
    out = np.full(orders, np.nan)
    bessel_orders(x, out)
    np.testing.assert_allclose(out, jv(np.arange(orders), x), rtol=0, atol=5e-14)


@pytest.mark.parametrize("x", ARGUMENTS)
def test_the_tails_are_as_small_as_their_names_say(x):
    assert abs(jv(last_order_above_1e7(x) + 1, x)) < 1e-7
    assert abs(jv(last_order_above_1e4(x) + 1, x)) < 1e-4
