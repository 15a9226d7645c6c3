"""Spans of the clock as people type them, such as "22:00-06:00" or "2024-03-12 08:00-12:00"."""

import datetime
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

MINUTES_PER_DAY = 24 * 60
_TIME = r"(\d{1,2})(?::([0-5]\d))?"
_SPAN = re.compile(rf"\s*(?:(\d{{4}}-\d\d-\d\d)[ T]+)?{_TIME}\s*(?:-|\N{{EN DASH}}|to)\s*{_TIME}\s*", re.ASCII)


class Span(NamedTuple):
    date: datetime.date | None  # on which it begins. Without one, it comes every day
    first_minute: int  # after midnight
    minutes: int


def parse_span(text: str) -> Span:
    """A span may run past midnight, and one that ends as it begins is a whole day."""
    found = _SPAN.fullmatch(text)
    first, end = (60 * int(found[at]) + int(found[at + 1] or 0) for at in (2, 4)) if found else (0, 0)
    if not found or first >= MINUTES_PER_DAY or end > MINUTES_PER_DAY:
        examples = '"08:00-12:00", or "2024-03-12 22:00-06:00" for 24 h at most'
        raise ValueError(f"{text!r} is not a span of the clock such as {examples}")
    try:
        date = datetime.date.fromisoformat(found[1]) if found[1] else None
    except ValueError:
        raise ValueError(f"{found[1]} is not a date") from None
    return Span(date, first, (end - first) % MINUTES_PER_DAY or MINUTES_PER_DAY)


def clock_time(minute: int) -> str:
    return f"{minute // 60 % 24:02}:{minute % 60:02}"


def tariff_by_minute(bands: Mapping[str, float]) -> np.ndarray:
    """Every minute of the day must lie in exactly one band."""
    prices = np.full(MINUTES_PER_DAY, np.nan)
    for text, price in bands.items():
        span = parse_span(text)
        minutes = (span.first_minute + np.arange(span.minutes)) % MINUTES_PER_DAY
        if span.date:
            raise ValueError(f"{text!r} has a date, but a band comes every day")
        if len(taken := minutes[~np.isnan(prices[minutes])]):
            raise ValueError(f"{text!r} overlaps another band at {clock_time(taken[0])}")
        prices[minutes] = price
    if np.isnan(prices).any():
        raise ValueError(f"no band has a price for {clock_time(int(np.isnan(prices).argmax()))}")
    return prices
