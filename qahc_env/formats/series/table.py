"""Finding the table among a file's rows: its header, its body and the kind of each column."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from statistics import mode
from typing import Any, Literal

import pandas as pd

from qahc_env import limits
from qahc_env.errors import listed, suggest
from qahc_env.formats.series.numbers import is_gap, is_missing, is_number
from qahc_env.formats.series.source import SAMPLE_ROWS, Cell, Rows, Source, quoted, text_of
from qahc_env.formats.series.stamps import is_stamp, parse_stamp
from qahc_env.formats.series.units import UNIT

Kind = Literal["stamp", "number", "missing", "text"]

_SUMMARY = re.compile(
    r"#|\W*((grand |sub-? ?|daily )?total|sum|gesamt|mean|average|avg|mittel|durchschnitt|min|max|moyenne|somme)", re.I
)
_COUNT = re.compile(r"^(?:he?|hour)? ?(\d{1,8})(?:[.,]0+)? ?[abxh*]?$", re.IGNORECASE)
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

    def counts(self, column: int) -> pd.Series:
        """The whole numbers in cells such as "7", "7.0", "HE 7" or "3B", else NaN."""
        return self.texts(column).str.extract(_COUNT, expand=False).astype(float)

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
                raise source.error(f"`{key}`: {wanted!r} fits several columns: {self.names(found)}")
        raise source.error(f"`{key}`: there is no column {wanted!r}. {suggest(wanted, self.headers)}")

    def names(self, columns: list[int]) -> str:
        return listed([quoted(self.headers[column]) for column in columns])


def find_table(source: Source, rows: Rows) -> FileTable:
    if not rows:
        raise source.error("the file is empty")
    widths = pd.Series(map(len, rows.values()), list(rows))
    limits.check(source.name, "cells", len(rows) * widths.max(), limits.SERIES_CELLS)
    cells = pd.DataFrame(dict(enumerate(zip_longest(*rows.values(), fillvalue=""))), widths.index, dtype=object)
    is_summary = pd.Series(map(_is_summary, rows.values()), cells.index)
    key_column, has_stamps, numbers = _survey(source, cells, is_summary)
    keys = cells[key_column]
    has_value = pd.Series([any(map(is_number, row)) for row in cells[numbers].to_numpy()], cells.index)
    is_record = keys.map(is_stamp if has_stamps else lambda cell: is_number(cell) or is_gap(source, cell))
    is_record &= (keys != "") | (has_value & ~is_summary)
    is_damaged = ~is_record & has_value & ~is_summary & keys.map(text_of).str.contains(r"\d")
    # A date in the title is no record: no value stands beside it and no record follows it.
    start = (is_damaged | (is_record & (has_value | is_record.shift(-1, fill_value=True)))).idxmax()
    header = _header_rows(source, cells[cells.index < start], numbers)
    is_skipped = ~is_record & (cells.index >= start)
    is_label = is_summary | cells.index.isin(
        [at for at in cells.index[is_skipped] if rows[at] in map(rows.get, header)]
    )
    # Without stamps, skipping a damaged value would shift every later one by an hour.
    may_be_data = (has_value | (not has_stamps)) & ~is_label & (cells.index < is_record[::-1].idxmax())
    cause = "is not a date or a time" if has_stamps else "is not a number"
    source.refuse(keys, is_skipped & (is_damaged | may_be_data), cause)
    source.note_lines("Skipped {} above the table", cells.index[cells.index < start].drop(header))
    source.note_lines("Skipped {} of totals, remarks or other text", cells.index[is_skipped])
    body = cells[is_record & (cells.index >= start)]
    headers = _headers(source, cells.loc[header], body, widths)
    body = body.iloc[:, : len(headers)]
    return FileTable(headers, [_column_kind(column.tolist()) for _, column in body.items()], body)


def header_words(header: str) -> str:
    """In lower case and with spaces, so that "DeliveryHour" and "delivery_hour" are both "delivery hour"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", header).lower()


