"""From samples to measurements: cold start, NLS, EKF, fringe order and bounds."""

from estimators.bounds import Bound, cramer_rao_bound
from estimators.config import Calibration, ConfigError, Held, ReadoutConfig
from estimators.lock.reasons import explain
from estimators.readout import Readout, estimate
from estimators.results import RESULT_DTYPE, Flag, Status

__all__ = [
    "RESULT_DTYPE",
    "Bound",
    "Calibration",
    "ConfigError",
    "Flag",
    "Held",
    "Readout",
    "ReadoutConfig",
    "Status",
    "cramer_rao_bound",
    "estimate",
    "explain",
]
