"""Which columns tell the time, and the local clock time of every row."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qahc_env.network import DAY, HOUR
from qahc_env.series.clock_changes import wall_clocks, with_first_pass_closed
from qahc_env.series.dates import day_numbers
from qahc_env.series.intervals import names_an_end, stated_lengths, without_drift
from qahc_env.series.numbers import read_numbers
from qahc_env.series.periods import period_lengths
from qahc_env.series.source import SAMPLE_ROWS, Row, Source, counted, quoted, text_of
from qahc_env.series.stamps import Stamp, header_offset, parse_stamp, spelled_out
from qahc_env.series.table import Table, sample_of

_TIME_HEADER = re.compile(
    r"(delivery|settlement|trading|local|start|unix|utc)?[ _]?"
    r"(date|datum|data|fecha|time|zeit|uhrzeit|epoch|hour|hr|he|h|t|stunde|heure|hora|ora|uur|period[eo]?|minutes?|seconds)"
    r"[ _/-]?(time|stamp|stempel|of[ _]day|end(ing)?|beginning|start(ing)?|utc|ms|s)?( ?[\[(].*)?",
    re.IGNORECASE,
)
_HOUR_NUMBER = re.compile(r"(?:he?|hour)? ?(\d{1,8})(?:[.,]0+)? ?[abxh*]?", re.IGNORECASE)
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


def read_times(source: Source, table: Table, value_column: int | None) -> Times:
    date_column, clock_column = _time_columns(source, table, value_column)
    columns = [column for column in dict.fromkeys((date_column, clock_column)) if column is not None]
    if source.settings.step_minutes and table.has_hours_across:
        raise source.error(f"{source.key('step_minutes')} is for files without times; this has them in its header")
    if source.settings.step_minutes and (date_column is not None or table.columns("stamp")):
        raise source.error(f"{source.key('step_minutes')} is for files without times; this has {table.names(columns)}")
    if source.settings.step_minutes or not columns:
        _refuse_unread_times(source, table, value_column)
        return Times(_counted_from_midnight(source, table), False, columns)
    source.notes.append(f"Took the times from {table.names(columns)}.")
    days = stamps = dates = None
    if date_column is not None:
        stamps = _stamps(source, table, date_column, fill_down=clock_column != date_column)
        dates = [stamp.date or "" for stamp in stamps]
        if "" in dates:
            row = table.rows[dates.index("")]
            raise source.error(f"{quoted(row.cell(date_column))} has no date", row.line)
        days = day_numbers(source, table.rows, date_column, table.headers[date_column], dates)
    if clock_column is None:
        raise source.error(
            f"{table.names(columns)} has dates but no times of day. If a column holds the hour, name it in "
            f"{source.key('time_column')}. {_HOURS_ACROSS}"
        )
    if days is None and table.has_hours_across:
        days = pd.factorize(np.array([row.line for row in table.rows]))[0]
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
        _refuse_long_days(source, table, clock_column, clocks)
    elif stamps[0].utc_offset is None and header_offset(header) is None:
        clocks = wall_clocks(source, table, clock_column, clocks, days, dated)
    is_start = stamps[0].is_interval or (stated is not None and source.settings.time_marks is None)
    marks_end = _marks_end(source, header, is_start, clocks, days)
    # Just before its stamp, a value that ends there falls in the hour that it belongs to.
    clocks -= marks_end
    seconds = _through_midnights(clocks) if days is None else days * DAY + clocks
    if marks_end and dated and stamps[0].utc_offset is None:
        seconds = with_first_pass_closed(seconds + 1) - 1
    seconds = _on_local_clock(source, seconds, stamps, header, dated)
    if stated is None or marks_end:
        return Times(seconds, dated, columns, marks_end)
    lengths, end_column = stated
    return Times(seconds, dated, [*columns, end_column], lengths=lengths)


def _refuse_long_days(source: Source, table: Table, column: int, clocks: np.ndarray) -> None:
    """Hours that start over each day, without dates, would run an hour late after the clocks go back."""
    starts_over = (np.abs(np.diff(clocks)) > DAY / 2).any()
    if starts_over and clocks.max() == DAY + HOUR and (clocks == DAY + HOUR).sum() < (clocks == DAY).sum():
        row = table.rows[clocks.argmax()]
        raise source.error(
            f"{quoted(row.cell(column))} ends a day of 25 hours, but without a date the clock change cannot be placed. "
            "Add a column of dates",
            row.line,
        )


def _time_columns(source: Source, table: Table, value_column: int | None) -> tuple[int | None, int | None]:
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
    sample = table.rows[:SAMPLE_ROWS] + sample_of(table.rows)  # Stacked series may all start with one time.
    for column in candidates:
        stamps = [stamp for row in sample if (stamp := _stamp(row, column))]
        # Seconds counted from the start soon look like a spreadsheet's day numbers.
        counts_up = re.fullmatch(r"\d{1,4}([.,]0+)?", text_of(table.rows[0].cell(column)))
        has_date = not counts_up and 2 * sum(stamp.date is not None for stamp in stamps) > len(stamps)
        if has_date and clock_column is None and len({stamp.seconds or 0 for stamp in stamps}) > 1:
            return column, column
        if has_date:
            date_column = column if date_column is None else date_column
        elif clock_column is None:
            clock_column = column
    return date_column, clock_column


def _counter(table: Table) -> list[int]:
    """The first of several number columns, if it counts like an hour."""
    for column in table.columns("number")[:-1][:1]:
        matches = [_HOUR_NUMBER.fullmatch(text_of(row.cell(column))) for row in table.rows[:24]]
        numbers = [int(match[1]) for match in matches if match]
        if len(numbers) == len(matches) and min(numbers) <= 1 and np.sum(np.abs(np.diff(numbers)) == 1) > 20:
            return [column]
    return []


def _stamp(row: Row, column: int) -> Stamp | None:
    """A cell's stamp, where a number is a compact date, a spreadsheet's day count or Unix time."""
    text = text_of(row.cell(column))
    if not re.fullmatch(r"\d{5,14}([.,]\d{1,20})?", text):
        return parse_stamp(text)
    if stamp := parse_stamp(spelled_out(text)):
        return stamp
    number = float(text.replace(",", "."))
    if _SPREADSHEET_DAYS[0] < number < _SPREADSHEET_DAYS[1]:
        return parse_stamp(str(np.datetime64(round((number - _SPREADSHEET_DAY_OF_1970) * 1440), "m")))
    number /= 1000 if number > 1e11 else 1
    return parse_stamp(f"{np.datetime64(round(number), 's')}Z") if 5e8 < number < 5e9 else None


def _stamps(source: Source, table: Table, column: int, fill_down: bool = False) -> list[Stamp]:
    stamps: list[Stamp] = []
    for row in table.rows:
        stamp = stamps[-1] if fill_down and stamps and row.cell(column) == "" else _stamp(row, column)
        if stamp is None:
            raise source.error(f"{quoted(row.cell(column))} is not a date or a time", row.line)
        stamps.append(stamp)
    # No clock has this many offsets: in "31.01.2024 07:00-08:00" the last part ends an interval.
    if len({stamp.utc_offset for stamp in stamps}) > _MOST_OFFSETS:
        return [stamp._replace(utc_offset=None, is_interval=True) for stamp in stamps]
    return stamps


def _numbered(
    source: Source, table: Table, column: int, days: np.ndarray | None, value_columns: list[int]
) -> list[Stamp]:
    """Times from numbered hours, from a day's numbered periods, or from elapsed minutes or seconds."""
    matches = [_HOUR_NUMBER.fullmatch(text_of(row.cell(column))) for row in table.rows]
    if None in matches:
        row = table.rows[matches.index(None)]
        raise source.error(
            f"{quoted(row.cell(column))} in {table.names([column])} is not a date, a time or a whole hour. "
            f"Correct it, or set {source.key('time_column')} or {source.key('step_minutes')}",
            row.line,
        )
    numbers = np.array([int(match[1]) for match in matches if match])
    header = table.headers[column].casefold()
    step: int | np.ndarray = HOUR
    if unit := re.search(r"(?<![a-z])(?:(min(?:ute)?s?)|s|sec(?:ond)?s?)(?![a-z])", header):
        step = _MINUTE if unit[1] else 1
    elif days is None:
        if "period" in header and numbers.max() > 25:
            raise source.error(
                f"the periods in {table.names([column])} may be hours or shorter. Set {source.key('step_minutes')}"
            )
        source.notes.append(f"Took {table.names([column])} to count hours; {source.key('step_minutes')} sets the step.")
    else:
        values = np.full(len(numbers), np.nan)
        if len(value_columns) == 1:
            quiet = replace(source, notes=[])  # The values are read again, with their notes.
            values = read_numbers(quiet, table.rows, value_columns[0])
        step = period_lengths(source, numbers, days, values)
        seconds = numbers * step
        # Only the day on which clocks go back has a 25th hour, and then all of it.
        day_ends = pd.Series(seconds).groupby(days).transform("max").to_numpy()
        is_late = (seconds > DAY) & (day_ends + step * (numbers.min() == 0) != DAY + HOUR)
        if is_late.any() or (len(set(days)) > 1 and (day_ends > DAY).all()):
            row = table.rows[np.where(is_late | (not is_late.any()), seconds, 0).argmax()]
            advice = f". If that cell holds a filler, empty it or set {source.key('missing')}"
            cause = f"{quoted(row.cell(column))} is past the end of the day"
            raise source.error(cause + advice if table.has_hours_across else cause, row.line)
    return [Stamp(None, seconds, None, False) for seconds in (numbers * step).tolist()]


