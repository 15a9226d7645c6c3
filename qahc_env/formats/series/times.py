"""Which columns tell the time, and every row's time as it is written."""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from qahc_env.errors import InputError
from qahc_env.formats.series.clock_changes import wall_times
from qahc_env.formats.series.dates import day_numbers
from qahc_env.formats.series.lengths import names_an_end, stated_lengths, without_drift
from qahc_env.formats.series.numbers import read_numbers
from qahc_env.formats.series.periods import period_lengths
from qahc_env.formats.series.source import MINUTE, SAMPLE_ROWS, Source, quoted
from qahc_env.formats.series.stamps import Stamp, parse_stamp, spelled_out
from qahc_env.formats.series.table import FileTable, header_words, sample_of
from qahc_env.formats.series.zones import NamedClock, named_clock
from qahc_env.network import DAY, HOUR

_TIME_HEADER = re.compile(
    r"(delivery|settlement|trading|local|start|unix|utc)?[ _]?"
    r"(date|datum|data|fecha|time|zeit|uhrzeit|epoch|hour|hr|he|h|t|stunde|heure|hora|ora|uur|period[eo]?|minutes?|seconds)"
    r"[ _/-]?(time|stamp|stempel|of[ _]day|end(ing)?|beginning|start(ing)?|utc|ms|s)?( ?[\[(].*)?",
    re.IGNORECASE,
)
_HOUR_NUMBER = re.compile(r"^(?:he?|hour)? ?(\d{1,8})(?:[.,]0+)? ?[abxh*]?$", re.IGNORECASE)
_SPREADSHEET_DAYS = (20_000, 80_000)
_SPREADSHEET_DAY_OF_1970 = 25_569
_MOST_OFFSETS = 3
_START_HEADER = re.compile(r"start|begin|from|von|début|inicio", re.IGNORECASE)
_ZONE_HEADER = re.compile(r"(time|zeit|tijd) ?zone|\btz\b|fuseau|[fh]uso|horaria|offset")
_PLAIN_ZONE = re.compile(r"(utc|gmt).*|ces?t|mes?z|\w+/\w+", re.IGNORECASE)  # unlike WEST, which may be a place
_HOURS_ACROSS = "If each hour has a column, head them 1 to 24 or 00:00 to 23:00"

_DateAndClock = tuple[int | None, int | None]  # Two columns, which may be the same.


@dataclass(frozen=True)
class Times:
    """`seconds` counts from 1970, or from the first midnight. An end is a second early, to fall in its own interval."""

    seconds: np.ndarray
    columns: list[int]
    marks_end: bool = False
    dated: bool = False
    lengths: np.ndarray | None = None  # by the wall clock, where the file gives each row's end
    is_numbered: bool = False
    cells: pd.Series = field(default_factory=pd.Series)  # of the time of day, by line
    days: np.ndarray = field(default_factory=lambda: np.zeros(0))
    day_lengths: pd.Series = field(default_factory=pd.Series)  # of days whose hours may be counted from midnight
    zone_labels: pd.Series = field(default_factory=pd.Series)  # of each row
    zone_name: str = ""  # the one label of all rows, or else the headers


def read_times(source: Source, table: FileTable, value_column: int | None) -> Times:
    readings = _time_columns(source, table, value_column)
    columns = [column for column in dict.fromkeys(readings[0]) if column is not None]
    if source.settings.step_minutes:
        if table.has_hours_across or readings[0][0] is not None or table.columns("stamp"):
            own = "them in its header" if table.has_hours_across else table.names(columns)
            raise source.error(f"{source.key('step_minutes')} is for files without times; this has {own}")
        return Times(_counted_from_midnight(source, table), columns)
    if not columns:
        _refuse_unread_times(source, table, value_column)
        return Times(_counted_from_midnight(source, table), columns)
    source.note(f"Took the times from {table.names(columns)}.")
    return _times_in(source, table, value_column, readings)


