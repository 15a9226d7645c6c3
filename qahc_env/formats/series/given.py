"""A scenario's own `values` as the rows of a workbook, so that gaps and clock changes are treated as in a file."""

import math
import re

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.formats.series.source import FileRow, Source, quoted
from qahc_env.formats.series.stamps import is_stamp
from qahc_env.formats.series.table import FileTable, cells_of, find_table
from qahc_env.formats.series.times import Times

_ELAPSED = re.compile(r"\d{1,5} days? \d\d:[0-5]\d:[0-5]\d(\.\d{1,9})?", re.ASCII)  # as pandas writes a Timedelta


def given_table(source: Source) -> tuple[FileTable, Times | None]:
    """The table, and its times if they are elapsed ones. Other times are read from the table later, as a file's are."""
    items, source.line_word = source.settings.values or [], "item"
    limits.check(source.name, "rows", len(items), limits.SERIES_ROWS)
    has_times = isinstance(items[0], list)
    rows = []
    for position, item in enumerate(items, 1):
        *time, value = item if has_times else [item]
        rows.append(FileRow(position, [*time, "NaN" if value is None or math.isnan(value) else float(value)]))
    if not has_times:
        return find_table(source, [FileRow(0, ["values"]), *rows]), None
    if _ELAPSED.fullmatch(items[0][0]):
        table = FileTable(["time", "values"], ["stamp", "number"], cells_of(rows, 2))
        return table, _elapsed_times(source, table.cells[0])
    if not is_stamp(items[0][0]):
        raise source.error(f"{quoted(items[0][0])} is not a time. Without times, give the values alone", 1)
    return find_table(source, [FileRow(0, ["time", "values"]), *rows]), None


def _elapsed_times(source: Source, texts: pd.Series) -> Times:
    if source.settings.step_minutes:
        raise source.error(f"{source.key('step_minutes')} is for values without times; these have them")
    source.refuse(texts, ~texts.str.fullmatch(_ELAPSED), "is not a time since midnight, as the first is")
    seconds = pd.to_timedelta(texts).dt.total_seconds().round().to_numpy(np.int64)
    source.note(f"Counted the times from midnight: they run from {texts.iloc[0]} to {texts.iloc[-1]}.")
    marks_end = source.settings.time_marks == "end"
    return Times(seconds - marks_end, [0], marks_end)