def _marks_end(source: Source, header: str, is_interval: bool, clocks: np.ndarray, days: np.ndarray | None) -> bool:
    if source.settings.time_marks == "end" and is_interval:
        raise source.error(f'{source.key("time_marks")} is "end", but the times are intervals. Remove the key')
    if source.settings.time_marks or is_interval:
        return source.settings.time_marks == "end"
    moments = np.unique(clocks if days is None else days * DAY + clocks)
    if names_an_end(header):
        reason = "the header says so"
    elif clocks.min() > 0 and (clocks == DAY).any():
        reason = "the days run to 24:00"
    elif len(moments) > 1 and moments[-1] % DAY == 0 and moments[0] % DAY == moments[1] - moments[0] <= HOUR:
        reason = "they run from one step after midnight to midnight"
    else:
        return False
    source.notes.append(f"Took each time as its interval's end, as {reason}; {source.key('time_marks')} settles it.")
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
            source.notes.append(f"Took the times as written, {clock}; set {key} to move them to another clock.")
        return seconds
    if not dated or not known.any():
        source.notes.append(f"Took the times as local already: {key} moves only dates with a UTC offset.")
        return seconds
    utc = pd.DatetimeIndex((seconds[known] - offsets[known].astype(int)).astype("datetime64[s]"), tz="UTC")
    seconds[known] = utc.tz_convert(zone).tz_localize(None).to_numpy().astype("datetime64[s]").astype(np.int64)
    source.notes.append(f"Moved {counted(known.sum(), 'time')} to the clock of {zone}.")
    return seconds


