"""Times that are spread over columns: year, month and day, or an hour and the part of it."""

import re
from dataclasses import replace

import pandas as pd

from qahc_env.formats.series.lengths import FEWEST_HOURS, PERIODS_IN_AN_HOUR
from qahc_env.formats.series.numbers import is_missing
from qahc_env.formats.series.source import Source
from qahc_env.formats.series.table import FileTable, Kind, header_words

_DATE_HEADERS = (
    r"year|yr|yyyy|jahr|ann[ée]e|a[ñn]n?o|jaar",
    r"month|mo|mm|monat|mois|m[eê]s|mese|maand",
    r"day|dd|tag|jour|d[ií]a|giorno|dag",
)
_HOUR_HEADER = r"(delivery )?(hour|hr|he|stunde|heure|h?ora|uur)( ending| beginning)?"
_PART_HEADER = r"(delivery )?(interval|quarter|minute|min|viertelstunde|cuarto)"
_FIRST_YEAR = 1900
_WEEK_HEADER = re.compile(r"week|woche|semaine|semana|settimana", re.IGNORECASE)


def with_dates_joined(source: Source, table: FileTable) -> FileTable:
    columns = [column for pattern in _DATE_HEADERS if (column := _headed(table, pattern)) is not None]
    hour = len(table.headers) - 2 if table.has_hours_across else _headed(table, f"{_HOUR_HEADER}|period[eo]?|time")
    if table.headers[:3] == ["column 1", "column 2", "column 3"] and table.kinds[:5] == ["number"] * 5:
        columns, hour = [0, 1, 2], 3  # as in OMIE's files, which have no header
    if len(columns) < 3 or hour is None or set(table.columns("stamp")) - {hour}:
        return table
    is_blank = table.cells.map(is_missing).all(axis="columns")
    dated = replace(table, cells=table.cells[~is_blank])
    year, month, day = (dated.counts(column).map("{:02.0f}".format) for column in columns)
    texts = year + "-" + month + "-" + day
    dates = pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce")
    hours, clocks = dated.counts(hour), dated.texts(hour)
    if not _are_days_of_hours(dates, hours) or _has_weekdays(dated, columns, hour):
        return table
    if dates.hasnans:
        # Days of the year or of a model's calendar are no dates, but the hours alone may tell the days apart.
        is_hourly = not hours.max() > 25 and (clocks == clocks.shift()).mean() < 0.5
        if is_hourly and (dates.isna().sum() >= FEWEST_HOURS or (clocks != clocks.shift()).all()):
            return table
        source.refuse(texts.set_axis(dated.cells.index), dates.isna(), f"in {table.names(columns)} is not a date")
    source.note_lines("Skipped {} with no date or value", table.cells.index[is_blank])
    return _joined(source, dated, columns, texts, "stamp")


def _are_days_of_hours(dates: pd.Series, hours: pd.Series) -> bool:
    """They are not in a typical year, which takes each month from another year, or where hours never start over."""
    if dates.isna().mean() > 0.5 or dates.min().year < _FIRST_YEAR:
        return False
    are_close = (dates.max() - dates.min()).days <= 2 * dates.nunique()
    by_date = hours.groupby(dates)
    # A gas day keeps its date past midnight.
    pass_midnight = (hours.diff() == 1).mean() > 0.8 and (by_date.first() > by_date.last()).mean() > 0.5
    return bool(are_close and not pass_midnight and (by_date.min() > 1).mean() < 0.5)


def _has_weekdays(table: FileTable, columns: list[int], hour: int) -> bool:
    """Whether the days are numbered within the week, or by their kind, rather than within the month."""
    days = table.counts(columns[2])
    if not days.max() <= 7:
        return False
    times = pd.DataFrame({column: table.texts(column) for column in (*columns, hour)})
    if times.duplicated().mean() < 0.1:
        steps = set(days.diff().dropna()) - {0}
        return bool(days.min() == 0 or (days.max() >= 5 and steps == {1, 1 - days.max()}))
    # Real dates come again too, where a column tells meters or the parts of an hour apart.
    others = [at for at, name in enumerate(table.headers) if at not in times and not _WEEK_HEADER.search(name)]
    labels = [label for label in map(table.texts, others) if label.nunique() <= len(label) / FEWEST_HOURS]
    return all(times.assign(label=label).duplicated().mean() >= 0.1 for label in labels)


def with_hours_joined(source: Source, table: FileTable) -> FileTable:
    """Hour 2, interval 1 of 4 becomes the day's period 5."""
    hour, part = _headed(table, _HOUR_HEADER), _headed(table, _PART_HEADER)
    if hour is None or part is None or not table.columns("stamp"):
        return table
    hours, parts = table.counts(hour), table.counts(part)
    count = parts.nunique()
    if hours.hasnans or parts.hasnans or hours.min() not in (0, 1) or count not in PERIODS_IN_AN_HOUR[1:]:
        return table
    step = (parts.max() - parts.min()) / (count - 1)
    # A quarter may also be one of the year.
    divides_hours = parts.groupby([table.texts(table.columns("stamp")[0]), hours]).nunique().mean() > 1.5
    if step not in (1, 60 / count) or parts.min() not in (0, step) or not divides_hours:
        return table
    periods = (hours - hours.min()) * count + (parts - parts.min()) / step + hours.min()
    return _joined(source, table, [hour, part], periods, table.kinds[hour])


def _headed(table: FileTable, pattern: str) -> int | None:
    """The first column whose header fits, however its words are set apart."""
    fits = re.compile(rf"(?:{pattern})(?: ?[\[(].*)?").fullmatch
    return next((column for column, header in enumerate(table.headers) if fits(header_words(header))), None)


def _joined(source: Source, table: FileTable, columns: list[int], joined: pd.Series, kind: Kind) -> FileTable:
    """The table with `joined` in the first of these columns, and the others emptied."""
    source.note(f"Joined {table.names(columns)} into one column.")
    cells, kinds = table.cells.copy(), table.kinds.copy()
    for column in columns:
        cells[column], kinds[column] = (joined.to_numpy(), kind) if column == columns[0] else ("", "missing")
    return replace(table, cells=cells, kinds=kinds)
