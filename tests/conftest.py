import os
import threading
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ["QT_QPA_PLATFORM"] = "offscreen"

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
    yield
    assert [thread.name for thread in threading.enumerate() if thread.name.startswith("dfmi")] == []
