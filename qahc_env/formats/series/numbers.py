"""Numbers as people write them: decimal commas, thousands marks, currency signs and marks for a missing value."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from qahc_env.formats.series.source import SAMPLE_ROWS, Cell, Source, quoted, text_of
from qahc_env.formats.series.units import UNIT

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
    """Whether this is a usual mark for a missing value, or the user's own. "-999" also covers "-999.00"."""
    return is_missing(cell) or source.settings.missing in (text_of(cell), re.sub(r"[.,]0+$", "", text_of(cell)))


def is_number(cell: Cell) -> bool:
    return _number(cell, ".") is not None or _number(cell, ",") is not None


def units_in(cells: Iterable[Cell]) -> set[str]:
    """What is written around the numbers, such as "€" or "ct/kWh"."""
    matches = (_decorated(cell) for cell in set(cells) if isinstance(cell, str))
    return {unit for match in matches if match for unit in match.group("before", "after") if unit}


def read_numbers(source: Source, cells: pd.DataFrame, column: int) -> np.ndarray:
    """One column's values, with NaN where a value is missing."""
    distinct = cells[column].drop_duplicates()
    written = distinct[[not is_gap(source, cell) for cell in distinct]]
    readings = pd.DataFrame({mark: [_number(cell, mark) for cell in written] for mark in ".,"}, dtype=float)
    source.refuse(written, readings.isna().all(axis=1), "is not a number. If it marks a gap, set `missing` to it")
    decimal = source.settings.decimal or _decimal_mark(source, cells, written, readings)
    numbers, advice = readings[decimal], "Correct it, or set `decimal`"
    source.refuse(written, numbers.isna(), f"is not a number with the decimal mark {decimal!r}. {advice}")
    source.refuse(written, numbers.abs() >= _LARGEST, "is too large to be a price or a demand")
    if decimal == "," and source.settings.decimal is None:
        source.note("Read the comma as the decimal mark.")
    return numbers.set_axis(written).reindex(cells[column]).to_numpy()


def _decimal_mark(source: Source, cells: pd.DataFrame, written: pd.Series, readings: pd.DataFrame) -> str:
    failures, differ = readings.isna().sum(), readings["."] != readings[","]
    if failures.any() or not differ.any():
        return failures.idxmin()
    # Every value is like "1,234". The other columns, or commas between the cells, may still tell.
    others = set(filter(is_number, cells.head(SAMPLE_ROWS).to_numpy().flat))
    marks = [mark for mark in ".," if all(_number(cell, mark) is not None for cell in others)]
    if len(marks) == 1:
        return marks[0]
    at = differ.argmax()
    if source.separator == "," and "." in written.iloc[at]:
        return "."
    cause = f"{quoted(written.iloc[at])} may be {readings['.'][at]:g} or {readings[','][at]:g}"
    raise source.error(f'{cause}. Set `decimal` to "." or ","', written.index[at])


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
