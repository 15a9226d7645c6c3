"""Settings given in Python, as a scenario file would hold them."""

import datetime
import os
import sys
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from qahc_env.errors import InputError
from qahc_env.formats.series.units import flow_unit_in, unit_in_name

_SERIES_TABLES = ("prices", "demand")
# A number index is taken as seconds at steps of 5 minutes or more, and below the Unix times of recent years.
_SHORTEST_STEP_IN_SECONDS = 300
_LARGEST_ELAPSED_SECONDS = 5e8


def settings_as_toml(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """`{"prices": array}` is short for `{"prices": {"values": array}}`."""
    if not isinstance(settings, Mapping | None):
        raise InputError(f"settings must be a dict of scenario keys, not {settings!r}")
    settings = settings or {}
    tables = {table: _series_table(table, settings[table]) for table in _SERIES_TABLES if table in settings}
    return as_toml({**settings, **tables})


def as_toml(value: Any) -> Any:
    """Paths, arrays, times, sets and numeric ids as text, numbers and lists."""
    if isinstance(value, Mapping):
        return {str(key): as_toml(item) for key, item in value.items()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        import pandas as pd  # It takes half a second to import.

        return str(pd.Timedelta(value))
    if isinstance(value, datetime.date | datetime.time | np.datetime64) or _is_pandas(value, "Period"):
        return str(value)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return as_toml(value.tolist())
    if isinstance(value, np.ndarray | np.generic) or _is_pandas(value, "Series"):
        return value.tolist()
    if isinstance(value, list | tuple | Set):
        return [as_toml(item) for item in (sorted(value, key=str) if isinstance(value, Set) else value)]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _is_pandas(value: Any, class_name: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], class_name))


def _series_table(table: str, given: Any) -> Any:
    keys = dict(given) if isinstance(given, Mapping) else {"values": given}
    values: Any = keys.get("values")
    if _is_pandas(values, "DataFrame"):
        raise InputError(f"{table}.values: this is a DataFrame. Give one of its columns, with the times as its index")
    if not _is_pandas(values, "Series"):
        return keys if isinstance(given, list | tuple | np.ndarray) else given
    keys["values"] = _series_items(f"{table}.values", values)
    unit_in = unit_in_name if table == "prices" else flow_unit_in
    if keys.get("unit") is None and (unit := unit_in(str(values.name))):
        keys["unit"] = unit
    return keys


def _series_items(key: str, series: Any) -> list[Any]:
    """The values of a pandas Series, each with its time unless the index only counts them."""
    values = [None if is_gap else value for value, is_gap in zip(series.tolist(), series.isna(), strict=True)]
    times = series.index
    if times.dtype.kind in "iuf":
        numbers = times.to_numpy(float, na_value=np.nan)
        if (np.diff(numbers) == 1).all():
            _refuse_lost_start(key, numbers)
            return values
        times = _elapsed(key, numbers)
    return [[str(time), value] for time, value in zip(times, values, strict=True)]


def _refuse_lost_start(key: str, numbers: np.ndarray) -> None:
    """Rows 2 to 47 are more likely two days without their first hours than a day from midnight."""
    if len(numbers) % 24 and len(numbers) > 1 and numbers[0] > 1 and (numbers[-1] + 1) % 24 == 0:
        raise InputError(
            f"{key}: the index starts at {numbers[0]:.0f}. If values are missing before that, give "
            f"series.reindex(range({numbers[-1] + 1:.0f})). If it starts at midnight, give series.to_numpy()"
        )


def _elapsed(key: str, numbers: np.ndarray) -> Any:
    """The times of an index in seconds, as wntr gives."""
    if (numbers % _SHORTEST_STEP_IN_SECONDS == 0).all() and numbers.max() < _LARGEST_ELAPSED_SECONDS:
        return sys.modules["pandas"].to_timedelta(numbers, unit="s")
    steps = np.diff(numbers)
    in_order = "If the values follow each other from midnight, give series.to_numpy()"
    if steps.min() == 1:
        at = (steps > 1).argmax()
        raise InputError(
            f"{key}: the index skips from {numbers[at]:.0f} to {numbers[at + 1]:.0f}. If values are missing there, "
            f"give series.reindex(range({numbers[0]:.0f}, {numbers[-1] + 1:.0f})). {in_order}"
        )
    raise InputError(
        f"{key}: the index ({', '.join(f'{number:.15g}' for number in numbers[:3])}, ...) does not tell the times. "
        f"Convert it with pd.to_timedelta or pd.to_datetime, and their unit. {in_order}"
    )
