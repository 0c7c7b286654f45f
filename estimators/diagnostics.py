"""What lies behind a row: the lock's budget, the bench's slow terms, and the fit itself."""

from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Floats, Record
from dsp.phase import TWO_PI
from estimators.config import ReadoutConfig
from estimators.lock.budget import Budget
from estimators.selfcal.slow.model import LOCAL_C, BenchModel, Complexes, to_samples
from estimators.selfcal.slow.report import Finding, findings_of
from estimators.selfcal.slow.survey import Survey
from estimators.start.clock import Drift


@dataclass(frozen=True, kw_only=True)
class Diagnostics:
    """Of one channel at one moment."""

    time_s: float
    budget: Budget | None
    """None until there is an average."""
    findings: dict[str, Finding]
    """The true f_m and, with `selfcal`, the slow terms, by name."""
    fitted_v: Complexes
    """The harmonics of the last block's model, from the mean level on: the c in Re c·exp(inθ)."""
    measured_v: Complexes

    def period_v(self, points: int = 512) -> tuple[Floats, Floats]:
        """The measured and the fitted signal over one period from θ = 0, as if nothing moved."""
        points = max(points, 2 * self.fitted_v.size)
        return to_samples(self.measured_v, points), to_samples(self.fitted_v, points)


def diagnose(
    config: ReadoutConfig,
    row: Record,
    residual: Floats,
    budget: Budget | None,
    drift: Drift | None,
    survey: Survey | None,
) -> Diagnostics:
    """`residual` is the real parts of the row's residual harmonics, then the imaginary ones."""
    m, harmonics = float(row["m"]), residual.size // 2
    model = replace(survey.model, m=m) if survey else BenchModel(m)
    phi_rad = row["phi_rad"] + config.calibration.phase_offset_rad()
    shape = np.array([1.0, np.cos(phi_rad), np.sin(phi_rad)]) @ model.shapes[-1]
    fitted_v = np.zeros(harmonics + 1, np.complex128)
    fitted_v[0] = row["offset_v"] + row["amplitude_v"] * shape[0].real
    known = min(harmonics, shape.size - 1)
    fitted_v[1 : known + 1] = (
        row["amplitude_v"] * model.at_phases(np.array([phi_rad]), known)[1][0, LOCAL_C]
    )
    findings = {}
    if drift:
        per_ppm = 1e-6 * TWO_PI * config.known_fm_hz
        findings["clock offset"] = Finding(
            value=drift.rad_s / per_ppm, sigma=drift.sigma_rad_s / per_ppm, unit="ppm"
        )
    if survey:
        findings |= findings_of(survey, config.known_fm_hz)
    return Diagnostics(
        time_s=float(row["time_s"]),
        budget=budget,
        findings=findings,
        fitted_v=fitted_v,
        measured_v=fitted_v + np.append(0.0, residual[:harmonics] + 1j * residual[harmonics:]),
    )
