import gc
import os
import signal
import threading
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["QT_QPA_PLATFORM"] = "offscreen"
# As in the dfmi command. Idle BLAS threads spin on the core that the other test process needs.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A shell's background job ignores Ctrl-C, and the tests that send one would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture
def deepfmkit_data():
    if not (SHARED_DATA / "deepfmkit").is_dir():
        pytest.skip("the third-party data in ../shared/data are not present")
    return SHARED_DATA / "deepfmkit"


@pytest.fixture(autouse=True)
def no_thread_left_behind():
    before = set(threading.enumerate())
    yield
    assert [thread.name for thread in threading.enumerate() if thread not in before] == []


@pytest.fixture
def open_lab():
    """Makes simulated labs. Afterwards no DAQ task and no connection may be left open."""
    from tests.lab import make_lab
    from tests.streams import wait_until

    labs = []
    yield lambda **options: labs.append(make_lab(**options)) or labs[-1]
    for lab in reversed(labs):
        try:
            assert lab.daq.tasks == []
            instruments = [each for each in (lab.generator, lab.laser, lab.wavemeter) if each]
            wait_until(
                lambda instruments=instruments: not any(each.connections for each in instruments)
            )
        finally:
            lab.close()


@pytest.fixture
def no_collector():
    """Only what nothing points at is freed."""
    gc.disable()
    yield
    gc.enable()
