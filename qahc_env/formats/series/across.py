"""A table with a row for each day and a column for each hour, turned into one with a row for each hour."""

import re

import numpy as np

from qahc_env import limits
from qahc_env.formats.series.numbers import is_gap, is_number
from qahc_env.formats.series.periods import FEWEST_HOURS, PERIODS_IN_AN_HOUR
from qahc_env.formats.series.source import SAMPLE_ROWS, Cell, FileRow, Source, quoted, text_of
from qahc_env.formats.series.stamps import parse_stamp
from qahc_env.formats.series.table import FileTable, cells_of, find_table
from qahc_env.formats.series.units import price_units_in
from qahc_env.network import DAY, HOUR

_HOUR_WORD = r"he?|hr|hour(?:[ _]?(?:end|beginn|start)(?:ing)?)?|hora|heure|stunde|ora|uur|period[eo]?|sp|hh|p|q"
_NUMBERED = re.compile(
    rf"(?:(?:[^\W\d]+[ _])?(?:{_HOUR_WORD}))?[ _.]?(?P<number>\d{{1,3}})(?:[.,]0+)?"
    r"(?:q(?P<quarter>[1-4]))? ?(?:[abxh*]|end)?",
    re.IGNORECASE,
)
_REMARK = re.compile(r" ?[\[(].*[\])]$")


def table_from_hours_across(source: Source, rows: list[FileRow]) -> FileTable | None:
    """The table with a row for each hour, or None if the file does not have a day's hours across its columns."""
    for index, header in enumerate(rows[: min(len(rows) - 1, SAMPLE_ROWS)]):
        if hours := _hour_columns(header):
            return _unfolded(source, rows, index, hours) if _has_days_below(source, rows, index, hours) else None
    return None


def _label(cell: Cell) -> int | str | None:
    """The number of a period or a time of day, if this header is one."""
    text = _REMARK.sub("", text_of(cell)[:100])
    if match := _NUMBERED.fullmatch(text):
        number = int(match["number"])
        return 4 * (number - 1) + int(match["quarter"]) if match["quarter"] else number
    text = re.sub(r"^(\d\d)(\d\d)$", r"\1:\2", text)
    stamp = parse_stamp(text)
    return text if stamp and not stamp.date else None


def _hour_columns(header: FileRow) -> dict[int, str]:
    """The label of each column that is an hour, if together they make a day."""
    if len(header.cells) < FEWEST_HOURS or any((stamp := parse_stamp(cell)) and stamp.date for cell in header.cells):
        return {}
    labels = {column: label for column, cell in enumerate(header.cells) if (label := _label(cell)) is not None}
    if len(labels) < FEWEST_HOURS or len(set(map(type, labels.values()))) > 1:
        return {}
    stamps = [parse_stamp(label) for label in labels.values()]
    clocks = [stamp.seconds or 0 for stamp in stamps if stamp]
    if clocks and clocks[-1] == 0:
        labels[max(labels)], clocks[-1] = "24:00", DAY
    places = np.unique(clocks or [int(label) for label in labels.values()])
    steps = np.diff(places)
    for per_hour in PERIODS_IN_AN_HOUR:
        step = HOUR // per_hour if clocks else 1
        is_a_day = FEWEST_HOURS * per_hour <= len(places) <= len(labels) <= 25 * per_hour
        if is_a_day and places[0] <= step and (steps != step).sum() <= 1 and places[-1] <= 25 * per_hour * step:
            return {column: str(label) for column, label in labels.items()}
    return {}


def _has_days_below(source: Source, rows: list[FileRow], index: int, hours: dict[int, str]) -> bool:
    """Whether each row below the header is a day. Columns 1 to 24 may also be meters, with a row for each time."""
    header, body = rows[index], rows[index + 1 : index + 1 + SAMPLE_ROWS]
    if wanted := source.settings.column:
        fitting = [column for column in hours if wanted.casefold() in text_of(header.cell(column)).casefold()]
        if 0 < len(fitting) < len(hours):
            return False
        named = [at for at, cell in enumerate(header.cells) if wanted.casefold() in text_of(cell).casefold()]
        # Such as the mean of 24 meters.
        if not fitting and len(body) >= FEWEST_HOURS and any(is_number(body[0].cell(at)) for at in named):
            return False
    for column in range(min(hours)):
        clocks = {stamp.seconds for row in body if (stamp := parse_stamp(row.cell(column)))}
        is_hour = re.fullmatch(_HOUR_WORD, text_of(header.cell(column)), re.IGNORECASE)
        if len(clocks) > 2 or (is_hour and is_number(body[0].cell(column))):
            return False
    return True


def _unfolded(source: Source, rows: list[FileRow], index: int, hours: dict[int, str]) -> FileTable:
    header = rows[index]
    _refuse_other_day_starts(source, header, hours)
    # A header of bare numbers would pass for a row of values.
    names: list[Cell] = [f"hour {hours[at]}" if at in hours else cell for at, cell in enumerate(header.cells)]
    source.note_lines("Skipped {} above the table", [row.line for row in rows[:index]])
    wide = find_table(source, [FileRow(row.line, names) if row.cells == header.cells else row for row in rows[index:]])
    limits.check(source.name, "values", len(wide.cells) * len(hours), limits.SERIES_ROWS)
    others = [column for column in range(len(wide.headers)) if column not in hours]
    limits.check(source.name, "cells", len(wide.cells) * len(hours) * len(others), limits.SERIES_CELLS)
    first, last = (text_of(header.cell(column)) for column in (min(hours), max(hours)))
    source.note(f"Read each row as a day, with its times in the columns {quoted(first)} to {quoted(last)}.")
    titles = [cell for row in rows[: index + 1] for cell in row.cells]
    units = price_units_in([*titles, *(wide.headers[column] for column in hours if column < len(wide.headers))])
    days = [FileRow(line, cells) for line, *cells in wide.cells.itertuples(name=None)]
    return FileTable(
        [*(wide.headers[column] for column in others), "hours", " ".join(["values", *units])],
        [*(wide.kinds[column] for column in others), "number" if hours[min(hours)].isdecimal() else "stamp", "number"],
        cells_of([hour for day in days for hour in _hours_of(source, day, hours, others)], len(others) + 2),
        has_hours_across=True,
    )


def _refuse_other_day_starts(source: Source, header: FileRow, hours: dict[int, str]) -> None:
    """A gas day from 06:00 ends on the next date, but a trading day from 23:00 starts on the date before."""
    clocks = np.array([stamp.seconds or 0 for label in hours.values() if (stamp := parse_stamp(label))])
    if (np.diff(clocks) < -DAY / 2).any() and np.median(np.diff(clocks)) > 0:
        raise source.error(
            f"the hours start at {quoted(header.cell(min(hours)))} and pass midnight, so a row's date fits only some "
            "of them. Start each row at midnight",
            header.line,
        )


def _hours_of(source: Source, day: FileRow, hours: dict[int, str], others: list[int]) -> list[FileRow]:
    """A row for each hour of one day, without the empty cells that are there for the day on which clocks go back."""
    filled = [column for column in hours if not is_gap(source, day.cell(column))] or [min(hours)]
    labels = {hours[column] for column in filled}
    gaps = [column for column in hours if column < filled[-1] and hours[column] not in labels]
    shared = [day.cell(column) for column in others]
    return [FileRow(day.line, [*shared, hours[column], day.cell(column)]) for column in sorted(filled + gaps)]
