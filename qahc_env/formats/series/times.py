"""Which columns tell the time, and every row's time as it is written."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from qahc_env.errors import InputError
from qahc_env.formats.series.clock_changes import wall_times
from qahc_env.formats.series.lengths import names_an_end, period_lengths, stated_lengths, without_drift
from qahc_env.formats.series.numbers import read_numbers
from qahc_env.formats.series.source import SAMPLE_ROWS, Source, quoted
from qahc_env.formats.series.stamps import Stamp, day_numbers, stamp_or_number
from qahc_env.formats.series.table import FileTable, header_words, sample_of
from qahc_env.formats.series.zones import NamedClock, named_clock
from qahc_env.network import DAY, HOUR, MINUTE

_TIME_HEADER = re.compile(
    r"(delivery|settlement|trading|local|start|unix|utc)?[ _]?"
    r"(date|datum|data|fecha|time|zeit|uhrzeit|epoch|hour|hr|he|h|t|stunde|heure|hora|ora|uur|period[eo]?|minutes?|seconds)"
    r"[ _/-]?(time|stamp|stempel|of[ _]day|end(ing)?|beginning|start(ing)?|utc|ms|s)?( ?[\[(].*)?",
    re.IGNORECASE,
)
_MOST_OFFSETS = 3
_UTC = re.compile("utc|gmt", re.IGNORECASE)
_START_HEADER = re.compile(r"start|begin|from|von|début|inicio", re.IGNORECASE)
_ZONE_HEADER = re.compile(r"(time|zeit|tijd) ?zone|\btz\b|fuseau|[fh]uso|horaria|offset")
_PLAIN_ZONE = re.compile(r"(utc|gmt).*|ces?t|mes?z|\w+/\w+", re.IGNORECASE)  # unlike WEST, which may be a place
_HOURS_ACROSS = "If each hour has a column, head them 1 to 24 or 00:00 to 23:00"

_DateAndClock = tuple[int | None, int | None]  # Two columns, which may be the same.


@dataclass
class Times:
    """`seconds` counts from 1970, or from the first midnight. An end is a second early, to fall in its own interval."""

    seconds: np.ndarray
    columns: list[int]
    dated: bool = False
    is_numbered: bool = False
    zone_name: str = ""  # the one zone of all rows, or else the headers
    marks_end: bool = False
    lengths: np.ndarray | None = None  # by the wall clock, where the file gives each row's end
    rows: pd.DataFrame = field(default_factory=pd.DataFrame)  # by line: the time's cell, day, seconds in it and zone


def read_times(source: Source, table: FileTable, value_column: int | None) -> Times:
    readings = _time_columns(source, table, value_column)
    columns = [column for column in dict.fromkeys(readings[0]) if column is not None]
    if columns and not source.settings.step_minutes:
        source.note(f"Took the times from {table.names(columns)}.")
        return _times_in(source, table, value_column, readings)
    if not source.settings.step_minutes:
        _refuse_unread_times(source, table, value_column)
    elif table.has_hours_across or readings[0][0] is not None or table.columns("stamp"):
        own = "them in its header" if table.has_hours_across else table.names(columns)
        raise source.error(f"`step_minutes` is for files without times; this has {own}")
    return Times(_counted_from_midnight(source, table), columns)


def _times_in(source: Source, table: FileTable, value_column: int | None, readings: list[_DateAndClock]) -> Times:
    """The times in the first pair of columns. Further pairs only tell whether these mark ends."""
    date_column, clock_column = readings[0]
    columns = [column for column in dict.fromkeys(readings[0]) if column is not None]
    if clock_column is None:
        cause = f"{table.names(columns)} has dates but no times of day"
        raise source.error(f"{cause}. If a column holds the hour, name it in `time_column`. {_HOURS_ACROSS}")
    days, dates = table.cells.index.factorize()[0] if table.has_hours_across else None, None
    if date_column is not None:
        rows = _stamps(source, table, date_column, fill_down=clock_column != date_column)
        dates = rows["date"]
        source.refuse(table.cells[date_column], dates.isna(), "has no date")
        days = day_numbers(source, table.cells[date_column], table.headers[date_column], dates.tolist())
    if is_numbered := clock_column != date_column and table.kinds[clock_column] != "stamp":
        free = [column for column in table.columns("number") if column not in (*columns, *table.picked)]
        seconds = _numbered(source, table, clock_column, days, free if value_column is None else [value_column])
        rows = pd.DataFrame(Stamp(None, second) for second in seconds.tolist())
    elif clock_column != date_column:
        rows = _stamps(source, table, clock_column)
    clocks = without_drift(rows["seconds"].to_numpy(float, na_value=0).astype(np.int64))
    rows = rows.assign(date=dates, seconds=clocks, day=_days_passed(clocks) if days is None else days)
    own_zone, zone_name = source.settings.time_zone, " ".join(table.headers[column] for column in columns)
    if not any(rows["zone"]) and (zone_column := _zone_column(table, zone_name, own_zone)) is not None:
        rows["zone"], columns = _filled_down(table.texts(zone_column)), [*columns, zone_column]
    if rows["zone"].nunique() == 1 and named_clock(rows["zone"][0], own_zone) != NamedClock():
        zone_name = rows["zone"][0].upper()
    times = Times(rows["day"].to_numpy() * DAY + clocks, columns, dates is not None, is_numbered, zone_name)
    marks, is_interval = source.settings.time_marks, rows["is_interval"][0]
    if marks == "end" and is_interval:
        raise source.error('`time_marks` is "end", but the times are intervals. Remove the key')
    if marks != "end" and (stated := stated_lengths(source, table, clock_column, rows)):
        times.lengths, times.columns = stated[0], [*columns, stated[1]]
    elif marks is None and not is_interval:
        beside = None
        with suppress(InputError):  # Columns that are not read need not be readable.
            beside = _times_in(replace(source, notes=[]), table, value_column, readings[1:]) if readings[1:] else None
        if reason := _reason_for_ends(source, table.headers[clock_column], times, clocks, beside):
            source.note(f"Took each time as its interval's end, as {reason}; `time_marks` settles it.")
            marks = "end"
    times.marks_end = marks == "end"
    clocks = clocks - times.marks_end
    times.seconds = (_days_passed(clocks) if days is None else days) * DAY + clocks
    times.rows = rows.assign(cell=table.cells[clock_column].to_numpy(), seconds=clocks).set_axis(table.cells.index)
    return times


def _zone_column(table: FileTable, time_headers: str, own_zone: str | None) -> int | None:
    """Where the times are headed as UTC, a column of zones is that of other times."""
    region, offset = named_clock(time_headers, own_zone)
    for column in table.columns("text") if region or offset is None else []:
        names = set(table.texts(column)) - {""}
        are_zones = _ZONE_HEADER.search(header_words(table.headers[column])) or all(map(_PLAIN_ZONE.fullmatch, names))
        if are_zones and all(named_clock(name, own_zone) != NamedClock() for name in names):
            return column
    return None


def _time_columns(source: Source, table: FileTable, value_column: int | None) -> list[_DateAndClock]:
    """The pairs of columns that tell the time, the one to read first."""
    headers = table.headers
    named = [column for column, header in enumerate(headers) if _TIME_HEADER.fullmatch(header[:100])]
    candidates = [
        column
        for column in dict.fromkeys(table.columns("stamp") + named + _counter(table))
        if column not in (value_column, *table.picked) and table.kinds[column] != "missing"
    ]
    candidates.sort(key=lambda c: (table.kinds[c] != "stamp" and c not in named, names_an_end(headers[c])))
    firsts = {column: stamp_or_number(table.texts(column)[0]) or Stamp(None, None) for column in candidates}
    in_utc = [c for c in candidates if named_clock(firsts[c].zone, None) == (None, 0) or _UTC.search(headers[c])]
    utc, local = _date_and_clock(table, in_utc), _date_and_clock(table, [c for c in candidates if c not in in_utc])
    if None in utc:
        readings = [_date_and_clock(table, candidates)]
    elif None in local or len(table.cells.value_counts([*{*local}])) < 0.9 * table.cells[utc[1]].nunique():
        readings = [utc]
    else:
        readings = [utc, local] if source.settings.time_zone else [local]
    if table.has_hours_across:
        return [_date_and_clock(table, [len(headers) - 2, *candidates])]
    if source.settings.time_column is not None:
        wanted = table.find(source, "time_column", source.settings.time_column)
        readings.insert(0, _date_and_clock(table, [wanted, *sorted(candidates, key=lambda c: c not in readings[0])]))
    periods = [(readings[-1][0], c) for c in candidates if firsts[c].is_interval and c not in in_utc]
    return list(dict.fromkeys(readings + periods[:1]))


def _date_and_clock(table: FileTable, candidates: list[int]) -> _DateAndClock:
    date_column = clock_column = None
    for column in candidates:
        texts = table.texts(column).tolist()
        sample = texts[:SAMPLE_ROWS] + sample_of(texts)  # Stacked series may all start with one time.
        stamps = [stamp for text in sample if (stamp := stamp_or_number(text))]
        # Seconds counted from the start soon look like a spreadsheet's day numbers.
        counts_up = re.fullmatch(r"\d{1,4}([.,]0+)?", texts[0])
        has_date = not counts_up and 2 * sum(stamp.date is not None for stamp in stamps) > len(stamps)
        if has_date and clock_column is None and len({stamp.seconds or 0 for stamp in stamps}) > 1:
            return column, column
        if has_date:
            date_column = column if date_column is None else date_column
        elif clock_column is None:
            clock_column = column
    return date_column, clock_column


def _counter(table: FileTable) -> list[int]:
    """The first of several number columns, if it counts like an hour."""
    columns = table.columns("number")
    numbers = replace(table, cells=table.cells.head(24)).counts(columns[0]) if len(columns) > 1 else pd.Series()
    return columns[:1] if not numbers.hasnans and numbers.min() <= 1 and (numbers.diff().abs() == 1).sum() > 20 else []


def _filled_down(texts: pd.Series) -> pd.Series:
    return texts.mask(texts == "").ffill().fillna("")


def _stamps(source: Source, table: FileTable, column: int, fill_down: bool = False) -> pd.DataFrame:
    texts = _filled_down(table.texts(column)) if fill_down else table.texts(column)
    stamps = texts.map({text: stamp_or_number(text) for text in texts.unique()}.get)
    source.refuse(table.cells[column], stamps.isna(), "is not a date or a time")
    rows = pd.DataFrame(stamps.tolist())
    # No clock has this many offsets: in "31.01.2024 07:00-08:00" the last part ends an interval.
    return rows.assign(zone="", is_interval=True) if rows["zone"].nunique() > _MOST_OFFSETS else rows


def _numbered(source: Source, table: FileTable, column: int, days: np.ndarray | None, values: list[int]) -> np.ndarray:
    """Times from numbered hours, from a day's numbered periods, or from elapsed minutes or seconds."""
    name, written = table.names([column]), table.counts(column)
    cause = f"in {name} is not a date, a time or a whole hour. Correct it, or set `time_column` or `step_minutes`"
    source.refuse(table.cells[column], written.isna(), cause)
    numbers, header = written.to_numpy(int), table.headers[column].casefold()
    if unit := re.search(r"(?<![a-z])(?:(min(?:ute)?s?)|s|sec(?:ond)?s?)(?![a-z])", header):
        return numbers * (MINUTE if unit[1] else 1)
    if days is not None:
        course = read_numbers(source, table.cells, values[0]) if len(values) == 1 else np.nan
        return numbers * period_lengths(source, numbers, days, course)
    if "period" in header and numbers.max() > 25:
        raise source.error(f"the periods in {name} may be hours or shorter. Set `step_minutes`")
    source.note(f"Took {name} to count hours; `step_minutes` sets the step.")
    return numbers * HOUR


