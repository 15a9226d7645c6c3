"""The keys that the [prices] and [demand] tables share."""

import datetime
import math
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, field_validator

VALUES_KEYS = ("unit", "time_marks", "time_zone", "step_minutes", "date_order")  # those that go with `values` too
_TIME = str | datetime.datetime | datetime.time  # TOML has times without quotes


class SeriesSettings(BaseModel):
    """Where a series is. The keys after `unit` settle what a file leaves open; messages name the one needed."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, str_min_length=1)

    file: str | None = None
    values: list[Any] | None = None  # in place of a file: numbers, or [time, number] pairs
    column: str | None = None
    unit: str | None = None
    rows: dict[str, Annotated[str, Field(min_length=0)] | int] | None = None  # by header, what the rows to read hold
    sheet: str | None = None
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    decimal: Literal[".", ","] | None = None
    missing: str | None = None
    time_column: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_marks: Literal["start", "end"] | None = None
    time_zone: str | None = None
    step_minutes: Literal[1, 5, 10, 15, 20, 30, 60] | None = None

    @property
    def source_key(self) -> str | None:
        """The key that gives the series, if one does."""
        return "file" if self.file is not None else "values" if self.values is not None else None

    @field_validator("file", mode="before")
    @classmethod
    def _not_the_series_itself(cls, given: Any) -> Any:
        if isinstance(given, list):
            raise ValueError("this takes a path. Give an array or a Series as `values`")
        return given

    @field_validator("values")
    @classmethod
    def _numbers_or_pairs(cls, items: list[Any] | None) -> list[Any] | None:
        """A gap is None or NaN."""
        if items == []:
            raise ValueError("there are none")
        for position, item in enumerate(items or (), 1):
            has_times = isinstance(items[0], list)  # type: ignore[index]
            is_pair = isinstance(item, list) and len(item) == 2 and isinstance(item[0], _TIME)
            value = item[1] if has_times and is_pair else item
            is_number = value is None or (type(value) in (int, float) and not math.isinf(value))
            if not is_number or has_times != is_pair:
                raise ValueError(f"they must be numbers, or [time, number] pairs, but item {position} is {item!r:.60}")
        return items and [[str(item[0]), item[1]] if isinstance(item, list) else item for item in items]

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            try:
                ZoneInfo(name)
            except (KeyError, ValueError, OSError):
                raise ValueError(f"{name!r} is not a time zone name such as 'Europe/Berlin'") from None
        return name
