"""The headless pipeline: source → reader thread → ring → estimator threads → subscribers."""

from app.pipeline.changes import RestartNeededError
from app.pipeline.notices import Notice
from app.pipeline.pipeline import Pipeline
from app.pipeline.snapshot import Snapshot

__all__ = ["Notice", "Pipeline", "RestartNeededError", "Snapshot"]
