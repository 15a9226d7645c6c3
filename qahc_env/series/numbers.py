"""Numbers as people write them: decimal commas, thousands marks, currency signs and marks for a missing value."""

import re
from collections.abc import Iterable

import numpy as np

from qahc_env.series.source import SAMPLE_ROWS, Cell, Row, Source, quoted, text_of, without_zero_decimals
from qahc_env.series.units import UNIT

_LARGEST = 1e15
_LONGEST = 60
_MISSING = re.compile(
    r"[-\u2010-\u2015\u2212.?*]*|n[./]? ?[adev]\.?|k\. ?a\.|nan|null|none|nil|missing|#[\w/]+[!?]?", re.I
)
_DECORATED = re.compile(
    rf"'?(?P<open>\()?(?P<sign>[-+]?) ?(?P<before>{UNIT})? ?(?P<inner_sign>-?)"
    rf"(?P<digits>[.,]?\d(?:[\d.,' ]*[\d.,])?(?:e[-+]?\d+)?)(?P<last_sign>-?) ?(?P<after>{UNIT})?(?(open)\))",
    re.IGNORECASE,
)
_DIGITS = {
    decimal: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?P<mark>[{thousands}' ])(?:\d{{2,3}}(?P=mark))*\d{{3}})"
        rf"(?:[{decimal}]\d*)?(?:e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for decimal, thousands in (".,", ",.")
}
_PLAIN_SIGNS = str.maketrans("\u2212\u2010\u2011\u2012\u2013\u2014\u2019", "------'")


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and _MISSING.fullmatch(cell) is not None


def is_gap(source: Source, cell: Cell) -> bool:
    return is_missing(cell) or _is_mark(cell, source.settings.missing)


def is_number(cell: Cell) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def units_in(cells: Iterable[Cell]) -> set[str]:
    """What is written around the numbers, such as "€" or "ct/kWh"."""
    matches = (_decorated(cell) for cell in set(cells) if isinstance(cell, str))
    return {unit for match in matches if match for unit in match.group("before", "after") if unit}


def read_numbers(source: Source, rows: list[Row], column: int) -> np.ndarray:
    """One column's values, with NaN where a value is missing."""
    cells = [row.cell(column) for row in rows]
    written = {cell for cell in set(cells) if not is_gap(source, cell)}
    readings = {mark: {cell: _number(cell, mark) for cell in written} for mark in ".,"}
    decimal = source.settings.decimal or _decimal_mark(source, rows, column, readings)
    numbers = readings[decimal]
    for row, cell in zip(rows, cells, strict=True):
        number = numbers.get(cell, 0.0)
        if number is None:
            if is_number(cell):
                advice = f" with the decimal mark {decimal!r}. Correct it, or set {source.key('decimal')}"
            else:
                advice = f". If it marks a missing value, set {source.key('missing')} to it"
            raise source.error(f"{quoted(cell)} is not a number{advice}", row.line)
        if not abs(number) < _LARGEST:
            raise source.error(f"{quoted(cell)} is too large to be a price or a demand", row.line)
    if decimal == "," and source.settings.decimal is None:
        source.notes.append("Read the comma as the decimal mark.")
    return np.array([numbers.get(cell, np.nan) for cell in cells])


def _is_mark(cell: Cell, mark: str | None) -> bool:
    """Whether this is the user's mark for a missing value. "-999" also covers "-999.00"."""
    return mark is not None and mark in (text_of(cell), without_zero_decimals(cell))


def _decimal_mark(source: Source, rows: list[Row], column: int, readings: dict[str, dict[Cell, float | None]]) -> str:
    failures = {mark: list(numbers.values()).count(None) for mark, numbers in readings.items()}
    if failures["."] != failures[","] or readings["."] == readings[","] or failures["."]:
        return min(failures, key=failures.__getitem__)
    # Every value is like "1,234". The other columns, or commas between the cells, may still tell.
    others = {cell for row in rows[:SAMPLE_ROWS] for cell in row.cells if is_number(cell)}
    marks = [mark for mark in ".," if all(_number(cell, mark) is not None for cell in others)]
    row = next(row for row in rows if readings["."].get(row.cell(column)) != readings[","].get(row.cell(column)))
    cell = row.cell(column)
    if len(marks) == 1:
        return marks[0]
    if source.separator == "," and "." in text_of(cell):
        return "."
    raise source.error(
        f"{quoted(cell)} may be {readings['.'][cell]:g} or {readings[','][cell]:g}. "
        f'Set {source.key("decimal")} to "." or ","',
        row.line,
    )


def _decorated(text: str) -> re.Match[str] | None:
    return _DECORATED.fullmatch(text.translate(_PLAIN_SIGNS)) if len(text) <= _LONGEST else None


def _number(cell: Cell, decimal: str) -> float | None:
    if not isinstance(cell, str):
        return cell
    match = _decorated(cell)
    if not match or not (digits := _DIGITS[decimal].fullmatch(match["digits"])):
        return None
    signs = "".join(match.group("sign", "inner_sign", "last_sign")) + (match["open"] or "")
    if len(signs) > 1:
        return None
    size = float(digits[0].replace(digits["mark"] or " ", "").replace(",", "."))
    return -size if signs in ("-", "(") else size
