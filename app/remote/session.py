"""A session whose clients can follow each run from its first sample."""

from collections.abc import Callable
from typing import Any

from app.pipeline import Pipeline
from app.session import Run, Session


class ServedSession(Session):
    """Polling for a new run would miss its first rows."""

    _preparations: tuple[Callable[[Pipeline], None], ...] = ()

    def before_each_run(self, prepare: Callable[[Pipeline], None]) -> None:
        """Have each live pipeline passed to `prepare` before it starts. An error stops it."""
        self._preparations = (*self._preparations, prepare)

    def _begin(self, pipeline: Pipeline, **facts: Any) -> Run:
        try:
            for prepare in () if facts.get("replay") else self._preparations:
                prepare(pipeline)
        except Exception as error:
            self.start_error = error
            pipeline.stop()
            raise
        return super()._begin(pipeline, **facts)
