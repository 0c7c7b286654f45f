"""The headless pipeline: source → reader thread → ring → estimator threads → subscribers."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass

from app.assembly import open_live_source, readout_config, sample_count
from app.settings import Settings
from drivers.source import InputError, Source
from dsp import RingBuffer
from dsp.arrays import Records
from estimators import Readout, explain
from estimators.readout import warm_up
from estimators.results import join_rows

_FILE_RING_VALUES = (
    2**21
)  # smaller, and the threads queue for the GIL; larger, and the cache misses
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
    """For each of those rows, why it is not resolved."""
    warnings: tuple[str, ...]
    error: Exception | None


class Pipeline:
    """One run from start to end. It owns its source, and closes it.

    Without a `source` it opens the live one that the settings name. As a context manager it
    starts on entry, and stops and waits on exit.
    """

    def __init__(
        self, settings: Settings, source: Source | None = None, *, seconds: float | None = None
    ) -> None:
        if source is None:
            source, settings = open_live_source(settings)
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
        except Exception:
            source.close()
            raise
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

    def subscribe(self, receive: Callable[[Records], None]) -> None:
        """Have every new batch of rows passed to `receive`, in order, on the estimator's thread."""
        self._subscribers.append(receive)

    def start(self) -> None:
        """Begin in the background."""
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
            reasons=tuple(explain(row, config.calibration) for row in latest),
            warnings=tuple(self._source.warnings),
            error=self._error,
        )

    def _estimate(self) -> None:
        reading = threading.Thread(target=self._read, name="dfmi-reader", daemon=True)
        try:
            with closing(self._source), self._workers:
                warm_up(self._readout.config)
                self._preparing = False
                reading.start()
                try:
                    self._drain_ring()
                finally:
                    self._ring.close()
                    reading.join()
        except Exception as error:
            self._error = self._error or error
        finally:
            self._finished.set()

    def _drain_ring(self) -> None:
        while (block := self._ring.read(self._cursor, self._chunk_samples())) is not None:
            if block.lost_before:
                self._publish(self._readout.skip(block.lost_before), 0, block.lost_before)
            self._publish(self._readout.feed(block.samples), block.samples.shape[1], 0)
        self._publish(self._readout.finish(), 0, 0)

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
        remaining, chunk = self._sample_limit, self._ring.capacity // _CHUNKS_PER_RING
        try:
            while (
                remaining > 0
                and (room := self._ring.reserve(int(min(chunk, remaining)))) is not None
            ):
                reading = self._source.read_into(room)
                if reading.samples == 0:
                    break
                self._ring.commit(reading.samples, reading.lost_before)
                remaining -= reading.samples + reading.lost_before
        except Exception as error:
            self._error = self._error or error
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
