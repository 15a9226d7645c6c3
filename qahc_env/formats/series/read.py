"""Reading prices or demand, from a file or from a scenario's own values, into a run of intervals on a time line."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from qahc_env.formats.files import CODE_PAGES, read_bytes, read_decoded
from qahc_env.formats.series.across import table_from_hours_across
from qahc_env.formats.series.delimited import delimited_rows
from qahc_env.formats.series.given import given_table
from qahc_env.formats.series.intervals import time_series
from qahc_env.formats.series.numbers import read_numbers, units_in
from qahc_env.formats.series.settings import SeriesSettings
from qahc_env.formats.series.source import SHEET_LINES, Source, counted, quoted
from qahc_env.formats.series.split_times import with_dates_joined, with_hours_joined
from qahc_env.formats.series.stacked import picked_rows, refuse_stacked
from qahc_env.formats.series.table import FileTable, find_table
from qahc_env.formats.series.time_series import TimeSeries
from qahc_env.formats.series.times import Times, read_times
from qahc_env.formats.series.units import currency_in, flow_unit_in, price_divisor, price_units_in
from qahc_env.formats.series.workbook import workbook_rows

_ZIP_START = b"PK\x03\x04"
_OLD_OFFICE_START = b"\xd0\xcf\x11\xe0"
_LARGEST_NEGATIVE_SHARE = 0.01
_LOGGER_GAP_VALUES = (-999, -9999, -99999)


def read_prices(origin: Path | str, settings: SeriesSettings) -> TimeSeries:
    """Prices in currency per kWh. `origin` is the file, or what messages are to call `settings.values`."""
    source = Source(str(origin), "prices", settings)
    values, times, said = _read_column(source)
    divisor = 1.0 if settings.values and settings.unit is None else price_divisor(source, said)
    gap_marks = values[values.isin(_LOGGER_GAP_VALUES)]
    advice = 'If so, set `missing` to it. If it is a price, set that key to "none"'
    if len(gap_marks) and settings.missing is None:
        raise source.error(f"{gap_marks.iloc[0]:g} may mark a gap. {advice}", gap_marks.index[0])
    source.note_lines("Took -999 or the like as a price in {}", gap_marks.index)
    return time_series(source, values / divisor, times, currency_in(f"{settings.unit or ''} {said}"))


def read_demand(origin: Path | str, settings: SeriesSettings) -> TimeSeries:
    """Demand in the file's own unit: never negative, and with a positive mean."""
    source = Source(str(origin), "demand", settings)
    values, times, said = _read_column(source)
    negative = values[values < 0]
    if len(negative) / len(values) > _LARGEST_NEGATIVE_SHARE:
        cause = f"a demand cannot be negative, but {negative.iloc[0]:g} is ({counted(len(negative), 'row')} in all)"
        raise source.error(f"{cause}. If it marks a missing value, set `missing` to it", negative.index[0])
    source.note_lines("Took a negative demand as missing in {}", negative.index)
    steps = values.iloc[np.argsort(times.seconds, kind="stable")].diff()
    if settings.values is None and (steps > 0).sum() >= 24 and not (steps < 0).any():  # given values may be a ramp
        raise source.error("the demand never falls, so it is a meter's running total. Give its differences instead")
    if not (values > 0).any():
        raise source.error(f"the demand in {quoted(values.name)} is zero throughout")
    return time_series(source, values.mask(values < 0), times, flow_unit_in(said))


def _read_column(source: Source) -> tuple[pd.Series, Times, str]:
    """The values by line, named by their header. Also their times, and that header with the units beside them."""
    table, elapsed = (_file_table(source), None) if source.settings.values is None else given_table(source)
    wanted = source.settings.column
    if table.has_hours_across and wanted:
        raise source.error("each hour has its own column here, so remove `column`. `rows` picks rows")
    column = len(table.headers) - 1 if table.has_hours_across else None
    column = table.find(source, "column", wanted) if wanted else column
    times = elapsed or read_times(source, table, column)
    if source.sheets:
        spans = pd.Series(times.seconds).groupby(table.cells.index // SHEET_LINES).describe().sort_values("min")
        if not times.dated or (spans["min"] <= spans["50%"].shift()).any():
            raise source.error("these sheets do not follow each other by date. Name the one to read in `sheet`")
    free = [other for other in range(len(table.headers)) if other not in (column, *times.columns, *table.picked)]
    if column is None:
        column = _only_number_column(source, table, times, free)
        free.remove(column)
    values = pd.Series(read_numbers(source, table.cells, column), table.cells.index, name=table.headers[column])
    if values.isna().all():
        raise source.error(f"the column {quoted(values.name)} holds no values")
    refuse_stacked(source, table, times, values.to_numpy(), free)
    if unread := [other for other in free if table.kinds[other] != "missing"]:
        source.note(f"Left {counted(len(unread), 'column')} unread: {table.names(unread)}.")
    source.note_lines("Found no value in {}", values.index[values.isna()])
    units = units_in(table.cells[column]).union(price_units_in(table.cells.iloc[0, list(table.picked)]))
    return values, times, " ".join([values.name, *sorted(units)])


def _file_table(source: Source) -> FileTable:
    path = Path(source.name)
    data = read_bytes(path)
    if data.startswith(_OLD_OFFICE_START):
        raise source.error("this is an xls or a password-protected workbook. Save it as plain xlsx or CSV")
    if data.startswith(_ZIP_START):
        sheets = workbook_rows(source, data)
    elif source.settings.sheet is not None:
        raise source.error("`sheet` is set, but this is not an xlsx workbook")
    else:
        text, encoding = read_decoded(path)
        source.code_page = CODE_PAGES.get(encoding)
        sheets = [delimited_rows(source, text)]
    tables = [table_from_hours_across(source, rows) or find_table(source, rows) for rows in sheets]
    if any(table.headers != tables[0].headers for table in tables):
        raise source.error("these sheets differ in their columns. Name the one to read in `sheet`")
    table = picked_rows(source, replace(tables[0], cells=pd.concat(table.cells for table in tables)))
    return table if source.settings.step_minutes else with_hours_joined(source, with_dates_joined(source, table))


def _only_number_column(source: Source, table: FileTable, times: Times, free: list[int]) -> int:
    columns = [column for column in free if table.kinds[column] == "number"]
    if len(columns) == 1:
        return columns[0]
    # Stacked rows come first, as one of the numbers may be a meter's.
    contents = np.array([hash(cells) for cells in table.cells.itertuples(index=False, name=None)])
    refuse_stacked(source, table, times, contents, free)
    found = f"several columns hold numbers: {table.names(columns)}" if columns else "no column holds mostly numbers"
    raise source.error(f"{found}. Name the one to read in `column`")
