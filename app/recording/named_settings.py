"""Settings as plain values by their dotted names, which is how recordings hold them."""

from typing import Any

from app.settings import Settings
from app.settings.catalogue import entries
from app.settings.loading import value_of


def every_value(settings: Settings) -> dict[str, Any]:
    """Defaults too, so that a later default cannot change an old recording's replay."""
    return {name: value_of(settings, name) for name in entries()}


def given_values(settings: Settings) -> dict[str, Any]:
    """Those that were set, and not left to their defaults."""
    tables = settings.model_dump(exclude_unset=True, exclude={"format_version"})
    return {
        f"{name}.{key}": value for name, table in tables.items() for key, value in table.items()
    }
