"""Finding the table among a file's rows: its header, its body and the kind of each column."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from qahc_env import limits
from qahc_env.errors import listed, suggest
from qahc_env.formats.series.numbers import is_missing, is_number
from qahc_env.formats.series.source import SAMPLE_ROWS, Cell, FileRow, Source, quoted, text_of
from qahc_env.formats.series.stamps import is_stamp, parse_stamp
from qahc_env.formats.series.units import UNIT

Kind = Literal["stamp", "number", "missing", "text"]

_SUMMARY = re.compile(
    r"#|\W*((grand |sub-? ?|daily )?total|sum|gesamt|mean|average|avg|mittel|durchschnitt|min|max|moyenne|somme)", re.I
)
_UNIT_CELL = re.compile(rf"[\[(].*[\])]|(in )?({UNIT}|\S+ ?(/| per ) ?[kM]Wh)", re.IGNORECASE)


@dataclass(frozen=True)
class FileTable:
    headers: list[str]
    kinds: list[Kind]
    cells: pd.DataFrame  # by line and column number
    has_hours_across: bool = False  # in the file; here its last two columns are the hour and the value
    picked: tuple[int, ...] = ()  # the columns by which rows were picked

    def columns(self, kind: Kind) -> list[int]:
        return [column for column, own_kind in enumerate(self.kinds) if own_kind == kind]

    def texts(self, column: int) -> pd.Series:
        return pd.Series(map(text_of, self.cells[column].tolist()), dtype=object)

    def find(self, source: Source, key: str, wanted: str) -> int:
        """The column that a key names: by its whole header, else by whole words of it, else by any part."""
        part = re.escape(" ".join(wanted.casefold().split()))
        for pattern in (f"^{part}$", rf"(?<!\w){part}(?!\w)", rf"(?!(?<=\d)\d){part}(?!(?<=\d)\d)"):
            found = [column for column, header in enumerate(self.headers) if re.search(pattern, header.casefold())]
            if len(found) > 1 and key == "column":
                found = [column for column in found if self.kinds[column] == "number"] or found
            if len(found) == 1:
                return found[0]
            if found:
                raise source.error(f"{source.key(key)}: {wanted!r} fits several columns: {self.names(found)}")
        raise source.error(f"{source.key(key)}: there is no column {wanted!r}. {suggest(wanted, self.headers)}")

    def names(self, columns: list[int]) -> str:
        return listed([quoted(self.headers[column]) for column in columns])


def find_table(source: Source, rows: list[FileRow]) -> FileTable:
    if not rows:
        raise source.error("the file is empty")
    width = max(len(row.cells) for row in rows)
    limits.check(source.name, "cells", len(rows) * width, limits.SERIES_CELLS)
    key_column, key_kind, number_columns = _survey(source, rows)

    def has_value(row: FileRow) -> bool:
        return any(is_number(row.cell(column)) for column in number_columns)

    def is_record(row: FileRow) -> bool:
        cell = row.cell(key_column)
        if key_kind == "stamp":
            return is_stamp(cell)
        if cell == "":
            return has_value(row) and not _is_summary(row)
        return is_number(cell) or is_missing(cell) or cell == source.settings.missing

    def is_damaged_record(row: FileRow) -> bool:
        return has_value(row) and re.search(r"\d", text_of(row.cell(key_column))) is not None and not _is_summary(row)

    records = [is_record(row) for row in rows]
    # A date in the title is no record: no value stands beside it and no record follows it.
    starts = (
        index
        for index, row in enumerate(rows)
        if (records[index] or is_damaged_record(row)) and (has_value(row) or all(records[index : index + 2]))
    )
    start = next(starts, 0)
    end = len(rows) - records[::-1].index(True)
    above = [row for row in rows[:start] if not all(map(is_missing, row.cells))]
    header_rows = _header_rows(source, above, number_columns)
    body, skipped = [], []
    for index, row in enumerate(rows[start:], start):
        if records[index]:
            body.append(row)
            continue
        # Without stamps, skipping a damaged value would shift every later one by an hour.
        may_be_data = has_value(row) or key_kind == "number"
        is_label = _is_summary(row) or any(row.cells == header.cells for header in header_rows)
        if is_damaged_record(row) or (may_be_data and index < end and not is_label):
            expected = "a date or a time" if key_kind == "stamp" else "a number"
            raise source.error(f"{quoted(row.cell(key_column))} is not {expected}", row.line)
        skipped.append(row.line)
    source.note_lines("Skipped {} above the table", [row.line for row in rows[:start] if row not in header_rows])
    source.note_lines("Skipped {} of totals, remarks or other text", skipped)
    headers = _headers(source, header_rows, body)
    kinds = [_column_kind(body, column) for column in range(len(headers))]
    return FileTable(headers, kinds, cells_of(body, len(headers)))


def cells_of(rows: list[FileRow], width: int) -> pd.DataFrame:
    padded = [row.cells[:width] + [""] * (width - len(row.cells)) for row in rows]
    return pd.DataFrame(padded, [row.line for row in rows], dtype=object)


def header_words(header: str) -> str:
    """In lower case and with spaces, so that "DeliveryHour" and "delivery_hour" are both "delivery hour"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header).lower()


