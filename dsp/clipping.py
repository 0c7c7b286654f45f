"""Recognise clipping from the samples alone, where the converter's range is not known."""

import math

from dsp.arrays import Floats
from dsp.compiled.jit import kernel

_PILE_UP_RATIO = 4  # a quantised crest fills its top code at most 2.4 times as often as the next


@kernel
def piles_up_at_extreme(block: Floats, periods: int) -> bool:
    """Whether far more samples sit at the highest or lowest value than at the one next to it.

    A noiseless periodic signal repeats each value up to twice a period, which does not count.
    """
    for sign in (1.0, -1.0):
        top = second = -math.inf
        top_count = second_count = 0
        for sample in block:
            value = sign * sample
            if value > top:
                second, second_count = top, top_count
                top, top_count = value, 1
            elif value == top:
                top_count += 1
            elif value > second:
                second, second_count = value, 1
            elif value == second:
                second_count += 1
        if second_count and top_count > max(_PILE_UP_RATIO * (second_count + 1), 2 * periods):
            return True
    return False
