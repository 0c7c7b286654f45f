"""Choose between the twin solutions (φ, ψ) and (−φ, ψ + π), which no fit can tell apart."""

import math
from dataclasses import dataclass

from dsp.phase import wrap_signed

_TRACKED_TOLERANCE_RAD = 0.3


@dataclass
class BranchMemory:
    """The last thing known of ψ: first what the operator said, then what was tracked."""

    psi_rad: float | None
    time_s: float = 0.0
    tolerance_rad: float = math.pi / 2

    def remember(self, psi_rad: float, sigma_psi_rad: float, time_s: float) -> None:
        """Note ψ on the known branch, as the signal is lost."""
        self.psi_rad, self.time_s = psi_rad, time_s
        self.tolerance_rad = _TRACKED_TOLERANCE_RAD + 5.0 * sigma_psi_rad

    def choose(
        self, psi_rad: float, time_s: float, drift_rad_s: float, drift_bound_rad_s: float
    ) -> tuple[bool, bool]:
        """Whether to take the twin of a fit with this ψ, and whether that choice is certain.

        ψ is taken to have drifted at `drift_rad_s` ± `drift_bound_rad_s` since it was last known.
        """
        if self.psi_rad is None:
            return abs(wrap_signed(psi_rad)) > math.pi / 2, False
        elapsed_s = time_s - self.time_s
        distance = abs(wrap_signed(psi_rad - self.psi_rad - drift_rad_s * elapsed_s))
        nearer = min(distance, math.pi - distance)
        reach = self.tolerance_rad + (drift_bound_rad_s * abs(elapsed_s) if elapsed_s else 0.0)
        if nearer > reach:  # the generator's phase jumped, so the past says nothing any more
            self.psi_rad = None
        return distance > math.pi / 2, nearer <= reach < math.pi - nearer
