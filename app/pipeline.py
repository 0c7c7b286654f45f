"""The headless pipeline: source → reader thread → ring → estimator threads → subscribers."""

import atexit
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from app.assembly import readout_config, sample_count
from app.settings import Settings
from app.sources import open_live_source
from drivers.source import (
    DeviceError,
    InputError,
    LendingSource,
    Recalibrated,
    Retriggered,
    Source,
    Trouble,
)
from dsp import RingBuffer
from dsp.arrays import Records
from estimators import Readout, explain
from estimators.readout import warm_up
from estimators.results import join_rows

# Smaller, and the threads queue for the GIL. Larger, and the copies into it miss the cache.
_FILE_RING_VALUES = 2**21
_LENDING_RING_SAMPLES = 2**23
_MIN_RING_SAMPLES = 2**16
_MAX_RING_VALUES = 2**29
_CHUNKS_PER_RING = 4
_MAX_ROWS_A_CHUNK = 2**13
_STALE_AFTER_S = 1.0
_STALE_AFTER_BLOCKS = 3


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """The state of a pipeline at one moment."""

    source_name: str
    channels: int
    fs_hz: float
    fm_hz: float | None
    preparing: bool
    """The kernels are being compiled or loaded, and no sample has been read."""
    finished: bool
    stale: bool
    """The latest rows no longer describe the present."""
    samples: int
    """Processed so far, a channel."""
    dropped_samples: int
    buffer_fill: float
    progress: float | None
    latest: Records
    """The last row of each channel. Empty before the first."""
    reasons: tuple[str | None, ...]
    """For each of those rows, why it is not resolved. An instrument's trouble comes first."""
    warnings: tuple[str, ...]
    troubles: tuple[str, ...]
    """What is wrong with the instruments at present."""
    error: Exception | None

    @property
    def elapsed_s(self) -> float:
        """The stream's duration so far, gaps included."""
        return (self.samples + self.dropped_samples) / self.fs_hz


