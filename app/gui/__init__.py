"""The window. Importing this package does not load Qt."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from app.gui.platform import has_display, qt_problem

if TYPE_CHECKING:
    from app.pipeline import Pipeline


def show_window(
    make_pipeline: Callable[[], "Pipeline"],
    seconds: float | None = None,
    screenshot: Path | None = None,
) -> int:
    """Open the window on a running pipeline, and return the exit status when it closes."""
    from app.assembly import check_seconds
    from drivers import InputError

    if seconds is not None:
        check_seconds(seconds)
    if screenshot is not None and not (
        screenshot.parent.is_dir() and screenshot.suffix.lower() == ".png"
    ):
        raise InputError(f"Cannot write {screenshot}: give a .png file in a folder that exists.")
    if not has_display():
        if screenshot is None:
            raise InputError("There is no display for the window. Leave out --gui.")
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    pipeline = make_pipeline()  # bad settings are reported in the terminal, before any window
    if problem := qt_problem():
        pipeline.stop()
        raise OSError(problem)

    from app.gui.application import run_application

    return run_application(pipeline, make_pipeline, seconds, screenshot)
