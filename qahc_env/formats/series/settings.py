"""The keys that the [prices] and [demand] tables share."""

import datetime
import math
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field, field_validator

VALUES_KEYS = ("unit", "time_marks", "time_zone", "file_time_zone", "step_minutes", "date_order")  # not only of files
_TIME = str | datetime.datetime | datetime.time  # TOML has times without quotes


class SeriesSettings(BaseModel):
    """`[prices]` and `[demand]` both take these keys, which say where a [series](series.md) is. Most files need only
    `file`, `column` and `unit`. Where a file leaves something open, the error names the key that settles it."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, str_min_length=1)

    file: str | None = None
    """Delimited text with any extension, or xlsx."""
    values: list[Any] | None = None
    """In place of a file: numbers, or `[time, number]` pairs."""
    column: str | None = None
    """A header or a unique part of it, any case. `"DMA 1"` does not match `DMA 10`. Without headers: `"column 2"`."""
    unit: str | None = None
    """Of prices: `"EUR/MWh"`, `"$/kWh"`, `"ct/kWh"` and the like. It must agree with any unit in the file. Of demand:
    `"L/s"`, `"m3/h"`, `"gpm"` and the like, for the whole network's demand. If neither it nor the file gives a unit,
    the series is scaled to the network's mean."""
    rows: dict[str, Annotated[str, Field(min_length=0)] | int] | None = None
    """Picks one of several zones or meters that are stacked in one column: `{ Zone = "N", PTID = 61757 }`."""
    sheet: str | None = None
    """The name of a workbook's sheet. Without it, sheets of one layout that follow each other by date are joined."""
    separator: Literal[",", ";", "\t", "|", " "] | None = None
    """A comma, semicolon, tab, vertical bar or space."""
    decimal: Literal[".", ","] | None = None
    """`"."` or `","`."""
    missing: str | None = None
    """The file's own mark for a gap, such as `"-999"` or `"offline"`."""
    time_column: str | None = None
    """The header of the times, or a part of it."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """`"dmy"`, `"mdy"` or `"ymd"`."""
    time_marks: Literal["start", "end"] | None = None
    """Whether a time marks the `"start"` or the `"end"` of its interval."""
    time_zone: str | None = None
    """The network's clock, such as `"Europe/Berlin"`. Times that are written on another clock are moved to it."""
    file_time_zone: str | None = None
    """The clock that the times are written on, where the file does not tell it: `"UTC"`, `"America/Chicago"`."""
    step_minutes: Literal[1, 5, 10, 15, 20, 30, 60] | None = None
    """For rows without clock times, counted from midnight: 1, 5, 10, 15, 20, 30 or 60, the default."""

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

    @field_validator("time_zone", "file_time_zone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        try:
            ZoneInfo("UTC" if name is None else name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone name such as 'Europe/Berlin'") from None
        return name