def _times_in(source: Source, table: FileTable, value_column: int | None, readings: list[_DateAndClock]) -> Times:
    """The times in the first pair of columns. Further pairs only tell whether these mark ends."""
    date_column, clock_column = readings[0]
    columns = [column for column in dict.fromkeys(readings[0]) if column is not None]
    if clock_column is None:
        cause = f"{table.names(columns)} has dates but no times of day"
        raise source.error(
            f"{cause}. If a column holds the hour, name it in {source.key('time_column')}. {_HOURS_ACROSS}"
        )
    days = table.cells.index.factorize()[0] if table.has_hours_across else None
    stamps = dates = None
    if date_column is not None:
        stamps = _stamps(source, table, date_column, fill_down=clock_column != date_column)
        dates = [stamp.date or "" for stamp in stamps]
        source.refuse(table.cells[date_column], [not date for date in dates], "has no date")
        days = day_numbers(source, table.cells[date_column], table.headers[date_column], dates)
    is_numbered = clock_column != date_column and table.kinds[clock_column] != "stamp"
    if is_numbered:
        free = [column for column in table.columns("number") if column not in (*columns, *table.picked)]
        stamps = _numbered(source, table, clock_column, days, free if value_column is None else [value_column])
    elif stamps is None or clock_column != date_column:
        stamps = _stamps(source, table, clock_column)
    clocks = without_drift(np.array([stamp.seconds or 0 for stamp in stamps]))
    midnights = _through_midnights(clocks) - clocks if days is None else days * DAY
    lengths, end_columns = stated_lengths(source, table, clock_column, stamps, midnights, clocks, dates)
    labels, name = _zone_labels(source, table, columns, stamps)
    times = Times(midnights + clocks, columns + end_columns, False, dates is not None, lengths, is_numbered)
    times = replace(times, cells=table.cells[clock_column], zone_labels=labels, zone_name=name)
    if source.settings.time_marks == "end" and stamps[0].is_interval:
        raise source.error(f'{source.key("time_marks")} is "end", but the times are intervals. Remove the key')
    marks_end, header = source.settings.time_marks == "end", table.headers[clock_column]
    if source.settings.time_marks is None and lengths is None and not stamps[0].is_interval:
        beside = None
        if readings[1:] and not _START_HEADER.search(header):
            with suppress(InputError):  # Columns that are not read need not be readable.
                beside = _times_in(replace(source, notes=[]), table, value_column, readings[1:])
        marks_end = _marks_end(source, header, times, clocks, beside)
    times = replace(times, marks_end=marks_end, lengths=None if marks_end else lengths)
    if days is None:
        is_25th = clocks == DAY + HOUR
        if clocks.max() == DAY + HOUR and is_25th.sum() < (clocks == DAY).sum():
            cause = "ends a day of 25 hours, but without a date the clock change cannot be placed"
            source.refuse(times.cells, is_25th, f"{cause}. Add a column of dates")
        return replace(times, seconds=_through_midnights(clocks - marks_end))
    return _with_day_lengths(times, days, clocks - marks_end)