def _kind(cell: Cell) -> Kind:
    return "missing" if is_missing(cell) else "number" if is_number(cell) else "stamp" if is_stamp(cell) else "text"


def sample_of(rows: list[Any]) -> list[Any]:
    # An odd stride does not keep landing on one hour of the day.
    return rows[:: len(rows) // SAMPLE_ROWS | 1]


def _survey(source: Source, rows: list[FileRow]) -> tuple[int, Kind, list[int]]:
    """The column that every record fills, the kind of its cells, and the columns that hold numbers."""
    sample = [row for row in sample_of(rows) if any(_kind(cell) in ("number", "stamp") for cell in row.cells)]
    # A row of totals would outvote the date of a table with one day.
    sample = [row for row in sample if not _is_summary(row)] or sample
    kinds = [[_kind(cell) for cell in row.cells] for row in sample]
    counts = Counter((kind, column) for row in kinds for column, kind in enumerate(row))
    number_columns = sorted(
        column
        for kind, column in counts
        if kind == "number" and counts[kind, column] > max(counts["stamp", column], counts["text", column] / 2)
    )
    stamp_columns = [column for kind, column in counts if kind == "stamp" and 2 * counts[kind, column] > len(kinds)]
    if stamp_columns:
        return min(stamp_columns), "stamp", number_columns
    if not number_columns:
        raise source.error(f"the file holds no column of numbers (it starts with {quoted(rows[0].cells[0])})")
    return max(number_columns, key=lambda column: 2 * counts["number", column] > len(kinds)), "number", number_columns


def _is_summary(row: FileRow) -> bool:
    return _SUMMARY.match(text_of(next(cell for cell in row.cells if cell != ""))) is not None


def _header_rows(source: Source, above: list[FileRow], number_columns: list[int]) -> list[FileRow]:
    """The last row that names a number column, and the one before it if that last row only gives units."""
    named = [row for row in above if any(row.cell(column) != "" for column in number_columns)]
    # Where spaces part the cells, a stamp may take two and so push the numbers past the header's end.
    if not named and (not number_columns or source.separator == " "):
        named = above
    if len(number_columns) > 2 and source.separator != " ":
        named = [row for row in named if any(cell != "" for cell in row.cells[1:])]  # One cell is a title.
    if len(named) > 1:
        labels = [text_of(named[-1].cell(column))[:100] for column in number_columns]
        if any(map(_UNIT_CELL.fullmatch, labels)):
            return named[-2:]
    return named[-1:]


def _headers(source: Source, header_rows: list[FileRow], body: list[FileRow]) -> list[str]:
    usual_width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    width = max((len(row.cells) for row in header_rows), default=usual_width)
    headers = [" ".join(text_of(row.cell(column)) for row in header_rows).strip() for column in range(width)]
    second = parse_stamp(body[0].cell(1))
    if source.separator == " " and usual_width == width + 1 and second and not second.date:
        headers.insert(1, "")  # The space in "2024-01-31 15:00" split one column in two.
    if source.separator is None:
        headers += [""] * (max(len(row.cells) for row in body) - width)
    for row in body:
        if any(cell != "" for cell in row.cells[len(headers) :]):
            raise source.error(
                f"there are {len(row.cells)} cells here, but {len(headers)} columns. "
                f"Quote cells that hold {source.separator!r}, or set {source.key('separator')}",
                row.line,
            )
    if source.separator:
        short = [row.line for row in body if len(row.cells) < min(usual_width, len(headers))]
        source.note_lines("Took the last cells as empty in {} with too few cells", short)
    return [header or f"column {number}" for number, header in enumerate(headers, 1)]


def _column_kind(body: list[FileRow], column: int) -> Kind:
    for rows in (sample_of(body), body):
        counts = Counter(_kind(cell) for row in rows if (cell := row.cell(column)) != "")
        del counts["missing"]
        if counts:
            return counts.most_common(1)[0][0]
    return "missing"
