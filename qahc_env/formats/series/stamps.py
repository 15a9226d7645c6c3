"""Time stamps: a cell's date, time of day and zone, and the order of day and month that its column settles."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.formats.series.source import Cell, Source
from qahc_env.network import DAY, HOUR

_LONGEST = 100
_SPREADSHEET_DAYS = (20_000, 80_000)
# How the months' names start in English, German, French, Spanish, Italian, Dutch and Portuguese.
_MONTHS = (
    "jan|ene|gen", "fe[bv]", "mar|mrz|mrt|maa", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "se[pt]", "o[ckut]t", "nov", "de[cz]|dic",
)  # fmt: skip
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,7}}\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|er)?"
_YEAR = r"(?:\d{4}|\d\d(?!:))"
_DATE = (
    rf"(?:\d{{4}}|\d\d?)(?:[-/]|\. ?)\d\d?(?:[-/]|\. ?)(?:\d{{4}}|\d\d?)\.?"
    rf"|{_DAY}[-/. ]*(?:de |of )?{_MONTH}[-/, ]*(?:de )?{_YEAR}"
    rf"|{_MONTH}[-/ ]*{_DAY}[-/, ]+{_YEAR}|\d{{4}}[-/ ]{_MONTH}[-/ ]{_DAY}"
)
_WEEKDAY = r"(?:[a-z]{2,10}\.?,? )??"
_CLOCK = r"(?P<hour>\d\d?)(?:(?:[:h]|(?(date)\.|:))(?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?)?"
_STAMP = re.compile(
    rf"'?(?:{_WEEKDAY}(?P<date>{_DATE})(?:$|t|_|:|,? (?:- |at )?))?"
    rf"(?:{_CLOCK} ?(?:(?P<half>[ap])\.?m\.?|h|uhr)?"
    r"(?: ?\(?(?P<zone>z|utc|[a-z]{1,3}[tz]|[a-z]+/[a-z_/]+)\)?)?(?P<offset> ?[-+]\d\d?:?(?:\d\d)?)?(?:\[[\w/]+\])?)?"
    r"(?P<end>(?: ?[-/] ?| to | bis )\d.*| - .+)?"
)
_END_CLOCK = re.compile(r"\D+\d\d?(?:[:.h]\d\d){0,2} ?(?:[ap]\.?m\.?|h|uhr)?")
_COMPACT = re.compile(r"^((?:19|20)\d\d)([01]\d)([0-3]\d)(?:[t _]?([0-2]\d):?(\d\d)?:?(\d\d)?)?(?=z?$|[-+])")
_ORDER_NAMES = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_HEADER_ORDERS = {"dmy": r"(dd|tt|jj)\W?mm\W?[yja]{2}", "mdy": r"mm\W?dd\W?yy", "ymd": r"yy\W?mm\W?dd"}


class Stamp(NamedTuple):
    date: str | None  # as written, as only the whole column tells the order of day and month
    seconds: int | None
    zone: str = ""  # as written, such as "+01:00" or "cest"
    is_interval: bool = False
    end: str = ""  # of an interval, for parse_stamp to read


def is_stamp(cell: Cell) -> bool:
    return parse_stamp(cell) is not None


def parse_stamp(cell: Cell) -> Stamp | None:
    if not isinstance(cell, str) or len(cell) > _LONGEST or not (match := _STAMP.fullmatch(_plain(cell))):
        return None
    if match["end"] and not match["date"] and not _END_CLOCK.fullmatch(match["end"]):
        return None
    offset, seconds = (match["offset"] or "").strip(), None
    # In "07:00-08:00" what looks like an offset is the interval's end. After a date, only the whole column tells.
    is_interval = bool(match["end"] or (offset.startswith("-") and not match["zone"] and not match["date"]))
    if match["hour"]:
        hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
        if match["half"] and hour <= 12:
            hour = hour % 12 + (12 if match["half"] == "p" else 0)
        seconds = hour * HOUR + minute * 60 + second
        if minute > 59 or second > 59 or (match["date"] and seconds > DAY + HOUR):
            return None
    if not (match["date"] or match["minute"] or match["half"] or (match["hour"] and is_interval)):
        return None
    zone = (offset if match["date"] or match["zone"] or not is_interval else "") or match["zone"] or ""
    end = re.sub(r"^ ?(?:[-/]|to|bis) ?", "", match["end"] or offset)
    return Stamp(match["date"], seconds, zone, is_interval, f"{end}:00" if end.isdecimal() else end)


def stamp_or_number(text: str) -> Stamp | None:
    """In a column of times, a number is a compact date, a spreadsheet's day count or Unix time."""
    if not re.fullmatch(r"\d{5,14}([.,]\d{1,20})?", text):
        return parse_stamp(text)
    number = float(text.replace(",", "."))
    if _SPREADSHEET_DAYS[0] < number < _SPREADSHEET_DAYS[1]:
        return parse_stamp(str(np.datetime64("1899-12-30") + np.timedelta64(round(number * 1440), "m")))
    number /= 1000 if number > 1e11 else 1
    unix_time = f"{np.datetime64(round(number), 's')}Z" if 5e8 < number < 5e9 else ""
    return parse_stamp(_COMPACT.sub(_with_separators, text)) or parse_stamp(unix_time)


def _with_separators(compact: re.Match[str]) -> str:
    clock = f" {compact[4]}:{compact[5] or '00'}:{compact[6] or '00'}" if compact[4] else ""
    return f"{compact[1]}-{compact[2]}-{compact[3]}{clock}"


def _plain(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\u2010-\u2015\u2212]", "-", text)
        text = "".join(char for char in unicodedata.normalize("NFKD", text) if not unicodedata.combining(char))
    # Digits alone may be a value; only their column's header can make them a time.
    return text if text.isdecimal() else _COMPACT.sub(_with_separators, text.lower())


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
        numbers.insert(1, next(at for at, names in enumerate(_MONTHS, 1) if re.search(f"(?<![a-z])({names})", date)))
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
