"""A column's dates to day numbers, once the order of day, month and year is settled."""

import re

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.formats.series.source import Source
from qahc_env.formats.series.stamps import MONTHS

_ORDER_NAMES = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_HEADER_ORDERS = {"dmy": r"(dd|tt|jj)\W?mm\W?[yja]{2}", "mdy": r"mm\W?dd\W?yy", "ymd": r"yy\W?mm\W?dd"}


def day_numbers(source: Source, cells: pd.Series, header: str, dates: list[str]) -> np.ndarray:
    """Days since 1970 for the date in each of these cells."""
    codes, distinct = pd.factorize(np.array(dates, dtype=object))
    limits.check(source.name, "dates", len(distinct), limits.SERIES_DAYS)
    orders = [source.settings.date_order] if source.settings.date_order else _ORDER_NAMES
    readings = pd.DataFrame({order: [_as_iso(date, order) for date in distinct] for order in orders})
    readings = readings.apply(pd.to_datetime, format="%Y-%m-%d", errors="coerce").iloc[codes]
    order = readings.count().idxmax()
    source.refuse(
        cells, readings[order].isna(), f"is not a date as {_ORDER_NAMES[order]}. Correct it, or set `date_order`"
    )
    readings = readings.dropna(axis="columns")
    differ = readings.ne(readings[order], axis="index").any(axis="columns")
    if differ.any():
        order, reason = _likely_order(readings, header, dates[0])
        advice = f"Set `date_order` to {' or '.join(map(repr, readings))}"
        source.refuse(cells, differ & (not order), f"is ambiguous in its order of day and month. {advice}")
        source.note(f"Read the ambiguous dates as {_ORDER_NAMES[order]}, {reason}; `date_order` settles it.")
    return readings[order].to_numpy("datetime64[D]").astype(np.int64)


def _as_iso(date: str, order: str) -> str:
    """A named month or a leading year has only one order."""
    numbers = re.findall(r"\d+", date)
    order = "ymd" if len(numbers[0]) == 4 else "dmy" if len(numbers) == 2 else order
    if len(numbers) == 2:
        numbers.insert(1, next(at for at, names in enumerate(MONTHS, 1) if re.search(f"(?<![a-z])({names})", date)))
    part = dict(zip(order, numbers, strict=True))
    century = "" if len(part["y"]) != 2 else "20" if part["y"] < "70" else "19"
    return f"{century}{part['y']}-{part['m']}-{part['d']}"


def _likely_order(readings: pd.DataFrame, header: str, first_date: str) -> tuple[str, str]:
    for order in readings:
        if re.search(_HEADER_ORDERS[order], header, re.IGNORECASE):
            return order, "as the header says"
    for order, days in readings.items():
        if np.ptp(days.to_numpy("datetime64[D]").astype(np.int64)) < days.nunique():
            return order, "which gives consecutive days"
    if re.search(r"\d\. ?\d", first_date) and "dmy" in readings:
        return "dmy", "as is usual with dots"
    return "", ""
