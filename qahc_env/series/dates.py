"""A column's dates to day numbers, once the order of day, month and year is settled."""

import re

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.series.source import Row, Source, quoted

_ORDER_NAMES = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_HEADER_ORDERS = {"dmy": r"(dd|tt|jj)\W?mm\W?[yja]{2}", "mdy": r"mm\W?dd\W?yy", "ymd": r"yy\W?mm\W?dd"}


def day_numbers(source: Source, rows: list[Row], column: int, header: str, dates: list[str]) -> np.ndarray:
    """Days since 1970 for each row's date."""
    codes, distinct = pd.factorize(np.array(dates, dtype=object))
    limits.check(source.name, "dates", len(distinct), limits.SERIES_DAYS)
    orders = [source.settings.date_order] if source.settings.date_order else list(_ORDER_NAMES)
    readings = {order: _read(list(distinct), order) for order in orders}
    fewest_failures = min(np.isnat(days).sum() for days in readings.values())
    readings = {order: days for order, days in readings.items() if np.isnat(days).sum() == fewest_failures}
    order, days = next(iter(readings.items()))
    if fewest_failures:
        row = rows[np.isnat(days[codes]).argmax()]
        raise source.error(
            f"{quoted(row.cell(column))} is not a date in the order {_ORDER_NAMES[order]}. "
            f"Correct it, or set {source.key('date_order')}",
            row.line,
        )
    differ = np.any([other != days for other in readings.values()], axis=0)
    if differ.any():
        row = rows[differ[codes].argmax()]
        order, reason = _likely_order(readings, header, distinct[0])
        if not order:
            raise source.error(
                f"the order of day and month in {quoted(row.cell(column))} is ambiguous. "
                f"Set {source.key('date_order')} to {' or '.join(map(repr, readings))}",
                row.line,
            )
        source.notes.append(
            f"Read the ambiguous dates as {_ORDER_NAMES[order]}, {reason}; {source.key('date_order')} settles it."
        )
    return readings[order].astype(np.int64)[codes]


def _read(dates: list[str], order: str) -> np.ndarray:
    """NaT where a date does not exist in this order. A named month or a leading year has only one order."""
    iso = []
    for date in dates:
        numbers = re.findall(r"\d+", date)
        own_order = "dmy" if "m" in date else "ymd" if len(numbers[0]) == 4 else order
        part = dict(zip(own_order, numbers, strict=True))
        century = "" if len(part["y"]) != 2 else "20" if part["y"] < "70" else "19"
        iso.append(f"{century}{part['y']}-{part['m']}-{part['d']}")
    return pd.to_datetime(iso, format="%Y-%m-%d", errors="coerce").to_numpy().astype("datetime64[D]")


def _likely_order(readings: dict[str, np.ndarray], header: str, first_date: str) -> tuple[str, str]:
    for order in readings:
        if re.search(_HEADER_ORDERS[order], header, re.IGNORECASE):
            return order, "as the header says"
    unbroken = [order for order, days in readings.items() if np.ptp(days.astype(np.int64)) < len(days)]
    if unbroken:
        return unbroken[0], "which gives consecutive days"
    if "." in first_date and "dmy" in readings:
        return "dmy", "as is usual with dots"
    return "", ""