def _reason_for_ends(source: Source, header: str, times: Times, clocks: np.ndarray, beside: Times | None) -> str | None:
    """What shows that the times mark ends, if anything. `beside` is what other columns say of the same rows."""
    if names_an_end(header):
        return "the header says so"
    if beside and (beside.marks_end or beside.lengths is not None) and not _START_HEADER.search(header):
        wall, own_zone = times.seconds, source.settings.time_zone
        region, offset = named_clock(times.zone_name, own_zone)
        if own_zone and region is None and offset is not None:
            wall = wall_times(wall - offset, ZoneInfo(own_zone))
        if ((wall - beside.seconds - (1 if beside.marks_end else beside.lengths)) % DAY == 0).mean() > 0.5:
            return "the local times or periods beside them end then"
    moments = np.unique(times.seconds if times.dated else clocks)
    first_step = moments[1] - moments[0] if len(moments) > 1 else np.inf
    if clocks.min() > 0 and (clocks == DAY).any():
        return "the days run to 24:00"
    if moments[-1] % DAY == 0 and moments[0] % DAY == first_step and first_step <= HOUR:
        return "they run from one step after midnight to midnight"
    if not (times.is_numbered and times.dated and clocks.min() > 0):
        return None
    if clocks.min() != first_step:
        cause = f"{quoted(header)} holds only part of a day, and may count from 0 or from 1"
        raise source.error(f'{cause}. Set `time_marks` to "start" for 0, or to "end" for 1')
    return "they are numbered from 1"