class Pipeline:
    """One run from start to end. It owns its source, and closes it.

    Without a `source` it opens the live one that the settings name. As a context manager it
    starts on entry, and stops and waits on exit. `emission_on` switches the laser on for the run.
    """

    def __init__(
        self,
        settings: Settings,
        source: Source | None = None,
        *,
        seconds: float | None = None,
        emission_on: bool = False,
    ) -> None:
        if source is None:
            source, settings = open_live_source(settings, emission_on)
        self._source, info = source, source.info
        try:
            config = readout_config(settings, info)
            self._workers = ThreadPoolExecutor(
                min(info.channels, os.cpu_count() or 1), "dfmi-channel"
            )
            self._readout = Readout(config, info.channels, self._workers)
            self._sample_limit = (
                math.inf if seconds is None else sample_count(seconds, config.fs_hz)
            )
            capacity = _ring_capacity(settings, info.channels, config.fs_hz, info.live)
        except BaseException:
            source.close()
            raise
        self._lender = source if isinstance(source, LendingSource) and source.can_lend else None
        capacity = _LENDING_RING_SAMPLES if self._lender else capacity
        self._ring = RingBuffer(info.channels, capacity, lossless=not info.live)
        self._cursor = self._ring.add_reader()
        self._subscribers: list[Callable[[Records], None]] = []
        self._estimating = threading.Thread(
            target=self._estimate, name="dfmi-estimator", daemon=True
        )
        self._finished = threading.Event()
        self._state_lock = threading.Lock()
        self._preparing = True
        self._samples = self._dropped_samples = 0
        self._latest, self._latest_at_s = join_rows([]), -math.inf
        self._error: Exception | None = None
        self._events: deque[tuple[int, Recalibrated | Retriggered]] = deque()
        self._troubles: dict[str, str | None] = {}

    def subscribe(self, receive: Callable[[Records], None]) -> None:
        """Have every new batch of rows passed to `receive`, in order, on the estimator's thread."""
        self._subscribers.append(receive)

    def start(self) -> None:
        """Begin in the background."""
        atexit.register(self._end_at_exit)
        self._estimating.start()

    def stop(self) -> None:
        """Read no more samples. Those already read still give their rows. Does not wait."""
        self._ring.close()
        if self._estimating.ident is None:
            self._source.close()
            self._finished.set()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Whether the run has ended within the timeout. Raises the error that ended it, if any."""
        if not self._finished.wait(timeout_s):
            return False
        if self._estimating.ident is not None:
            self._estimating.join()
        if self._error is not None:
            raise self._error
        return True

    def __enter__(self) -> "Pipeline":
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()
        self.wait()

    def snapshot(self) -> Snapshot:
        """The present state. Any thread may ask."""
        finished, config = self._finished.is_set(), self._readout.config
        with self._state_lock:
            samples, dropped_samples = self._samples, self._dropped_samples
            latest, age_s = self._latest, time.monotonic() - self._latest_at_s
        buffer_fill = self._ring.fill(self._cursor)
        if self._source.info.live:  # rows may keep coming, and still be about the past
            age_s += buffer_fill * self._ring.capacity / config.fs_hz
        block_s = config.cycles / config.fm_hz if config.fm_hz else 0.0
        troubles = tuple(filter(None, self._troubles.values()))
        reasons = (explain(row, config.calibration) for row in latest)
        return Snapshot(
            source_name=self._source.info.name,
            channels=self._source.info.channels,
            fs_hz=config.fs_hz,
            fm_hz=config.fm_hz,
            preparing=self._preparing and not finished,
            finished=finished,
            stale=finished or age_s > max(_STALE_AFTER_S, _STALE_AFTER_BLOCKS * block_s),
            samples=samples,
            dropped_samples=dropped_samples,
            buffer_fill=buffer_fill,
            progress=self._source.progress(),
            latest=latest,
            reasons=tuple(reason and (" ".join(troubles) or reason) for reason in reasons),
            warnings=tuple(self._source.warnings),
            troubles=troubles,
            error=self._error,
        )

    def _end_at_exit(self) -> None:
        """A script that ends without stopping its pipeline must still leave the outputs safe."""
        self.stop()
        self._finished.wait()

    def _note_error(self, error: Exception) -> None:
        # A device that could not be made safe must not hide behind the error that ended the run.
        if self._error is None:
            self._error = error
        elif isinstance(error, DeviceError):
            self._error = DeviceError(f"{self._error}\n{error}")

    def _estimate(self) -> None:
        reading = threading.Thread(target=self._read, name="dfmi-reader", daemon=True)
        try:
            with closing(self._source), self._workers:
                warm_up(self._readout.config)
                self._preparing = False
                reading.start()
                try:
                    self._drain_ring()
                except Exception as error:
                    self._note_error(error)
                finally:
                    self._ring.close()
                    reading.join()
        except Exception as error:
            self._note_error(error)
        finally:
            atexit.unregister(self._end_at_exit)
            self._finished.set()

    def _drain_ring(self) -> None:
        while (block := self._ring.read(self._cursor, self._chunk_samples())) is not None:
            first, samples = block.first_sample, block.samples
            self._apply_events(up_to=first - block.lost_before)
            if block.lost_before:
                self._publish(self._readout.skip(block.lost_before), 0, block.lost_before)
            while samples.shape[1]:
                count = int(min(self._apply_events(up_to=first) - first, samples.shape[1]))
                self._publish(self._readout.feed(samples[:, :count]), count, 0)
                first, samples = first + count, samples[:, count:]
        self._publish(self._readout.finish(), 0, 0)

    def _apply_events(self, up_to: int) -> float:
        """Apply the source's events up to this sample. Returns the sample of the next one."""
        while self._events and self._events[0][0] <= up_to:
            sample, event = self._events.popleft()
            if isinstance(event, Recalibrated):
                changes: dict[str, Any] = event.values
                self._readout.recalibrate(replace(self._readout.config.calibration, **changes))
            else:
                self._readout.retrigger(sample)
        return self._events[0][0] if self._events else math.inf

    def _chunk_samples(self) -> int:
        config, most = self._readout.config, self._ring.capacity // _CHUNKS_PER_RING
        if config.fm_hz is None:
            return most
        return min(most, _MAX_ROWS_A_CHUNK * config.block_samples // self._source.info.channels)

    def _publish(self, rows: Records, samples: int, dropped_samples: int) -> None:
        with self._state_lock:
            self._samples += samples
            self._dropped_samples += dropped_samples
            if len(rows):
                self._latest = rows[-self._source.info.channels :].copy()
                self._latest_at_s = time.monotonic()
        if len(rows):
            for receive in self._subscribers:
                receive(rows)

    def _read(self) -> None:
        position, chunk = 0, self._ring.capacity // _CHUNKS_PER_RING
        try:
            while position < self._sample_limit:
                room = self._ring.reserve(int(min(chunk, self._sample_limit - position)))
                if room is None:
                    break
                if self._lender and (lent := self._lender.lend(room.shape[1])) is not None:
                    self._ring.commit_lent(lent)
                    position += lent.shape[1]
                    continue
                reading = self._source.read_into(room)
                if reading.samples == 0 and not reading.waiting:
                    break
                position += reading.lost_before
                for event in reading.events:
                    if isinstance(event, Trouble):  # about the present, so it does not queue
                        self._troubles = self._troubles | {event.device: event.message}
                    else:
                        self._events.append((position, event))
                self._ring.commit(reading.samples, reading.lost_before)
                position += reading.samples
        except Exception as error:
            self._note_error(error)
        finally:
            self._ring.close()


def _ring_capacity(settings: Settings, channels: int, fs_hz: float, live: bool) -> int:
    if not live:
        return max(_FILE_RING_VALUES // channels, _MIN_RING_SAMPLES)
    # The chunk that the source is filling is not available to the readers.
    capacity = math.ceil(settings.acquisition.buffer_s * fs_hz / (1.0 - 1.0 / _CHUNKS_PER_RING))
    if capacity * channels > _MAX_RING_VALUES:
        raise InputError(
            f"A buffer of {settings.acquisition.buffer_s:g} s for {channels} channel(s) at "
            f"{fs_hz:g} S/s needs more than 4 GiB. Lower acquisition.buffer_s, or check --fs."
        )
    return max(capacity, 4 * _CHUNKS_PER_RING)
