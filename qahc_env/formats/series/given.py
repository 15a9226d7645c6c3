"""A scenario's own `values` as the rows of a workbook, so that gaps and clock changes are treated as in a file."""

import numpy as np
import pandas as pd

from qahc_env import limits
from qahc_env.formats.series.source import Rows, Source, quoted
from qahc_env.formats.series.stamps import is_stamp
from qahc_env.formats.series.table import FileTable, find_table
from qahc_env.formats.series.times import Times

_ELAPSED = r"[0-9]{1,5} days? [0-9]{2}:[0-5][0-9]:[0-5][0-9](?:\.[0-9]{1,9})?"  # as pandas writes a Timedelta


def given_table(source: Source) -> tuple[FileTable, Times | None]:
    """The table, and its times if they are elapsed ones. Other times are read from the table later, as a file's are."""
    items, source.line_word = source.settings.values or [], "item"
    limits.check(source.name, "rows", len(items), limits.SERIES_ROWS)
    pairs = (item if isinstance(item, list) else [item] for item in items)
    rows: Rows = {at: [*time, "NaN" if pd.isna(value) else float(value)] for at, (*time, value) in enumerate(pairs, 1)}
    if not isinstance(items[0], list):
        return find_table(source, {0: ["values"], **rows}), None
    if is_stamp(items[0][0]):
        return find_table(source, {0: ["time", "values"], **rows}), None
    cells = pd.DataFrame(rows.values(), list(rows), dtype=object)
    is_wrong = ~cells[0].str.fullmatch(_ELAPSED)
    if is_wrong[1]:
        raise source.error(f"{quoted(items[0][0])} is not a time. Without times, give the values alone", 1)
    if source.settings.step_minutes:
        raise source.error("`step_minutes` is for values without times; these have them")
    source.refuse(cells[0], is_wrong, "is not a time since midnight, as the first is")
    source.note(f"Counted the times from midnight: they run from {items[0][0]} to {items[-1][0]}.")
    seconds = pd.to_timedelta(cells[0]).dt.total_seconds().round().to_numpy(np.int64)
    marks_end = source.settings.time_marks == "end"
    times = Times(seconds - marks_end, [0], marks_end=marks_end)
    return FileTable(["time", "values"], ["stamp", "number"], cells), times
