"""A table with a row for each day and a column for each hour, turned into one with a row for each hour."""

import re
from itertools import islice

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.formats.series.lengths import FEWEST_HOURS, PERIODS_IN_AN_HOUR
from qahc_env.formats.series.numbers import is_gap, is_number
from qahc_env.formats.series.source import SAMPLE_ROWS, Cell, Rows, Source, quoted, text_of
from qahc_env.formats.series.stamps import parse_stamp
from qahc_env.formats.series.table import FileTable, find_table
from qahc_env.formats.series.units import price_units_in
from qahc_env.network import DAY, HOUR

_HOUR_WORD = r"he?|hr|hour(?:[ _]?(?:end|beginn|start)(?:ing)?)?|hora|heure|stunde|ora|uur|period[eo]?|sp|hh|p|q"
_PART_WORD = r"q|qh|quarter|hh?|half|part|interval|vs|viertelstunde|cuarto"
_NUMBERED = re.compile(
    rf"(?P<word>(?:[^\W\d]+[ _])?(?:{_HOUR_WORD}))?[ _.]?(?P<number>\d{{1,3}})(?:[.,]0+|:00(?= ?q))? ?[abx*]??"
    rf"(?:(?:[-_ ,./]*(?:{_PART_WORD})[ _.]?|(?(word)[-_ ./]|_))(?P<part>\d\d?))? ?(?:[abxh*]|end)?",
    re.IGNORECASE,
)
_REMARK = re.compile(r" ?[\[(].*[\])]$")


def table_from_hours_across(source: Source, rows: Rows) -> FileTable | None:
    """The table with a row for each hour, or None if the file does not have a day's hours across its columns."""
    lines = list(islice(rows, 2 * SAMPLE_ROWS))
    for position, line in enumerate(lines[: min(len(lines) - 1, SAMPLE_ROWS)], 1):
        if hours := _hour_columns(rows[line]):
            below = [rows[at] + [""] * len(rows[line]) for at in lines[position:]]
            return _unfolded(source, rows, line, hours) if _are_days(source, rows[line], below, hours) else None
    return None


def _hour_columns(header: list[Cell]) -> dict[int, str]:
    """The label of each column that is an hour or a part of one, if together they make a day."""
    if len(header) < FEWEST_HOURS or any((stamp := parse_stamp(cell)) and stamp.date for cell in header):
        return {}
    texts = pd.Series([_REMARK.sub("", text_of(cell)[:100]) for cell in header], dtype=object)
    numbered = texts[texts.str.fullmatch(_NUMBERED)].str.extract(f"(?i)^(?:{_NUMBERED.pattern})$")
    numbers, parts = numbered["number"].astype(int), numbered["part"].dropna().astype(int)
    if len(parts) >= FEWEST_HOURS:  # Hour 3 Q1 is the day's period 9.
        numbers = (numbers[parts.index] - numbers[parts.index].min()) * parts.nunique() + parts - parts.min() + 1
    texts = texts.drop(numbered.index).str.replace(r"^(\d\d)(\d\d)$", r"\1:\2", regex=True)
    stamps = {at: stamp for at, text in texts.items() if (stamp := parse_stamp(text))}
    clocks = pd.Series({at: stamp.seconds for at, stamp in stamps.items() if not stamp.date})
    if len(clocks) and clocks.iloc[-1] == 0:
        texts[clocks.index[-1]], clocks.iloc[-1] = "24:00", DAY
    labels = texts[clocks.index] if len(clocks) else numbers.astype(str)
    places = np.unique(clocks if len(clocks) else numbers)
    for per_hour in PERIODS_IN_AN_HOUR if clocks.empty or numbers.empty else ():
        step, longest = HOUR // per_hour if len(clocks) else 1, 25 * per_hour
        is_a_day = FEWEST_HOURS * per_hour <= len(places) <= len(labels) <= longest
        if is_a_day and places[0] <= step and places[-1] <= longest * step and (np.diff(places) != step).sum() <= 1:
            return labels.to_dict()
    return {}


def _are_days(source: Source, header: list[Cell], below: list[list[Cell]], hours: dict[int, str]) -> bool:
    """Whether each row below the header is a day. Columns 1 to 24 may also be meters, with a row for each time."""
    if wanted := source.settings.column:
        named = {at for at, cell in enumerate(header) if wanted.casefold() in text_of(cell).casefold()}
        fitting = named & set(hours)
        is_other_number = not fitting and any(is_number(below[0][at]) for at in named)  # such as the meters' mean
        if 0 < len(fitting) < len(hours) or (is_other_number and len(below) >= FEWEST_HOURS):
            return False
    for column in range(min(hours)):
        clocks = {stamp.seconds for row in below if (stamp := parse_stamp(row[column]))}
        is_hour = re.fullmatch(_HOUR_WORD, text_of(header[column]), re.IGNORECASE)
        if len(clocks) > 2 or (is_hour and is_number(below[0][column])):
            return False
    return True


def _unfolded(source: Source, rows: Rows, line: int, hours: dict[int, str]) -> FileTable:
    header = rows[line]
    first, last = quoted(header[min(hours)]), quoted(header[max(hours)])
    # A gas day from 06:00 ends on the next date, but a trading day from 23:00 starts on the date before.
    steps = np.diff([stamp.seconds or 0 for stamp in map(parse_stamp, hours.values()) if stamp])
    if (steps < -DAY / 2).any() and np.median(steps) > 0:
        cause = f"the hours start at {first} and pass midnight, so a row's date fits only some of them"
        raise source.error(f"{cause}. Start each row at midnight", line)
    # A header of bare numbers would pass for a row of values.
    names: list[Cell] = [f"hour {hours[at]}" if at in hours else cell for at, cell in enumerate(header)]
    source.note_lines("Skipped {} above the table", [at for at in rows if at < line])
    wide = find_table(source, {at: names if row == header else row for at, row in rows.items() if at >= line})
    others = [column for column in range(len(wide.headers)) if column not in hours]
    limits.check(source.name, "values", len(wide.cells) * len(hours), limits.SERIES_ROWS)
    limits.check(source.name, "cells", len(wide.cells) * len(hours) * len(others), limits.SERIES_CELLS)
    source.note(f"Read each row as a day, with its times in the columns {first} to {last}.")
    titles = [cell for at, row in rows.items() if at <= line for cell in row]
    units = price_units_in([*titles, *(name for at, name in enumerate(wide.headers) if at in hours)])
    values = wide.cells.reindex(columns=list(hours), fill_value="").rename(columns=hours)
    values = values.melt(var_name="hour", ignore_index=False).sort_index(kind="stable")
    # Empty cells that end a row or have a twin, as 3B has, are there for the day on which clocks go back.
    is_filled = ~values["value"].map(lambda cell: is_gap(source, cell))
    has_twin = is_filled.groupby([values.index, values["hour"].to_numpy()]).transform("any").to_numpy()
    is_inside = is_filled[::-1].groupby(level=0).cummax().to_numpy()[::-1] | ~values.index.duplicated()
    values = values[is_filled | (is_inside & ~has_twin)]
    return FileTable(
        [*(wide.headers[column] for column in others), "hours", " ".join(["values", *units])],
        [*(wide.kinds[column] for column in others), "number" if hours[min(hours)].isdecimal() else "stamp", "number"],
        pd.DataFrame(np.c_[wide.cells.loc[values.index, others], values], values.index, dtype=object),
        has_hours_across=True,
    )
