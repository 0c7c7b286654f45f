"""The Qt event loop around the window, and the ways in which it ends."""

import sys
from collections.abc import Callable
from pathlib import Path

from PyQt6.QtCore import QCoreApplication, QTimer
from PyQt6.QtWidgets import QApplication

from app.gui.window import MainWindow
from app.interrupts import on_interrupt
from app.pipeline import Pipeline

_WATCH_MS = 50


def run_application(
    pipeline: Pipeline,
    make_pipeline: Callable[[], Pipeline],
    seconds: float | None,
    screenshot: Path | None,
) -> int:
    """Show the window until it is closed, interrupted, or has measured for `seconds`."""
    application: QCoreApplication = QApplication.instance() or QApplication(["dfmi"])
    window = MainWindow(make_pipeline)
    window.start(pipeline)
    window.show()
    saved: list[bool] = []

    faults: list[BaseException] = []

    def on_fault(_kind: object, fault: BaseException, _trace: object) -> None:
        faults.append(fault)
        window.close()

    # With the default hook, PyQt aborts on an error in a slot, and nothing is made safe.
    default_hook, sys.excepthook = sys.excepthook, on_fault
    with on_interrupt() as interrupted:

        def watch() -> None:
            snapshot = window.pipeline.snapshot()
            due = seconds is not None and (snapshot.finished or snapshot.elapsed_s >= seconds)
            if due and screenshot is not None:
                window.refresh()
                saved.append(window.grab().save(str(screenshot)))
            if due or interrupted():
                timer.stop()
                window.close()

        timer = QTimer()
        timer.timeout.connect(watch)
        timer.start(_WATCH_MS)
        application.exec()
        timer.stop()
        sys.excepthook = default_hook
        window.pipeline.wait()
    if faults:
        raise faults[0]
    if not all(saved):
        raise OSError(f"Cannot write {screenshot}.")
    return 0
