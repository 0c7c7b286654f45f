"""A day at the bench: the settings, one run after another, and the log of them all."""

from app.session.logbook import Logbook, LogLine
from app.session.run import MissingRateError, Replay, Run
from app.session.session import Session

__all__ = ["LogLine", "Logbook", "MissingRateError", "Replay", "Run", "Session"]
