"""Draw a study with no window and no global state."""

import io
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from app.studies.study import Study
from dsp.arrays import Records

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE: dict[Any, Any] = {
    "font.size": 9.0,
    "axes.titlesize": 9.5,
    "legend.fontsize": 8.0,
    "lines.linewidth": 1.2,
    "lines.markersize": 4.0,
    "axes.axisbelow": True,
    "grid.color": "0.9",
}


def as_png(study: Study, table: Records) -> bytes:
    """In matplotlib's default style, whatever the operator's own is."""
    from matplotlib import style
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    image = io.BytesIO()
    with style.context(["default", _STYLE]):
        figure = Figure(study.figure_inches, dpi=100, layout="constrained")
        FigureCanvasAgg(figure)
        study.draw(figure, table)
        figure.savefig(image, format="png", metadata={"Software": None})
    return image.getvalue()


def mark_depths(axes: "Axes", depths: Iterable[float], **style: Any) -> None:
    """A vertical line at each m, with one entry in the legend."""
    axes.vlines(list(depths), 0.0, 1.0, transform=axes.get_xaxis_transform(), **style)


def add_key(axes: "Axes", label: str, line: str, **style: Any) -> None:
    """An entry in the legend for a kind of line or marker that is drawn in many colours."""
    axes.plot([], [], line, **{"color": "0.25", "label": label, **style})


def as_plain_text(text: str) -> str:
    """A label that matplotlib neither reads as mathematics nor fails to draw."""
    return "".join(each if each.isprintable() else " " for each in text).replace("$", r"\$")
