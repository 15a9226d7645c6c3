"""Several series in one column: picking one by the `rows` key, and refusing to mix them."""

import json
import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd

from qahc_env.errors import InputError, listed
from qahc_env.formats.series.clock_changes import may_be_clock_change
from qahc_env.formats.series.source import Source, counted, quoted
from qahc_env.formats.series.table import FileTable, header_words
from qahc_env.formats.series.times import Times
from qahc_env.network import DAY, HOUR

_MOST_CHOICES = 30
_PLACE_HEADER = re.compile(r"zon[ae]|region|node|location|station|dma|\b(area|hub|point|site|tag\b)|(?<!para)meter")
_OCCASION_HEADER = re.compile(r"time|zeit|tarif|season|week|day|set ?point")
_DAY_HEADER = re.compile(r"day|date|month|tag|d[ií]a|jour|mes|mois|monat", re.IGNORECASE)


def picked_rows(source: Source, table: FileTable) -> FileTable:
    """The rows that the `rows` key asks for. The columns that it names have then been read."""
    for header, wanted in (source.settings.rows or {}).items():
        column = table.find(source, "rows", header)
        labels = _labels(table, column)
        text = " ".join(str(wanted).split())
        fits = labels.map(_folded) == _folded(text)
        label = f"{quoted(text)} in {table.names([column])}"
        if not fits.any():
            raise source.error(f"`rows`: no row has {label}. Choose from: {_choices(labels)}")
        source.note(f"Read the {counted(fits.sum(), 'row')} of {len(fits):,} with {label}.")
        table = replace(table, cells=table.cells[fits.to_numpy()], picked=(*table.picked, column))
    return table


def refuse_stacked(source: Source, table: FileTable, times: Times, values: np.ndarray, unread: list[int]) -> None:
    """Raise if an unread column tells several series apart."""
    readings = pd.DataFrame({"second": times.seconds, "value": values}).dropna().drop_duplicates()
    clashes = readings[readings.duplicated("second", keep=False)]
    if may_be_clock_change(clashes["second"].to_numpy()).all():
        clashes = clashes[:0]
    names = [column for column in unread if table.kinds[column] == "text"]
    for column in dict.fromkeys(names + unread) if len(clashes) else names:
        labels = _labels(table, column)
        at_one_time = labels[clashes.index].groupby(clashes["second"]).nunique()
        # A column of other readings differs too, but takes new values all the time.
        parts_clashes = at_one_time.mean() > 1.25 and labels[clashes.index].nunique() <= 2 * at_one_time.max()
        if parts_clashes or (clashes.empty and labels.nunique() > 1 and _looks_stacked(table, times, column, labels)):
            raise _refusal(source, table, column, labels)
        if 1 < labels.nunique() <= len(labels) / 24:
            source.note(f"Read the rows as one series, whatever their {table.names([column])}; `rows` picks some.")


def _looks_stacked(table: FileTable, times: Times, column: int, labels: pd.Series) -> bool:
    """No time has two values where meters report at different minutes, or rows without dates pass for more days."""
    header = table.headers[column]
    if table.has_hours_across and not times.dated:
        return not _DAY_HEADER.search(header)
    words = header_words(header)
    is_place = _PLACE_HEADER.search(words) and not _OCCASION_HEADER.search(words) and not _DAY_HEADER.match(header)
    if not (is_place or words == "name") or labels.nunique() > len(labels) / 12:
        return False
    if labels.groupby(times.seconds // HOUR).nunique().mean() > 1.5:
        return True
    hours_of_day = pd.Series(times.seconds % DAY // HOUR).groupby(labels).nunique()
    takes_turns = (labels != labels.shift()).mean() > 0.9 and labels.value_counts().min() >= 24
    # Blocks under "Name" may as well be seasons, and unequal ones a meter that was replaced.
    sizes = labels.value_counts()
    are_blocks = is_place and (hours_of_day == 24).all() and sizes.min() >= 0.9 * sizes.max()
    return not times.dated and bool(takes_turns or are_blocks)


def _refusal(source: Source, table: FileTable, column: int, labels: pd.Series) -> InputError:
    example = {**(source.settings.rows or {}), table.headers[column]: next(filter(None, labels))}
    pairs = ", ".join(f"{_toml_key(key)} = {json.dumps(value, ensure_ascii=False)}" for key, value in example.items())
    cause = f"the rows hold several series, which {table.names([column])} tells apart"
    advice = f"Pick one, as in `rows` = {{ {pairs} }}. Choose from: {_choices(labels)}"
    return source.error(f"{cause}. {advice}", table.cells.index[(labels != labels[0]).argmax()])


def _toml_key(header: str) -> str:
    return header if re.fullmatch(r"[\w-]+", header, re.ASCII) else json.dumps(header, ensure_ascii=False)


def _folded(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold()


def _labels(table: FileTable, column: int) -> pd.Series:
    labels = table.texts(column)
    written = labels[labels != ""]
    # Merged cells and pivot tables name each group in its first row only.
    is_merged = labels[0] and written.is_unique and 2 * len(written) <= len(labels)
    return written.reindex(labels.index, method="ffill") if is_merged else labels


def _choices(labels: pd.Series) -> str:
    return listed([repr(label[:200]) for label in labels.unique()], _MOST_CHOICES)
