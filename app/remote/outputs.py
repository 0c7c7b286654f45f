"""What `--out` and `--record` keep when clients start one run after another."""

from pathlib import Path

from app.output.results_csv import CsvWriter
from app.pipeline import Pipeline, Snapshot


class RunOutputs:
    """All runs share the CSV file. A client's start makes no file in a place of its own."""

    def __init__(self, out: Path | None, record: Path | None, results_only: bool) -> None:
        self._csv = CsvWriter(out) if out else None
        self._record, self._results_only = record, results_only
        self._earlier_failed = False
        self._last: Pipeline | None = None

    @property
    def has_failure(self) -> bool:
        """Whether any run ended in an error, or lost its recording."""
        if self._earlier_failed or self._last is None:
            return self._earlier_failed
        snapshot = self._last.snapshot()
        return bool(snapshot.error or (snapshot.recording and snapshot.recording.error))

    def snapshot(self) -> Snapshot:
        """Of the last run that began. Earlier ones are not kept, as each holds its samples."""
        assert self._last is not None
        return self._last.snapshot()

    def attach(self, pipeline: Pipeline) -> None:
        """Before it starts. Once the named file is taken, runs go to the data folder."""
        if self._csv:
            pipeline.subscribe(self._csv.write)
        if record := self._record:
            is_free = self._last is None or record.is_dir()
            pipeline.start_recording(record if is_free else None, self._results_only)
        self._earlier_failed, self._last = self.has_failure, pipeline

    def close(self) -> None:
        """After the last run has ended."""
        if self._csv:
            self._csv.close()
