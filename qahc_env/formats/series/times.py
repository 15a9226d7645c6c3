"""Which columns tell the time, and the local clock time of every row."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qahc_env.formats.series.clock_changes import refuse_long_days, wall_clocks, with_first_pass_closed
from qahc_env.formats.series.dates import day_numbers
from qahc_env.formats.series.intervals import names_an_end, stated_lengths, without_drift
from qahc_env.formats.series.numbers import read_numbers
from qahc_env.formats.series.periods import period_lengths
from qahc_env.formats.series.source import SAMPLE_ROWS, Source, counted, quoted
from qahc_env.formats.series.stamps import Stamp, header_offset, parse_stamp, spelled_out
from qahc_env.formats.series.table import FileTable, sample_of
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
_MINUTE = 60
_HOURS_ACROSS = "If each hour has a column, head them 1 to 24 or 00:00 to 23:00"


@dataclass(frozen=True)
class Times:
    seconds: np.ndarray  # On the local clock, from 1970 or, without dates, from the first midnight.
    dated: bool
    columns: list[int]
    marks_end: bool = False
    lengths: np.ndarray | None = None  # in seconds, where the file gives each row's end


def read_times(source: Source, table: FileTable, value_column: int | None) -> Times:
    date_column, clock_column = _time_columns(source, table, value_column)
    columns = [column for column in dict.fromkeys((date_column, clock_column)) if column is not None]
    if source.settings.step_minutes:
        if table.has_hours_across or date_column is not None or table.columns("stamp"):
            own = "them in its header" if table.has_hours_across else table.names(columns)
            raise source.error(f"{source.key('step_minutes')} is for files without times; this has {own}")
        return Times(_counted_from_midnight(source, table), False, columns)
    if not columns:
        _refuse_unread_times(source, table, value_column)
        return Times(_counted_from_midnight(source, table), False, columns)
    source.note(f"Took the times from {table.names(columns)}.")
    days = stamps = dates = None
    if date_column is not None:
        stamps = _stamps(source, table, date_column, fill_down=clock_column != date_column)
        dates = [stamp.date or "" for stamp in stamps]
        source.refuse(table.cells[date_column], [not date for date in dates], "has no date")
        days = day_numbers(source, table.cells[date_column], table.headers[date_column], dates)
    if clock_column is None:
        raise source.error(
            f"{table.names(columns)} has dates but no times of day. If a column holds the hour, name it in "
            f"{source.key('time_column')}. {_HOURS_ACROSS}"
        )
    if days is None and table.has_hours_across:
        days = table.cells.index.factorize()[0]
    header, dated = table.headers[clock_column], dates is not None
    if stamps is None or clock_column != date_column:
        if table.kinds[clock_column] == "stamp":
            stamps = _stamps(source, table, clock_column)
        else:
            free = [column for column in table.columns("number") if column not in (*columns, *table.picked)]
            stamps = _numbered(source, table, clock_column, days, free if value_column is None else [value_column])
    clocks = without_drift(np.array([stamp.seconds or 0 for stamp in stamps]))
    midnights = _through_midnights(clocks) - clocks if days is None else days * DAY
    stated = stated_lengths(source, table, clock_column, stamps, midnights, clocks, dates)
    if days is None:
        refuse_long_days(source, table.cells[clock_column], clocks)
    elif stamps[0].utc_offset is None and header_offset(header) is None:
        clocks = wall_clocks(source, table, clock_column, clocks, days, dated)
    is_start = stamps[0].is_interval or (stated is not None and source.settings.time_marks is None)
    marks_end = _marks_end(source, header, is_start, clocks, days)
    # Just before its stamp, a value that ends there falls in the hour that it belongs to.
    if marks_end:
        clocks -= 1
    seconds = _through_midnights(clocks) if days is None else days * DAY + clocks
    if marks_end and dated and stamps[0].utc_offset is None:
        seconds = with_first_pass_closed(seconds + 1) - 1
    seconds = _on_local_clock(source, seconds, stamps, header, dated)
    if stated is None or marks_end:
        return Times(seconds, dated, columns, marks_end)
    lengths, end_column = stated
    return Times(seconds, dated, [*columns, end_column], lengths=lengths)


def _time_columns(source: Source, table: FileTable, value_column: int | None) -> tuple[int | None, int | None]:
    """The column with the date and the one with the time of day. They may be the same."""
    headers = table.headers
    named = [column for column, header in enumerate(headers) if _TIME_HEADER.fullmatch(header[:100])]
    candidates = [
        column
        for column in dict.fromkeys(table.columns("stamp") + named + _counter(table))
        if column not in (value_column, *table.picked) and table.kinds[column] != "missing"
    ]
    wants_utc = source.settings.time_zone is not None
    candidates.sort(key=lambda c: (names_an_end(headers[c]), (header_offset(headers[c]) is None) == wants_utc))
    candidates.sort(key=lambda column: table.kinds[column] != "stamp" and column not in named)
    if source.settings.time_column is not None:
        candidates.insert(0, table.find(source, "time_column", source.settings.time_column))
    if table.has_hours_across:
        candidates.insert(0, len(headers) - 2)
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
    if len({stamp.utc_offset for stamp in stamps}) > _MOST_OFFSETS:
        return [stamp._replace(utc_offset=None, is_interval=True) for stamp in stamps]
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
        seconds = numbers * (_MINUTE if unit[1] else 1)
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
    return [Stamp(None, second, None, False) for second in seconds.tolist()]


def _marks_end(source: Source, header: str, is_interval: bool, clocks: np.ndarray, days: np.ndarray | None) -> bool:
    if source.settings.time_marks == "end" and is_interval:
        raise source.error(f'{source.key("time_marks")} is "end", but the times are intervals. Remove the key')
    if source.settings.time_marks or is_interval:
        return source.settings.time_marks == "end"
    moments = np.unique(clocks if days is None else days * DAY + clocks)
    first_step = moments[1] - moments[0] if len(moments) > 1 else np.inf
    if names_an_end(header):
        reason = "the header says so"
    elif clocks.min() > 0 and (clocks == DAY).any():
        reason = "the days run to 24:00"
    elif moments[-1] % DAY == 0 and moments[0] % DAY == first_step and first_step <= HOUR:
        reason = "they run from one step after midnight to midnight"
    else:
        return False
    source.note(f"Took each time as its interval's end, as {reason}; {source.key('time_marks')} settles it.")
    return True


def _through_midnights(clocks: np.ndarray) -> np.ndarray:
    """Times without dates: one day in any order if none repeats, else a new day whenever the clock starts over."""
    if len(np.unique(clocks)) == len(clocks):
        return clocks % DAY if clocks.max() < DAY else clocks
    steps = np.diff(clocks)
    direction = -1 if np.median(steps) < 0 else 1
    days = direction * np.cumsum(np.r_[0, direction * steps < -DAY / 2])
    return (days - days.min()) * DAY + clocks


def _on_local_clock(source: Source, seconds: np.ndarray, stamps: list[Stamp], header: str, dated: bool) -> np.ndarray:
    zone, key = source.settings.time_zone, source.key("time_zone")
    usual = header_offset(header)
    offsets = np.array([usual if stamp.utc_offset is None else stamp.utc_offset for stamp in stamps], dtype=float)
    known = ~np.isnan(offsets)
    if zone is None:
        if known.any():
            clock = "with their UTC offsets" if offsets.any() else "in UTC"
            source.note(f"Took the times as written, {clock}; set {key} to move them to another clock.")
        return seconds
    if not dated or not known.any():
        source.note(f"Took the times as local already: {key} moves only dates with a UTC offset.")
        return seconds
    utc = pd.DatetimeIndex((seconds[known] - offsets[known].astype(int)).astype("datetime64[s]"), tz="UTC")
    seconds[known] = utc.tz_convert(zone).tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)
    source.note(f"Moved {counted(known.sum(), 'time')} to the clock of {zone}.")
    return seconds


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
