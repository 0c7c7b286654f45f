"""Length, m, φ and N against time."""

import numpy as np
import pyqtgraph as pg

from dsp.arrays import Records

SPAN_S = 30.0

_AXIS_WIDTH_PX = 92
_RECENTRE_BEYOND_M = 1e-4
_LABELS = {
    "length_m": "L − L₀ (nm)",
    "m": "m (rad)",
    "phi_rad": "φ (rad)",
    "fringe_order": "N (fringes)",
}


class _PlainAxis(pg.AxisItem):
    """Every digit that the ticks need, and no prefix or exponent."""

    def __init__(self, whole: bool) -> None:
        super().__init__("left", pen="#444", textPen="#222")
        self._whole = whole
        self.enableAutoSIPrefix(False)
        self.setWidth(_AXIS_WIDTH_PX)

    def tickStrings(self, values: list[float], scale: float, spacing: float) -> list[str]:  # noqa: N802
        if self._whole:
            return [f"{value:.0f}" if abs(value - round(value)) < 1e-6 else "" for value in values]
        decimals = max(int(np.ceil(-np.log10(spacing) - 1e-9)), 0)
        return [f"{value:.{decimals}f}" for value in values]


class StripCharts(pg.GraphicsLayoutWidget):
    """Four plots on one time axis. What is unknown is left blank."""

    def __init__(self) -> None:
        super().__init__()
        self.setBackground("w")
        self.curves: dict[str, pg.PlotDataItem] = {}
        self._plots: dict[str, pg.PlotItem] = {}
        self._origin_m: float | None = None
        for row, (name, label) in enumerate(_LABELS.items()):
            axes = {
                "left": _PlainAxis(whole=name == "fringe_order"),
                "bottom": pg.AxisItem("bottom", pen="#444", textPen="#222"),
            }
            plot = self.addPlot(row, 0, axisItems=axes, enableMenu=False)
            plot.setLabel("left", label)
            plot.showGrid(x=True, y=True, alpha=0.15)
            plot.setMouseEnabled(x=False, y=False)
            plot.hideButtons()
            axes["bottom"].setStyle(showValues=row == len(_LABELS) - 1)
            axes["bottom"].enableAutoSIPrefix(False)
            # Wider or antialiased pens are a hundred times slower to draw.
            self.curves[name] = plot.plot(pen=pg.mkPen("#1a5fb4", width=1), connect="finite")
            self._plots[name] = plot
        plot.setLabel("bottom", "Time (s)")
        self._set_title("L₀ is not known yet")

    def draw(self, rows: Records) -> None:
        """Show these rows of one channel."""
        times_s = np.ascontiguousarray(rows["time_s"])
        end_s = max(times_s[-1], 1.0) if len(rows) else 1.0
        for name, curve in self.curves.items():
            values = self._from_origin_nm(rows[name]) if name == "length_m" else rows[name]
            known = values[np.isfinite(values)]
            plot = self._plots[name]
            plot.setXRange(max(end_s - SPAN_S, 0.0), end_s, padding=0.0)
            plot.getAxis("left").setStyle(showValues=known.size > 0)
            if known.size == 0:
                curve.setData([], [])
                continue
            margin = 1.2 if name == "fringe_order" else max(0.1 * np.ptp(known), 1e-7)
            plot.setYRange(known.min() - margin, known.max() + margin, padding=0.0)
            curve.setData(*_envelope(times_s, values, self.width()))

    def _set_title(self, text: str) -> None:
        self._plots["length_m"].setTitle(text, color="#222", size="9pt")

    def _from_origin_nm(self, lengths_m: np.ndarray) -> np.ndarray:
        """Lengths from a round number nearby, as an axis cannot show all eleven digits."""
        known = lengths_m[np.isfinite(lengths_m)]
        if known.size and (
            self._origin_m is None or abs(known[-1] - self._origin_m) > _RECENTRE_BEYOND_M
        ):
            self._origin_m = round(float(known[-1]), 6)
            self._set_title(f"L₀ = {1e3 * self._origin_m:.3f} mm")
        return 1e9 * (lengths_m - (self._origin_m or 0.0))


def _envelope(
    times_s: np.ndarray, values: np.ndarray, pixels: int
) -> tuple[np.ndarray, np.ndarray]:
    """At most a few points a pixel, keeping every extreme and every hole."""
    group = len(values) // max(pixels, 1)
    if group < 4:
        return times_s, np.ascontiguousarray(values)
    starts = np.arange(0, len(values), group)
    extremes = np.column_stack(
        [np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)]
    )
    return np.repeat(times_s[starts], 2), extremes.ravel()
