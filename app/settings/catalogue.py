"""The declared settings as a plain list, for the template, the reference and error messages."""

import json
import typing
from typing import Any, NamedTuple

from pydantic.fields import FieldInfo

from app.settings.declaration import Section
from app.settings.schema import Settings

_BOUND_WORDS = {"gt": "above", "ge": "at least", "le": "at most"}


class Entry(NamedTuple):
    """One setting."""

    key: str
    default: Any
    example: Any
    unit: str
    allowed: str
    help: str
    is_choice: bool


def sections() -> dict[str, tuple[str, list[Entry]]]:
    """For each section's name, its summary and its settings."""
    return {
        name: (
            field.annotation.__doc__ or "",
            [_entry(key, inner) for key, inner in field.annotation.model_fields.items()],
        )
        for name, field in Settings.model_fields.items()
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section)
    }


def entries() -> dict[str, Entry]:
    """Every setting by its dotted name."""
    return {
        f"{name}.{entry.key}": entry for name, (_, each) in sections().items() for entry in each
    }


def as_toml(value: Any) -> str:
    """A value as it is written in a settings file."""
    if isinstance(value, float) and abs(value) >= 1e5:
        return f"{value:.12g}" if value >= 1e12 else f"{value:_}"
    return json.dumps(value, ensure_ascii=False)


def _entry(key: str, field: FieldInfo) -> Entry:
    extra = typing.cast(dict[str, Any], field.json_schema_extra)
    example = extra["example"] if field.default is None else field.default
    allowed, text = _allowed(field, example), field.description or ""
    return Entry(key, field.default, example, extra["unit"], allowed, text, bool(_choices(field)))


def _choices(field: FieldInfo) -> tuple[str, ...]:
    kinds = (field.annotation, *typing.get_args(field.annotation))
    return next((typing.get_args(k) for k in kinds if typing.get_origin(k) is typing.Literal), ())


def _allowed(field: FieldInfo, example: Any) -> str:
    if choices := _choices(field):
        return " or ".join(map(as_toml, choices))
    if isinstance(example, str):
        return "text"
    if isinstance(example, bool):
        return "true or false"
    limits = [
        f"{words} {getattr(bound, name):g}"
        for name, words in _BOUND_WORDS.items()
        for bound in field.metadata
        if hasattr(bound, name)
    ]
    return ", ".join(["a whole number" if isinstance(example, int) else "a number", *limits])
