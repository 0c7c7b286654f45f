"""Read the settings file, apply overrides, and say plainly what is wrong with either."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from app.settings.calibrated import withdrawals
from app.settings.catalogue import entries, sections
from app.settings.schema import Settings
from app.settings.tidying import tidied
from drivers.source import InputError
from drivers.text_files import as_text

_MAX_FILE_CHARACTERS = 2**20


def load_settings(
    path: str | Path | None = None, overrides: Mapping[str, Any] | None = None
) -> Settings:
    """The defaults, under the file's values, under `overrides` such as {"estimator.cycles": 5}."""
    from_file = _read_file(Path(path)) if path is not None else {}
    values = from_file | dict(overrides or {})
    known = entries()

    def origin(name: str) -> str:
        return "" if name in (overrides or {}) else f"{path}: "

    tables: dict[str, dict[str, Any]] = {}
    for name, value in values.items():
        if name not in known:
            raise InputError(f"{origin(name)}There is no setting {name!r}. {_suggestion(name)}")
        section, _, key = name.partition(".")
        if isinstance(value, list) and known[name].allowed == "text":
            value = ", ".join(map(str, value))  # several values, as TOML would have them
        is_choice = isinstance(value, str) and known[name].is_choice
        tables.setdefault(section, {})[key] = value.strip().lower() if is_choice else value
    try:
        settings = Settings.model_validate(tables)
    except ValidationError as error:
        name = ".".join(map(str, error.errors()[0]["loc"][:2]))
        unit = f" (in {known[name].unit})" if known[name].unit else ""
        raise InputError(
            f"{origin(name)}{name} cannot be {values[name]!r}. "
            f"It must be {known[name].allowed}{unit}."
        ) from error
    withdrawn = withdrawals(settings)
    return changed(settings, withdrawn) if withdrawn else settings


def changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """A checked copy with these dotted names changed. What was unset stays unset."""
    tables = settings.model_dump(exclude_unset=True, exclude={"format_version"})
    given = {
        f"{section}.{key}": value
        for section, table in tables.items()
        for key, value in table.items()
    }
    return load_settings(None, given | dict(changes))


def value_of(settings: Settings, name: str) -> Any:
    """A setting by its dotted name."""
    section, key = name.split(".")
    return getattr(getattr(settings, section), key)


def parse_assignment(text: str) -> tuple[str, Any]:
    """Split `section.key=value`. The value is a number, true or false, or else a word."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise InputError(f"--set takes section.key=value, not {text!r}.")
    if value.lower() in ("true", "false"):
        return name, value.lower() == "true"
    for number in (int, float):
        try:
            return name, number(value)
        except ValueError:
            continue
    return name, value.strip("\"'")


def _read_file(path: Path) -> dict[str, Any]:
    """The file's values by their dotted names."""
    try:
        with path.open("rb") as file, as_text(file) as decoded:
            text = decoded.read(_MAX_FILE_CHARACTERS + 1)
    except OSError as error:
        raise InputError(
            f"Cannot read the settings file {path}: {error.strerror or error}. "
            "`dfmi init` writes one."
        ) from error
    if len(text) > _MAX_FILE_CHARACTERS:
        raise InputError(f"{path} is too large to be a settings file.")
    try:
        document = tomllib.loads(tidied(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.{_syntax_hint(text, error)}"
        ) from error
    version = document.pop("format_version", 1)
    if version not in (1, "1"):
        raise InputError(
            f"{path} has format_version {version!r}, and this dfmi reads 1. Update dfmi."
        )
    values: dict[str, Any] = {}
    for section, table in document.items():
        if isinstance(table, dict) and (table or section in sections()):
            values |= {f"{section}.{key}": value for key, value in table.items()}
        else:
            values[section] = table
    return values


def _syntax_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
    if re.search(r"=\s*[+-]?\d+,\d", line):
        return (
            f" The comma in {line[:60]!r} can be read in two ways. "
            "Write a decimal point, and a list in quotes."
        )
    if re.search(r"=\s*[^\W\d]|[“”‘’]", line):
        return f" Words take straight quotes, and true and false are lower case: {line[:60]!r}."
    return f" The line is {line[:60]!r}." if line else ""


def _suggestion(name: str) -> str:
    key, known = name.rpartition(".")[2].lower(), list(entries())
    same_key = [other for other in known if other.partition(".")[2].startswith(key)] if key else []
    nearest = difflib.get_close_matches(
        name.lower(), same_key or known, 1, 0.0 if same_key else 0.5
    )
    return (
        f"Did you mean {nearest[0]}?"
        if nearest
        else "`dfmi init` writes a file that lists them all."
    )
