"""How a setting is declared."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field


def setting(default: Any, text: str, unit: str = "", example: Any = None, **bounds: Any) -> Any:
    """Declare a setting. One whose default is None needs an `example` for the template."""
    return Field(
        default, description=text, json_schema_extra={"unit": unit, "example": example}, **bounds
    )


class Section(BaseModel):
    """A table of the settings file."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)