def _with_day_lengths(times: Times, days: np.ndarray, clocks: np.ndarray) -> Times:
    rows = pd.DataFrame({"day": days, "clock": clocks}).drop_duplicates().sort_values(["day", "clock"])
    by_day = rows.assign(step=rows.groupby("day")["clock"].diff()).groupby("day")
    from_one = times.marks_end and clocks.min() >= 0
    lengths = by_day["clock"].max() + (1 if times.marks_end else by_day["step"].median())
    if (lengths > DAY).mean() > 0.5 and (len(lengths) > 1 or not from_one):
        lengths = lengths.iloc[:0]  # Every day runs on past midnight.
    # Some markets call the repeated hour 25, and list it in its place among the others.
    for day in lengths.index[lengths == DAY + HOUR]:
        own = clocks[days == day]
        extra = own >= DAY
        if not extra[0] and not extra[-1] and (np.diff(own[~extra]) > 0).all():
            clocks[days == day] = np.where(extra, own[extra.argmax() - 1] // HOUR * HOUR + own % HOUR, own)
            lengths[day] = DAY
    # Clock times that stop early have only lost a row, unless they count the hours that end.
    lengths = lengths[(lengths > DAY) | times.is_numbered | from_one]
    return replace(times, seconds=days * DAY + clocks, days=days, day_lengths=lengths)


def _zone_labels(source: Source, table: FileTable, columns: list[int], stamps: list[Stamp]) -> tuple[pd.Series, str]:
    """Each row's zone, from its stamp or from a column of zones. Also the text that may name the clock of all rows."""
    own_zone, labels = source.settings.time_zone, pd.Series([stamp.zone for stamp in stamps])
    headers = " ".join(table.headers[column] for column in columns)
    region, offset = named_clock(headers, own_zone)
    for column in table.columns("text") if not any(labels) and (region or offset is None) else []:
        texts = table.texts(column)
        names = set(texts) - {""}
        are_zones = _ZONE_HEADER.search(header_words(table.headers[column])) or all(map(_PLAIN_ZONE.fullmatch, names))
        if are_zones and all(named_clock(name, own_zone) != NamedClock() for name in names):
            labels = texts.mask(texts == "").ffill().fillna("")
            break
    is_named = labels.nunique() == 1 and named_clock(labels[0], own_zone) != NamedClock()
    return labels, labels[0].upper() if is_named else headers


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
    firsts = {column: _stamp(table.texts(column)[0]) or Stamp(None, None) for column in candidates}
    in_utc = [
        c for c in candidates if re.search("(?i)utc|gmt", headers[c]) or named_clock(firsts[c].zone, None) == (None, 0)
    ]
    utc, local = _date_and_clock(table, in_utc), _date_and_clock(table, [c for c in candidates if c not in in_utc])
    if None in utc:
        readings = [_date_and_clock(table, candidates)]
    elif None in local or _count_of_times(table, local) < 0.9 * _count_of_times(table, utc):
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


def _count_of_times(table: FileTable, columns: _DateAndClock) -> int:
    return len(table.cells[list(set(columns))].drop_duplicates())


def _date_and_clock(table: FileTable, candidates: list[int]) -> _DateAndClock:
    date_column = clock_column = None
    for column in candidates:
        texts = table.texts(column).tolist()
        sample = texts[:SAMPLE_ROWS] + sample_of(texts)  # Stacked series may all start with one time.
        stamps = [stamp for text in sample if (stamp := _stamp(text))]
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
    if len(columns) < 2:
        return []
    numbers = _hour_numbers(table.texts(columns[0]).head(24))
    counts = not numbers.hasnans and numbers.min() <= 1 and (numbers.diff().abs() == 1).sum() > 20
    return columns[:1] if counts else []


def _hour_numbers(texts: pd.Series) -> pd.Series:
    return texts.str.extract(_HOUR_NUMBER, expand=False).astype(float)


def _stamp(text: str) -> Stamp | None:
    """A cell's stamp, where a number is a compact date, a spreadsheet's day count or Unix time."""
    if not re.fullmatch(r"\d{5,14}([.,]\d{1,20})?", text):
        return parse_stamp(text)
    if stamp := parse_stamp(spelled_out(text)):
        return stamp
    number = float(text.replace(",", "."))
    if _SPREADSHEET_DAYS[0] < number < _SPREADSHEET_DAYS[1]:
        return parse_stamp(str(np.datetime64(round((number - _SPREADSHEET_DAY_OF_1970) * 1440), "m")))
    number /= 1000 if number > 1e11 else 1
    return parse_stamp(f"{np.datetime64(round(number), 's')}Z") if 5e8 < number < 5e9 else None


def _stamps(source: Source, table: FileTable, column: int, fill_down: bool = False) -> list[Stamp]:
    texts = table.texts(column)
    if fill_down:
        texts = texts.mask(texts == "").ffill().fillna("")
    stamps = texts.map({text: _stamp(text) for text in texts.unique()}.get)
    source.refuse(table.cells[column], stamps.isna(), "is not a date or a time")
    # No clock has this many offsets: in "31.01.2024 07:00-08:00" the last part ends an interval.
    if len({stamp.zone for stamp in stamps}) > _MOST_OFFSETS:
        return [stamp._replace(zone="", is_interval=True) for stamp in stamps]
    return stamps.tolist()


def _numbered(
    source: Source, table: FileTable, column: int, days: np.ndarray | None, value_columns: list[int]
) -> list[Stamp]:
    """Times from numbered hours, from a day's numbered periods, or from elapsed minutes or seconds."""
    cells, name = table.cells[column], table.names([column])
    step_key = source.key("step_minutes")
    written = _hour_numbers(table.texts(column))
    advice = f"Correct it, or set {source.key('time_column')} or {step_key}"
    source.refuse(cells, written.isna(), f"in {name} is not a date, a time or a whole hour. {advice}")
    numbers, header = written.to_numpy(int), table.headers[column].casefold()
    if unit := re.search(r"(?<![a-z])(?:(min(?:ute)?s?)|s|sec(?:ond)?s?)(?![a-z])", header):
        seconds = numbers * (MINUTE if unit[1] else 1)
    elif days is None:
        if "period" in header and numbers.max() > 25:
            raise source.error(f"the periods in {name} may be hours or shorter. Set {step_key}")
        source.note(f"Took {name} to count hours; {step_key} sets the step.")
        seconds = numbers * HOUR
    else:
        values = np.full(len(numbers), np.nan)
        if len(value_columns) == 1:
            quiet = replace(source, notes=[])  # The values are read again, with their notes.
            values = read_numbers(quiet, table.cells, value_columns[0])
        step = period_lengths(source, numbers, days, values)
        seconds = numbers * step
        # Only the day on which clocks go back has a 25th hour, and then all of it.
        day_ends = pd.Series(seconds).groupby(days).transform("max").to_numpy()
        is_late = (seconds > DAY) & (day_ends + (step if numbers.min() == 0 else 0) != DAY + HOUR)
        if not is_late.any() and len(set(days)) > 1 and (day_ends > DAY).all():
            is_late = seconds == seconds.max()
        filler = f". If that cell holds a filler, empty it or set {source.key('missing')}"
        source.refuse(cells, is_late, f"is past the end of the day{filler if table.has_hours_across else ''}")
    return [Stamp(None, second) for second in seconds.tolist()]


def _marks_end(source: Source, header: str, times: Times, clocks: np.ndarray, beside: Times | None) -> bool:
    """Whether the times mark ends. `beside` is what other columns say of the same rows."""
    moments = np.unique(times.seconds if times.dated else clocks)
    first_step = moments[1] - moments[0] if len(moments) > 1 else np.inf
    if names_an_end(header):
        reason = "the header says so"
    elif beside and _meets_ends(source, times, beside):
        reason = "the local times or periods beside them end then"
    elif clocks.min() > 0 and (clocks == DAY).any():
        reason = "the days run to 24:00"
    elif moments[-1] % DAY == 0 and moments[0] % DAY == first_step and first_step <= HOUR:
        reason = "they run from one step after midnight to midnight"
    elif times.is_numbered and times.dated and clocks.min() > 0:
        if clocks.min() != first_step:
            cause = f"{quoted(header)} holds only part of a day, and may count from 0 or from 1"
            raise source.error(f'{cause}. Set {source.key("time_marks")} to "start" for 0, or to "end" for 1')
        reason = "they are numbered from 1"
    else:
        return False
    source.note(f"Took each time as its interval's end, as {reason}; {source.key('time_marks')} settles it.")
    return True


def _meets_ends(source: Source, times: Times, beside: Times) -> bool:
    if not beside.marks_end and beside.lengths is None:
        return False
    wall, own_zone = times.seconds, source.settings.time_zone
    region, offset = named_clock(times.zone_name, own_zone)
    if own_zone and region is None and offset is not None:
        wall = wall_times(wall - offset, ZoneInfo(own_zone))
    ends = beside.seconds + (1 if beside.lengths is None else beside.lengths)
    return bool(((wall - ends) % DAY == 0).mean() > 0.5)


def _through_midnights(clocks: np.ndarray) -> np.ndarray:
    """Times without dates: one day in any order if none repeats, else a new day whenever the clock starts over."""
    if len(np.unique(clocks)) == len(clocks):
        return clocks % DAY if clocks.max() < DAY else clocks
    steps = np.diff(clocks)
    direction = -1 if np.median(steps) < 0 else 1
    days = direction * np.cumsum(np.r_[0, direction * steps < -DAY / 2])
    return (days - days.min()) * DAY + clocks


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
            raise source.error(
                f"{table.names([column])} may hold the times, but {quoted(cells[0])} was not read as one. "
                f"Write them like 2024-01-31 15:00, name the column in {source.key('time_column')}, "
                f"or set {source.key('step_minutes')} to count the rows from midnight{across}",
                table.cells.index[0],
            )


def _counted_from_midnight(source: Source, table: FileTable) -> np.ndarray:
    lines, minutes = table.cells.index.to_numpy(), source.settings.step_minutes or 60
    per_day = 24 * 60 // minutes
    source.note(
        f"Found no clock times: took a row every {minutes} minutes from midnight; "
        f"{source.key('step_minutes')} sets the step."
    )
    positions = np.arange(len(lines)) if table.picked else lines - lines[0]
    gaps = (lines[:-1][np.diff(positions) > 1] + 1).tolist()
    if not gaps and (len(lines) + 1) % per_day == 0:
        raise source.error(
            f"its {len(lines):,} values are one short of whole days, and without times a lost row shifts all after it. "
            "Write NaN in its place"
        )
    if not gaps or len(lines) % per_day == 0:
        return np.arange(len(lines)) * minutes * 60
    if (positions[-1] + 1) % per_day:
        raise source.error(
            "without times, an empty line may be a missing value or not. Write NaN or remove it", gaps[0]
        )
    source.note_lines("Took empty lines as missing values, starting at {}", gaps)
    return positions * minutes * 60
