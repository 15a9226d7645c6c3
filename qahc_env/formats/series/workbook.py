"""An xlsx workbook to the rows of one sheet."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import Any

import openpyxl

from qahc_env import limits
from qahc_env.errors import InputError, listed, suggest
from qahc_env.formats.series.numbers import is_number
from qahc_env.formats.series.source import SAMPLE_ROWS, Cell, FileRow, Source

_FEWEST_VALUES_OF_A_SERIES = 20
_SPREADSHEET_DAY_ZERO = datetime.datetime(1899, 12, 31)


def workbook_rows(source: Source, data: bytes) -> list[FileRow]:
    """The rows that are not blank. Formulas give the values saved with them and are never run."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.check(source.name, "unpacked bytes", unpacked, limits.XLSX_UNPACKED_BYTES)
        # openpyxl warns about styles and extensions, which hold no values.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as workbook,
        ):
            sheet = _choose_sheet(source, {sheet.title: sheet for sheet in workbook.worksheets})
            source.name, source.line_word = f"{source.name}, sheet {sheet.title!r}", "row"
            return list(_rows(source, sheet))
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each its way.
        raise source.error(f"this is not a readable xlsx workbook ({error}). Save it as xlsx or CSV") from None


def _choose_sheet(source: Source, sheets: dict[str, Any]) -> Any:
    name = source.settings.sheet
    if name is None:
        names = list(sheets)
        if len(names) > 1:
            counts = {title: _numbers_by_row(source, sheets[title]) for title in names}
            long = [title for title in names if len(counts[title]) >= _FEWEST_VALUES_OF_A_SERIES]
            wide = [title for title in names if max(counts[title], default=0) >= _FEWEST_VALUES_OF_A_SERIES]
            names = long or wide or names
        if len(names) > 1:
            raise source.error(f"the series may be on any of the sheets {listed(names)}. Set {source.key('sheet')}")
        name = names[0]
        if others := [repr(title) for title in sheets if title != name]:
            source.note(f"Read sheet {name!r} and not {listed(others)}; {source.key('sheet')} picks another.")
    if name not in sheets:
        raise source.error(f"{source.key('sheet')}: there is no sheet {name!r}. {suggest(name, sheets)}")
    return sheets[name]


def _numbers_by_row(source: Source, sheet: Any) -> list[int]:
    """The count of numbers in each of the sheet's first rows, leaving out the rows that have none."""
    rows = islice(_rows(source, sheet), SAMPLE_ROWS)
    return [count for row in rows if (count := sum(map(is_number, row.cells)))]


def _rows(source: Source, sheet: Any) -> Iterator[FileRow]:
    sheet.reset_dimensions()  # Some programs save a wrong size, which would cut the sheet short.
    rows = cells = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values) or 1
        limits.check(source.name, "cells", cells, limits.SERIES_CELLS)
        row = FileRow(line, [_cell(value) for value in values])
        while row.cells and row.cells[-1] == "":
            row.cells.pop()
        if row.cells:
            rows += 1
            limits.check(source.name, "rows", rows, limits.SERIES_ROWS)
            limits.check(source.name, "columns", len(row.cells), limits.SERIES_COLUMNS)
            yield row


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_SPREADSHEET_DAY_ZERO, value)
    if isinstance(value, datetime.datetime):
        if value.year > 1900:
            # Times filled down a column drift by fractions of a second.
            return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
        value = value - _SPREADSHEET_DAY_ZERO
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else " ".join(str(value).split())
