"""An xlsx workbook to the rows of the sheets that may hold the series."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby, islice
from typing import Any

import openpyxl

from qahc_env import limits
from qahc_env.errors import InputError, listed, suggest
from qahc_env.formats.series.numbers import is_number
from qahc_env.formats.series.source import SAMPLE_ROWS, SHEET_LINES, Cell, Rows, Source

_FEWEST_VALUES_OF_A_SERIES = 20
_SPREADSHEET_DAY_ZERO = datetime.datetime(1899, 12, 31)


def workbook_rows(source: Source, data: bytes) -> list[Rows]:
    """Formulas give the values saved with them and are never run."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.check(source.name, "unpacked bytes", unpacked, limits.XLSX_UNPACKED_BYTES)
        # openpyxl warns about styles and extensions, which hold no values.
        with (
            warnings.catch_warnings(action="ignore"),
            closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as workbook,
        ):
            names = _sheet_names(source, {sheet.title: sheet for sheet in workbook.worksheets})
            source.line_word, source.sheets = "row", names if len(names) > 1 else []
            source.name += f", {'sheets' if source.sheets else 'sheet'} {listed([*map(repr, names)])}"
            rows = _rows(source, [workbook[name] for name in names])
            return [dict(sheet) for _, sheet in groupby(rows, key=lambda row: row[0] // SHEET_LINES)] or [{}]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in zipfile, zlib, the XML parser or openpyxl, each its way.
        raise source.error(f"this is not a readable xlsx workbook ({error}). Save it as xlsx or CSV") from None


def _sheet_names(source: Source, sheets: dict[str, Any]) -> list[str]:
    if (name := source.settings.sheet) is not None:
        if name not in sheets:
            raise source.error(f"`sheet`: there is no sheet {name!r}. {suggest(name, sheets)}")
        return [name]
    heads = {name: [row for _, row in islice(_rows(source, [sheets[name]]), SAMPLE_ROWS)] for name in sheets}
    counts = {name: [sum(map(is_number, row)) for row in head] for name, head in heads.items()}
    long = [name for name in sheets if sum(map(bool, counts[name])) >= _FEWEST_VALUES_OF_A_SERIES]
    wide = [name for name in sheets if max(counts[name], default=0) >= _FEWEST_VALUES_OF_A_SERIES]
    likely = long or wide or list(sheets)
    # A month that has only begun is short, but has the header of the others.
    header = max(heads[likely[0]], key=len, default=None)
    names = [name for name in sheets if name in likely or (header in heads[name] and any(counts[name]))]
    if len(sheets) > 1:
        others = listed([repr(name) for name in sheets if name not in names])
        source.note(f"Read {listed([*map(repr, names)])}{others and ' and not '}{others}; `sheet` picks one sheet.")
    return names


def _rows(source: Source, sheets: list[Any]) -> Iterator[tuple[int, list[Cell]]]:
    rows = cells = 0
    for position, sheet in enumerate(sheets):
        sheet.reset_dimensions()  # Some programs save a wrong size, which would cut the sheet short.
        for line, values in enumerate(sheet.iter_rows(values_only=True), position * SHEET_LINES + 1):
            cells += len(values) or 1
            limits.check(source.name, "cells", cells, limits.SERIES_CELLS)
            row = [_cell(value) for value in values]
            while row and row[-1] == "":
                row.pop()
            if row:
                rows += 1
                limits.check(source.name, "rows", rows, limits.SERIES_ROWS)
                limits.check(source.name, "columns", len(row), limits.SERIES_COLUMNS)
                yield line, row


def _cell(value: object) -> Cell:
    if isinstance(value, datetime.datetime) and value.year > 1900:
        return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")  # Times filled down a column drift.
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(_SPREADSHEET_DAY_ZERO, value)
    if isinstance(value, datetime.datetime):
        value -= _SPREADSHEET_DAY_ZERO
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else " ".join(str(value).split())
