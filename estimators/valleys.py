"""The valleys of robustness: modulation depths at which a fault does not bias the ideal fit."""

import math
from typing import Literal, NamedTuple

ValleyKind = Literal["m-harmonic", "phi-harmonic", "m-ram", "phi-ram"]

HIGHEST_M = 10_000.0  # far past any bench; it bounds the search


class Family(NamedTuple):
    """The bias of `parameter` under `fault` follows J_order(2m), or its slope."""

    parameter: str
    fault: str
    order: int
    on_slope: bool

    @property
    def condition(self) -> str:
        """The equation that the valleys solve."""
        prime = "'" if self.on_slope else ""
        return f"J{self.order}{prime}(2m) = 0"


FAMILIES: dict[str, Family] = {
    "m-harmonic": Family("m", "second harmonic", 2, on_slope=True),
    "phi-harmonic": Family("φ", "second harmonic", 2, on_slope=False),
    "m-ram": Family("m", "RAM", 1, on_slope=True),
    "phi-ram": Family("φ", "RAM", 1, on_slope=False),
}


def valleys(kind: str, lowest_m: float, highest_m: float) -> list[float]:
    """The family's valleys from `lowest_m` to `highest_m`, both included, in rising order."""
    if not 0.0 <= lowest_m <= highest_m <= HIGHEST_M:
        raise ValueError(
            f"Valleys are listed for 0 ≤ lowest m ≤ highest m ≤ {HIGHEST_M:g}, "
            f"not from {lowest_m:g} to {highest_m:g}."
        )
    return [m for m in _reaching_past(kind, highest_m) if lowest_m <= m <= highest_m]


def nearest_valley(kind: str, m: float) -> float:
    """The family's valley that is closest to `m`."""
    if not 0.0 <= m <= HIGHEST_M:
        raise ValueError(f"The modulation depth must lie from 0 to {HIGHEST_M:g}, not {m:g}.")
    return min(_reaching_past(kind, m), key=lambda valley: abs(valley - m))


def _reaching_past(kind: str, m: float) -> list[float]:
    if kind not in FAMILIES:
        raise ValueError(f"{kind!r} is no family of valleys. Choose from {', '.join(FAMILIES)}.")
    from scipy.special import jn_zeros, jnp_zeros

    family = FAMILIES[kind]
    count = math.ceil(2.0 * m / math.pi) + 2  # these zeros are more than π apart
    zeros = (jnp_zeros if family.on_slope else jn_zeros)(family.order, count)
    return [float(zero) / 2.0 for zero in zeros]
