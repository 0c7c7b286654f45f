"""The reader's thread: samples into the ring, and each event to its sample."""

from collections import deque

from app.pipeline.changes import SettingsChanges
from app.pipeline.notices import NoticeLog
from app.recording.journal import Journal
from drivers.recording.layout import entry_of
from drivers.source import Event, LendingSource, SettingsChanged, Source, Trouble
from dsp.ring_buffer import RingBuffer


def lender_of(source: Source) -> LendingSource | None:
    """The source, if it can lend its samples."""
    return source if isinstance(source, LendingSource) and source.can_lend else None


class Intake:
    """An event is queued and journalled before its samples, so no reader gets ahead of it."""

    def __init__(
        self,
        source: Source,
        ring: RingBuffer,
        journal: Journal,
        notices: NoticeLog,
        changes: SettingsChanges,
    ) -> None:
        self._source, self._ring, self._journal = source, ring, journal
        self._notices, self._changes = notices, changes
        self.events: deque[tuple[int, Event]] = deque()
        """For the estimators, each with its sample."""
        self.troubles: dict[str, str | None] = {}

    def run(self, chunk: int, stop_sample: float) -> None:
        """Read until the source ends, the ring is closed, or `stop_sample` is reached."""
        position, lender = self._source.info.first_sample, lender_of(self._source)
        while position < stop_sample:
            room = self._ring.reserve(int(min(chunk, stop_sample - position)))
            if room is None:
                break
            for change in self._changes.take(position):
                self._queue(change, position)
            if lender and (lent := lender.lend(room.shape[1])) is not None:
                self._ring.commit_lent(lent)
                position += lent.shape[1]
                continue
            reading = self._source.read_into(room)
            if reading.samples == 0 and not reading.waiting:
                break
            position += reading.lost_before
            for event in reading.events:
                if isinstance(event, Trouble):  # about the present, so it does not queue
                    self._note_trouble(event)
                elif isinstance(event, SettingsChanged):
                    self._queue(self._changes.follow(event), position)
                else:
                    self._queue(event, position)
            self._ring.commit(reading.samples, reading.lost_before)
            position += reading.samples

    def _queue(self, event: Event, sample: int) -> None:
        self.events.append((sample, event))
        if entry := entry_of(event, sample):
            self._journal.add(entry)
        if isinstance(event, SettingsChanged) and event.values:
            changes = ", ".join(f"{name} = {value!r}" for name, value in event.values.items())
            self._notices.post("event", "settings", f"Changed {changes}.")

    def _note_trouble(self, trouble: Trouble) -> None:
        before = self.troubles.get(trouble.device)
        self.troubles = self.troubles | {trouble.device: trouble.message}
        if trouble.message and trouble.message != before:
            self._notices.post("alarm", "device", trouble.message)
        elif before and not trouble.message:
            self._notices.post("event", "device", f"{trouble.device} is well again.")
