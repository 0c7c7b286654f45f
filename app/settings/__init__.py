"""The settings: declared once, and read from TOML and from the command line."""

from app.settings.loading import load_settings
from app.settings.schema import Settings

__all__ = ["Settings", "load_settings"]