def _refuse_unread_times(source: Source, table: Table, value_column: int | None) -> None:
    """Counting rows as hours would misread a file whose times are there, in a spelling that we do not know."""
    if source.settings.step_minutes:
        return
    rows = table.rows[:SAMPLE_ROWS]
    for column, kind in enumerate(table.kinds):
        cells = [text_of(row.cell(column)) for row in rows]
        if kind == "text":
            is_suspect = len({cell for cell in cells if re.search(r"\d", cell)}) >= 12
        else:
            numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce")
            is_suspect = len(table.columns("number")) > 1 and (numbers.diff()[1:] > 0).all()
        if is_suspect and column not in (value_column, *table.picked):
            across = f". {_HOURS_ACROSS}" if len(table.columns("number")) > 20 else ""
            raise source.error(
                f"{table.names([column])} may hold the times, but {quoted(cells[0])} was not read as one. "
                f"Write them like 2024-01-31 15:00, name the column in {source.key('time_column')}, "
                f"or set {source.key('step_minutes')} to count the rows from midnight{across}",
                rows[0].line,
            )


def _counted_from_midnight(source: Source, table: Table) -> np.ndarray:
    rows, minutes = table.rows, source.settings.step_minutes or 60
    per_day = 24 * 60 // minutes
    source.notes.append(
        f"Found no clock times: took a row every {minutes} minutes from midnight; "
        f"{source.key('step_minutes')} sets the step."
    )
    positions = np.arange(len(rows)) if table.picked else np.array([row.line - rows[0].line for row in rows])
    gaps = [rows[index].line + 1 for index in np.flatnonzero(np.diff(positions) > 1)]
    if not gaps and (len(rows) + 1) % per_day == 0:
        raise source.error(
            f"its {len(rows):,} values are one short of whole days, and without times a lost row shifts all after it. "
            "Write NaN in its place"
        )
    if not gaps or len(rows) % per_day == 0:
        return np.arange(len(rows)) * minutes * 60
    if (positions[-1] + 1) % per_day:
        raise source.error(
            "without times, an empty line may be a missing value or not. Write NaN or remove it", gaps[0]
        )
    source.note_lines("Took empty lines as missing values, starting at {}", gaps)
    return positions * minutes * 60