def _days_passed(clocks: np.ndarray) -> np.ndarray:
    """Times without dates: one day in any order if none repeats, else a new day whenever the clock starts over."""
    if len(np.unique(clocks)) == len(clocks):
        return np.where((clocks < 0) & (clocks.max() < DAY), 1, 0)  # An end at 00:00 closes the day.
    direction = -1 if np.median(np.diff(clocks)) < 0 else 1
    days = direction * np.cumsum(np.r_[0, direction * np.diff(clocks) < -DAY / 2])
    return days - days.min()


def _refuse_unread_times(source: Source, table: FileTable, value_column: int | None) -> None:
    """Counting rows as hours would misread a file whose times are there, in a spelling that we do not know."""
    for column, kind in enumerate(table.kinds):
        cells = table.texts(column).head(SAMPLE_ROWS)
        if kind == "text":
            is_suspect = cells[cells.str.contains(r"\d")].nunique() >= 12
        else:
            numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
            is_suspect = len(table.columns("number")) > 1 and (numbers.diff()[1:] > 0).all()
        if is_suspect and column not in (value_column, *table.picked):
            across = f". {_HOURS_ACROSS}" if len(table.columns("number")) > 20 else ""
            cause = f"{table.names([column])} may hold the times, but {quoted(cells[0])} was not read as one"
            advice = "Write them like 2024-01-31 15:00, set `time_column`, or count the rows with `step_minutes`"
            raise source.error(f"{cause}. {advice}{across}", table.cells.index[0])


def _counted_from_midnight(source: Source, table: FileTable) -> np.ndarray:
    lines, minutes = table.cells.index.to_numpy(), source.settings.step_minutes or 60
    per_day = 24 * 60 // minutes
    source.note(f"Found no clock times: took a row every {minutes} minutes from midnight; `step_minutes` sets that.")
    positions = np.arange(len(lines)) if table.picked else lines - lines[0]
    gaps = (lines[:-1][np.diff(positions) > 1] + 1).tolist()
    if not gaps and (len(lines) + 1) % per_day == 0:
        cause = f"its {len(lines):,} values are one short of whole days"
        raise source.error(f"{cause}, and without times a lost row shifts all after it. Write NaN in its place")
    if not gaps or len(lines) % per_day == 0:
        return np.arange(len(lines)) * minutes * MINUTE
    if (positions[-1] + 1) % per_day:
        raise source.error("without times, an empty line may be a gap or not. Write NaN or remove it", gaps[0])
    source.note_lines("Took empty lines as missing values, starting at {}", gaps)
    return positions * minutes * MINUTE
