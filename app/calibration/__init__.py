"""Procedures that calibrate the bench through a running pipeline, and the store of results."""

from app.calibration.attempt import Cancelled
from app.calibration.procedure import Outcome, Parameter, Procedure
from app.calibration.procedures import PROCEDURES
from app.calibration.store import StoredResult, save_outcome, stored_results

__all__ = [
    "PROCEDURES",
    "Cancelled",
    "Outcome",
    "Parameter",
    "Procedure",
    "StoredResult",
    "save_outcome",
    "stored_results",
]
