"""The large numbers and the status line."""

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QFont, QFontDatabase
from PyQt6.QtWidgets import QGridLayout, QLabel, QSizePolicy, QWidget

from app.output.readable import ChannelText
from estimators import Status

_STATUS_COLOURS = {
    Status.RESOLVED: "#1b7a3d",
    Status.TRACKING: "#9a6400",
    Status.ACQUIRING: "#b3261e",
    Status.NO_SIGNAL: "#b3261e",
    None: "#5f6368",
}
_CAPTIONS = {
    "length": "Path difference L",
    "fringe_order": "Fringe order N",
    "m": "Modulation depth m",
    "phi": "Phase φ",
}


def plain_label(text: str = "") -> QLabel:
    """A label that never reads its text as HTML, which a file's name might look like."""
    label = QLabel(text)
    label.setTextFormat(Qt.TextFormat.PlainText)
    return label


class Readouts(QWidget):
    """One channel's latest result."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[str, QLabel] = {}
        self._sigmas: dict[str, QLabel] = {}
        self.status, self.detail = plain_label(), plain_label()
        self._colour = ""
        grid = QGridLayout(self)
        grid.setVerticalSpacing(2)
        for column, (name, caption) in enumerate(_CAPTIONS.items()):
            value, sigma = plain_label(), plain_label(" ")
            font = QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont)
            font.setPixelSize(34 if name == "length" else 24)
            font.setWeight(QFont.Weight.DemiBold)
            font.setWordSpacing(-0.3 * font.pixelSize())
            value.setFont(font)
            # The columns keep their widths whatever the text, so that the digits do not jump.
            for row, label in enumerate((plain_label(caption), value, sigma)):
                label.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
                grid.addWidget(label, row, column)
            grid.setColumnStretch(column, {"length": 9, "fringe_order": 3}.get(name, 4))
            self.values[name], self._sigmas[name] = value, sigma
        self.status.setAlignment(Qt.AlignmentFlag.AlignCenter)
        self.detail.setWordWrap(True)
        self.detail.setFixedHeight(3 * self.detail.fontMetrics().lineSpacing())
        self.detail.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
        grid.setRowMinimumHeight(3, 6)
        grid.addWidget(self.status, 4, 0)
        grid.addWidget(self.detail, 4, 1, 1, 3)

    def show_result(self, text: ChannelText) -> None:
        """Replace what is shown."""
        for name, value in self.values.items():
            value.setText(getattr(text, name))
            self._sigmas[name].setText(getattr(text, f"{name}_sigma", "") or " ")
        self.status.setText(text.headline)
        self.detail.setText(text.detail)
        if (colour := _STATUS_COLOURS[text.status]) != self._colour:
            self._colour = colour
            self.status.setStyleSheet(
                f"background: {colour}; color: white; font-size: 20px; font-weight: bold;"
                "border-radius: 4px; margin-right: 12px"
            )
