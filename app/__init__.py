"""What the operator runs: settings, the pipeline, the command line and the window."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from app.pipeline import Pipeline, Snapshot
    from app.settings import Settings, load_settings

__all__ = ["Pipeline", "Settings", "Snapshot", "load_settings"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `dfmi --help` and run.py do not wait for numba.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = "app.pipeline" if name in ("Pipeline", "Snapshot") else "app.settings"
    return getattr(importlib.import_module(home), name)
