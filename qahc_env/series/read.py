"""Reading prices or demand, from a file or from a scenario's own values, into whole days of hourly values."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from qahc_env.files import CODE_PAGES, read_bytes, read_decoded
from qahc_env.series.across import table_from_hours_across
from qahc_env.series.delimited import delimited_rows
from qahc_env.series.given import given_table
from qahc_env.series.hourly import HourlySeries, hourly_series
from qahc_env.series.numbers import read_numbers, units_in
from qahc_env.series.settings import SeriesSettings
from qahc_env.series.source import Row, Source, counted, quoted
from qahc_env.series.split_times import with_times_joined
from qahc_env.series.stacked import picked_rows, refuse_stacked
from qahc_env.series.table import Table, find_table
from qahc_env.series.times import Times, read_times
from qahc_env.series.units import price_divisor, price_units_in
from qahc_env.series.workbook import workbook_rows

_ZIP_START = b"PK\x03\x04"
_OLD_OFFICE_START = b"\xd0\xcf\x11\xe0"
_LARGEST_NEGATIVE_SHARE = 0.01
_LOGGER_GAP_VALUES = (-999, -9999, -99999)


@dataclass(frozen=True)
class _Column:
    header: str
    units: set[str]
    times: Times
    values: np.ndarray
    lines: np.ndarray


def read_prices(origin: Path | str, settings: SeriesSettings) -> HourlySeries:
    """Prices in currency per kWh. `origin` is the file, or what messages are to call `settings.values`."""
    source = Source(str(origin), "prices", settings)
    column = _read_column(source)
    is_per_kwh = settings.values is not None and settings.unit is None
    divisor = 1.0 if is_per_kwh else price_divisor(source, " ".join([column.header, *sorted(column.units)]))
    is_gap_mark = np.isin(column.values, _LOGGER_GAP_VALUES)
    if is_gap_mark.any() and settings.missing is None:
        raise source.error(
            f"{column.values[is_gap_mark][0]:g} may mark a gap. If so, set {source.key('missing')} to it. "
            'If it is a price, set that key to "none"',
            column.lines[is_gap_mark][0],
        )
    return hourly_series(source, column.header, column.times, column.values / divisor, column.lines)


def read_demand(origin: Path | str, settings: SeriesSettings) -> HourlySeries:
    """Demand in the file's own unit: never negative, and with a positive mean."""
    source = Source(str(origin), "demand", settings)
    column = _read_column(source)
    negative = column.values < 0
    if negative.mean() > _LARGEST_NEGATIVE_SHARE:
        raise source.error(
            f"a demand cannot be negative, but {column.values[negative][0]:g} is ({counted(negative.sum(), 'row')} "
            f"in all). If it marks a missing value, set {source.key('missing')} to it",
            column.lines[negative][0],
        )
    source.note_lines("Took a negative demand as missing in {}", column.lines[negative].tolist())
    steps = np.diff(column.values[np.argsort(column.times.seconds, kind="stable")])
    if settings.values is None and (steps > 0).sum() >= 24 and not (steps < 0).any():  # given values may be a ramp
        raise source.error("the demand never falls, so it is a meter's running total. Give its differences instead")
    series = hourly_series(source, column.header, column.times, np.where(negative, np.nan, column.values), column.lines)
    if not series.days.mean() > 0:
        raise source.error(f"the demand in {quoted(column.header)} is zero on every whole day")
    return series


def _read_column(source: Source) -> _Column:
    table, elapsed = (_file_table(source), None) if source.settings.values is None else given_table(source)
    column = _named_column(source, table)
    times = elapsed or read_times(source, table, column)
    if column is None:
        column = _only_number_column(source, table, times)
    header = table.headers[column]
    values = read_numbers(source, table.rows, column)
    if np.isnan(values).all():
        raise source.error(f"the column {quoted(header)} holds no values")
    others = [other for other in _free_columns(table, times) if other != column]
    refuse_stacked(source, table, times, values, others)
    if unread := [other for other in others if table.kinds[other] != "missing"]:
        source.notes.append(f"Left {counted(len(unread), 'column')} unread: {table.names(unread)}.")
    lines = np.array([row.line for row in table.rows])
    source.note_lines("Found no value in {}", lines[np.isnan(values)].tolist())
    units = units_in(row.cell(column) for row in table.rows)
    units.update(price_units_in(table.rows[0].cell(picked) for picked in table.picked))
    return _Column(header, units, times, values, lines)


def _named_column(source: Source, table: Table) -> int | None:
    wanted = source.settings.column
    if not table.has_hours_across:
        return None if wanted is None else table.find(source, "column", wanted)
    if wanted is not None:
        raise source.error(
            f"each hour has its own column here, so remove {source.key('column')}. {source.key('rows')} picks rows"
        )
    return len(table.headers) - 1


def _file_table(source: Source) -> Table:
    rows = _file_rows(source)
    table = table_from_hours_across(source, rows) or find_table(source, rows)
    return with_times_joined(source, picked_rows(source, table))


def _file_rows(source: Source) -> list[Row]:
    path = Path(source.name)
    data = read_bytes(path)
    if data.startswith(_OLD_OFFICE_START):
        raise source.error("this is an xls or a password-protected workbook. Save it as plain xlsx or CSV")
    if data.startswith(_ZIP_START):
        return workbook_rows(source, data)
    if source.settings.sheet is not None:
        raise source.error(f"{source.key('sheet')} is set, but this is not an xlsx workbook")
    text, encoding = read_decoded(path)
    source.code_page = CODE_PAGES.get(encoding)
    return delimited_rows(source, text)


def _free_columns(table: Table, times: Times) -> list[int]:
    return [column for column in range(len(table.headers)) if column not in (*times.columns, *table.picked)]


def _only_number_column(source: Source, table: Table, times: Times) -> int:
    columns = [column for column in _free_columns(table, times) if table.kinds[column] == "number"]
    if len(columns) == 1:
        return columns[0]
    # Stacked rows come first, as one of the numbers may be a meter's.
    contents = np.array([hash(tuple(row.cells)) for row in table.rows])
    refuse_stacked(source, table, times, contents, _free_columns(table, times))
    found = f"several columns hold numbers: {table.names(columns)}" if columns else "no column holds mostly numbers"
    raise source.error(f"{found}. Name the one to read in {source.key('column')}")
