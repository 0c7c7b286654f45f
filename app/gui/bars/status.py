"""The status line: the stream, the buffer and the alarms."""

from PyQt6.QtWidgets import QProgressBar, QStatusBar

from app.gui.parts import theme
from app.gui.parts.desk import Frame
from app.gui.parts.widgets import Badge, Line, button, label, tooltip
from app.remote import Server
from app.session import LogLine

_ALARMS = {
    "lost_lock": "Lost lock",
    "clipping": "Clipping",
    "gap": "Gap",
    "low_contrast": "Low contrast",
    "overload": "Overload",
    "disk": "Disk",
    "device": "Device",
    "failure": "Failure",
}


def clock_text(seconds: float) -> str:
    """Such as 1:02:03.4, with no hours while there are none."""
    minutes, tenths = divmod(int(10.0 * seconds + 0.5), 600)
    hours = f"{minutes // 60}:" * (minutes >= 60)
    return f"{hours}{minutes % 60:02d}:{tenths / 10:04.1f}"


class StatusLine(QStatusBar):
    """An alarm that has passed stays until it is acknowledged, for whoever was out of the room."""

    def __init__(self) -> None:
        super().__init__()
        self.setSizeGripEnabled(False)
        self.stream, self.buffer = Line(), QProgressBar()
        self.buffer.setFixedSize(120, self.fontMetrics().height() + 2)
        self.buffer.setFormat("Buffer %p %")
        self.buffer.setToolTip(tooltip("How far the estimators lag. At 100 % they miss samples."))
        self.lamps = {topic: Badge(padding_px=1) for topic in _ALARMS}
        self._calm = label("No alarms", faint=True)
        self.acknowledge = button("Acknowledge", self.forget, "Esc. Clears the past alarms.")
        self.acknowledge.setFixedHeight(self.fontMetrics().height() + 4)
        self.setMinimumHeight(self.fontMetrics().height() + 10)
        self.server: Server | None = None
        self.remote = Badge(padding_px=1)
        self._raised: set[str] = set()
        self.setContentsMargins(8, 0, 8, 0)
        self.addWidget(self.stream, 1)
        for widget in (
            *self.lamps.values(),
            self.acknowledge,
            self._calm,
            self.remote,
            self.buffer,
        ):
            self.addPermanentWidget(widget)

    def take(self, line: LogLine) -> None:
        """Note a new line of the log."""
        if line.kind == "alarm" and line.topic in self.lamps:
            self._raised.add(line.topic)
            self.lamps[line.topic].setToolTip(tooltip(f"{line.time:%H:%M:%S} {line.text}"))

    def forget(self) -> None:
        """Acknowledge the alarms that have passed."""
        self._raised.clear()

    def refresh(self, frame: Frame | None) -> None:
        """Show the present."""
        snapshot = frame.snapshot if frame else None
        active = snapshot.alarms if snapshot and not snapshot.finished else frozenset()
        for topic, lamp in self.lamps.items():
            lamp.setVisible(topic in active or topic in self._raised)
            if topic in active:
                lamp.show_text(_ALARMS[topic], theme.BAD)
            elif topic in self._raised:
                lamp.show_text(f"{_ALARMS[topic]}, earlier", theme.CAUTION)
        self.acknowledge.setVisible(bool(self._raised - active))
        self._calm.setVisible(not (self._raised or active))
        self.remote.setVisible(self.server is not None)
        if server := self.server:
            text = f"Remote {server.endpoint}, {server.clients} connected"
            self.remote.show_text(text, theme.DEVICE if server.clients else theme.NEUTRAL)
        self.buffer.setVisible(frame is not None and frame.run.replay is None)
        if not (frame and snapshot):
            self.stream.show_text("")
            return
        self.buffer.setValue(round(100 * snapshot.buffer_fill))
        estimator = frame.run.pipeline.settings.estimator
        facts = (
            clock_text(snapshot.time_s),
            f"{snapshot.channels} × {snapshot.fs_hz / 1e3:.9g} kS/s",
            f"modulation {snapshot.fm_hz:.9g} Hz" if snapshot.fm_hz else "modulation unknown",
            f"{estimator.kind.upper()}, {estimator.model}",
            f"{snapshot.dropped_samples} samples dropped",
        )
        self.stream.show_text("   ·   ".join(facts))
