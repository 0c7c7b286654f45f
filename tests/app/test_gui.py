import subprocess
import sys
import time

import numpy as np
import pytest
from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtGui import QImage

from app import Pipeline, load_settings
from app.gui import platform
from app.gui.application import run_application
from app.gui.history import History
from app.gui.window import MainWindow
from app.output.readable import UNKNOWN
from drivers import Reading
from estimators import RESULT_DTYPE
from tests.app.test_cli import COMMAND, ROOT
from tests.streams import ArraySource

PATIENCE_MS = 120_000  # the kernels may need compiling


@pytest.fixture
def open_window(qtbot):
    windows = []

    def open_window(**overrides):
        settings = load_settings(
            None, {name.replace("__", "."): v for name, v in overrides.items()}
        )
        window = MainWindow(lambda: Pipeline(settings))
        qtbot.addWidget(window)
        windows.append(window)
        window.start(Pipeline(settings))
        window.show()
        return window

    yield open_window
    for window in windows:
        assert window.pipeline.wait(60)  # closing the window has stopped it


def shown(window, name):
    return float("".join(window.readouts.values[name].text().split()).rstrip("mrad"))


def wait_for(qtbot, window, headline):
    qtbot.waitUntil(lambda: window.readouts.status.text() == headline, timeout=PATIENCE_MS)


def test_it_shows_the_true_values_and_stops_and_starts(qtbot, open_window):
    window = open_window()
    wait_for(qtbot, window, "RESOLVED")
    assert window.source.text() == "SIMULATED"
    assert shown(window, "length") == pytest.approx(50.0, abs=1e-7)
    assert shown(window, "fringe_order") == 46_992
    assert shown(window, "m") == pytest.approx(16.0542, abs=3e-4)
    assert shown(window, "phi") == pytest.approx(3.0235, abs=2e-4)
    plotted = {
        name: curve.getOriginalDataset()[1][-1] for name, curve in window.charts.curves.items()
    }
    assert plotted == pytest.approx(
        {"length_m": 0, "m": 16.05, "phi_rad": 3.02, "fringe_order": 46_992}, abs=0.05
    )

    qtbot.mouseClick(window.button, Qt.MouseButton.LeftButton)
    wait_for(qtbot, window, "STOPPED")
    assert window.readouts.values["length"].text() == UNKNOWN
    assert window.button.text() == "Start"
    qtbot.mouseClick(window.button, Qt.MouseButton.LeftButton)
    wait_for(qtbot, window, "RESOLVED")


def test_an_unresolved_length_is_blank_and_explained(qtbot, open_window):
    window = open_window(modulation__delta_f_ppm=100)
    qtbot.waitUntil(lambda: "calibration" in window.readouts.detail.text(), timeout=PATIENCE_MS)
    assert window.readouts.status.text() == "TRACKING"
    assert window.readouts.values["length"].text() == UNKNOWN
    assert window.readouts.values["fringe_order"].text() == UNKNOWN
    assert window.charts.curves["length_m"].getData()[0] is None


def test_another_channel_can_be_chosen(qtbot, open_window):
    window = open_window(acquisition__channels=3)
    window.channel.setCurrentIndex(2)
    wait_for(qtbot, window, "RESOLVED")
    assert shown(window, "length") == pytest.approx(50.2, abs=1e-7)


def test_seconds_count_lost_samples_too(qapp):
    source = ArraySource(np.zeros(0))
    source.read_into = lambda _: time.sleep(0.01) or Reading(0, 20_000, waiting=True)
    pipeline, gave_up, timer = Pipeline(load_settings(), source), [], QTimer()
    timer.timeout.connect(
        lambda: pipeline.snapshot().dropped_samples > 4e6 and (gave_up.append(1), pipeline.stop())
    )
    timer.start(50)
    run_application(pipeline, lambda: pipeline, 1.0, None)
    timer.stop()
    assert not gave_up


def test_the_history_is_bounded_and_keeps_the_newest():
    history, rows = History(64), np.zeros(64 * 5000, RESULT_DTYPE)
    for batch in range(3):
        rows["time_s"] = np.repeat(5000 * batch + np.arange(5000), 64)
        history.add(rows)
    np.testing.assert_array_equal(
        history.recent(5, np.inf)["time_s"], np.arange(15_000 - 8192, 15_000)
    )
    assert history.recent(5, 2.0)["time_s"].tolist() == [14_997, 14_998, 14_999]


def test_the_command_takes_a_screenshot(tmp_path):
    subprocess.run(
        [*COMMAND, "--screenshot", tmp_path / "s.png", "--seconds", "1"], cwd=ROOT, check=True
    )
    picture = QImage(str(tmp_path / "s.png"))
    colours = {picture.pixelColor(30, y).name() for y in range(picture.height())}
    assert "#1b7a3d" in colours  # the banner of a resolved length


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux needs the trial")
def test_a_qt_that_cannot_start_is_a_message_and_no_abort(monkeypatch):
    monkeypatch.setenv("QT_QPA_PLATFORM", "no-such-platform")
    done = subprocess.run(COMMAND, cwd=ROOT, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) == 2


def test_missing_libraries_are_named_with_the_exact_command(monkeypatch):
    monkeypatch.setattr(platform.shutil, "which", lambda name: name == "apt-get")
    advice = platform.install_advice(["libxcb-keysyms.so.1", "libxcb-icccm.so.4"])
    assert advice.endswith(
        "\nsudo apt-get update && sudo apt-get install -y libxcb-icccm4 libxcb-keysyms1"
    )
