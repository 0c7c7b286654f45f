"""The Cramér-Rao bound of the ideal model."""

from typing import NamedTuple

import numpy as np

from dsp.bessel import bessel_orders, last_order_above_1e7


class Bound(NamedTuple):
    """The smallest standard deviation that an unbiased estimate can have."""

    relative_amplitude: float
    m: float
    phi_rad: float
    psi_rad: float


def cramer_rao_bound(
    m: float, phi_rad: float, snr_db: float, samples: int, harmonics: int | None = None
) -> Bound:
    """The bound from the full Fisher matrix of (C, m, φ, ψ), with A unknown too.

    SNR is C over the rms noise. Without `harmonics`, all of them count.
    """
    count = harmonics or last_order_above_1e7(m)
    bessel = np.zeros(count + 2)
    bessel_orders(float(m), bessel)
    orders = np.arange(1, count + 1)
    phase = phi_rad + orders * np.pi / 2
    model = 2.0 * bessel[1:-1] * np.cos(phase)
    jacobian = np.array(
        [model, (bessel[:-2] - bessel[2:]) * np.cos(phase), -2.0 * bessel[1:-1] * np.sin(phase)]
    )
    variances = [
        *np.diag(np.linalg.inv(jacobian @ jacobian.T)),
        1.0 / np.sum((orders * model) ** 2),
    ]
    amplitude_noise = 2.0 / samples * 10.0 ** (-snr_db / 10.0)
    return Bound(*(float(np.sqrt(amplitude_noise * variance)) for variance in variances))