def sample_of(rows: Any) -> Any:
    return rows[:: len(rows) // SAMPLE_ROWS | 1]  # An odd stride does not keep landing on one hour of the day.


def _kind(cell: Cell) -> Kind:
    return "missing" if is_missing(cell) else "number" if is_number(cell) else "stamp" if is_stamp(cell) else "text"


def _column_kind(cells: list[Cell]) -> Kind:
    kinds = [kind for kind in map(_kind, sample_of(cells)) if kind != "missing"]
    return mode(kinds or [_kind(cell) for cell in cells if not is_missing(cell)] or ["missing"])


def _is_summary(row: list[Cell]) -> bool:
    return _SUMMARY.match(text_of(next(cell for cell in row if cell != ""))) is not None


def _survey(source: Source, cells: pd.DataFrame, is_summary: pd.Series) -> tuple[int, bool, list[int]]:
    """The column that every record fills, whether it holds stamps, and the columns that hold numbers."""
    kinds = sample_of(cells).map(_kind)
    kinds = kinds[kinds.isin(["number", "stamp"]).any(axis="columns")]
    if not is_summary[kinds.index].all():  # A row of totals would outvote the date of a table with one day.
        kinds = kinds[~is_summary[kinds.index]]
    numbers, stamps, texts = ((kinds == kind).sum() for kind in ("number", "stamp", "text"))
    number_columns = cells.columns[(numbers > stamps) & (2 * numbers > texts)].tolist()
    if (2 * stamps > len(kinds)).any():
        return (2 * stamps > len(kinds)).idxmax(), True, number_columns
    if not number_columns:
        raise source.error(f"the file holds no column of numbers (it starts with {quoted(cells.iat[0, 0])})")
    return (2 * numbers[number_columns] > len(kinds)).idxmax(), False, number_columns


def _header_rows(source: Source, above: pd.DataFrame, number_columns: list[int]) -> list[int]:
    """The last row that names a number column, and the one before it if that last row only gives units."""
    above = above[~above.map(is_missing).all(axis="columns")]
    named = above[(above[number_columns] != "").any(axis="columns")]
    # Where spaces part the cells, a stamp may take two and so push the numbers past the header's end.
    if named.empty and (not number_columns or source.separator == " "):
        named = above
    if len(number_columns) > 2 and source.separator != " ":
        named = named[(named.iloc[:, 1:] != "").any(axis="columns")]  # One cell is a title.
    has_units = any(_UNIT_CELL.fullmatch(text_of(cell)[:100]) for cell in named[number_columns].tail(1).to_numpy().flat)
    return named.tail(2 if has_units else 1).index.tolist()


def _headers(source: Source, header: pd.DataFrame, body: pd.DataFrame, widths: pd.Series) -> list[str]:
    usual_width = mode(widths[body.index])
    width = max(widths[header.index], default=usual_width)
    headers = [" ".join(map(text_of, header[column])).strip() for column in range(width)]
    if (
        source.separator == " "
        and usual_width == width + 1
        and (clock := parse_stamp(body.iat[0, 1]))
        and not clock.date
    ):
        headers.insert(1, "")  # The space in "2024-01-31 15:00" split one column in two.
    if source.separator is None:
        headers += [""] * (widths[body.index].max() - width)
    if (is_long := (body.iloc[:, len(headers) :] != "").any(axis="columns")).any():
        cause = f"there are {widths[is_long.idxmax()]} cells here, but {len(headers)} columns"
        raise source.error(f"{cause}. Quote cells that hold {source.separator!r}, or set `separator`", is_long.idxmax())
    if source.separator:
        short = body.index[widths[body.index] < min(usual_width, len(headers))]
        source.note_lines("Took the last cells as empty in {} with too few cells", short)
    return [header or f"column {number}" for number, header in enumerate(headers, 1)]
