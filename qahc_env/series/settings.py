"""The keys that the [prices] and [demand] tables share."""

from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, field_validator


class SeriesSettings(BaseModel):
    """Where a series is. The keys after `unit` settle what a file leaves open; messages name the one needed."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, str_min_length=1)

    file: str | None = None
    column: str | None = None
    unit: str | None = None
    sheet: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    missing: str | None = None
    time_column: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_marks: Literal["start", "end"] | None = None
    time_zone: str | None = None
    step_minutes: Literal[1, 5, 10, 15, 20, 30, 60] | None = None

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                ZoneInfo(name)
            except (KeyError, ValueError, OSError):
                raise ValueError(f"{name!r} is not a time zone name such as 'Europe/Berlin'") from None
        return name
