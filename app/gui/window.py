"""The main window: a client of the pipeline, with no measurement logic of its own."""

from collections.abc import Callable

from PyQt6.QtCore import QTimer
from PyQt6.QtGui import QCloseEvent
from PyQt6.QtWidgets import QComboBox, QHBoxLayout, QPushButton, QSizePolicy, QVBoxLayout, QWidget

from app.gui.history import History
from app.gui.readouts import Readouts, plain_label
from app.gui.strip_charts import SPAN_S, StripCharts
from app.output.readable import ChannelText, describe, describe_stream
from app.pipeline import Pipeline

_IDLE_MS = 40  # after each frame, so that drawing can never starve the mouse and the keyboard


class MainWindow(QWidget):
    """Start and stop, and one channel's results as numbers and plots."""

    pipeline: Pipeline
    _history: History

    def __init__(self, make_pipeline: Callable[[], Pipeline]) -> None:
        super().__init__()
        self.setWindowTitle("dfmi")
        self.resize(1100, 700)
        self.setMinimumSize(900, 560)
        self._make_pipeline = make_pipeline
        self._start_failure = ""
        self.button, self.channel = QPushButton("Stop"), QComboBox()
        self.source, self._stream = plain_label(), plain_label()
        self.readouts, self.charts = Readouts(), StripCharts()
        self.source.setStyleSheet("font-weight: bold")
        self._stream.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.button.clicked.connect(self._toggle)

        bar = QHBoxLayout()
        bar.setContentsMargins(9, 0, 9, 0)
        bar.setSpacing(14)
        for widget in (self.button, self.channel, self.source):
            bar.addWidget(widget)
        bar.addWidget(self._stream, 1)
        layout = QVBoxLayout(self)
        layout.addLayout(bar)
        layout.addWidget(self.readouts)
        layout.addWidget(self.charts, 1)

        self._timer = QTimer(self)
        self._timer.setSingleShot(True)
        self._timer.timeout.connect(self.refresh)

    def start(self, pipeline: Pipeline) -> None:
        """Start this pipeline and show its results."""
        channels = pipeline.snapshot().channels
        self.pipeline, self._history, self._start_failure = pipeline, History(channels), ""
        if self.channel.count() != channels:
            self.channel.clear()
            self.channel.addItems(f"Channel {channel}" for channel in range(channels))
        self.channel.setVisible(channels > 1)
        pipeline.subscribe(self._history.add)
        pipeline.start()
        self.refresh()

    def refresh(self) -> None:
        """Pull the pipeline's present state into the widgets."""
        snapshot, channel = self.pipeline.snapshot(), self.channel.currentIndex()
        self.button.setText("Start" if snapshot.finished else "Stop")
        self.source.setText(("" if snapshot.progress is None else "REPLAY ") + snapshot.source_name)
        self._stream.setText("   ".join([describe_stream(snapshot), *snapshot.warnings]))
        failure = ChannelText(None, "FAILED", self._start_failure)
        self.readouts.show_result(failure if self._start_failure else describe(snapshot, channel))
        self.charts.draw(self._history.recent(channel, SPAN_S))
        self._timer.start(_IDLE_MS)

    def closeEvent(self, event: QCloseEvent | None) -> None:  # noqa: N802
        """Stop measuring."""
        self._timer.stop()
        self.pipeline.stop()
        super().closeEvent(event)

    def _toggle(self) -> None:
        if not self.pipeline.snapshot().finished:
            self.pipeline.stop()
            return
        try:
            self.start(self._make_pipeline())
        except (ValueError, OSError) as error:  # such as a trace that has since been moved
            self._start_failure = str(error)
