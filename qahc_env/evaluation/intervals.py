"""95 % percentile-bootstrap intervals, of tables with a row for each training seed and a column for each episode."""

import functools
from collections.abc import Mapping
from typing import Any, TypedDict

import numpy as np
from numpy.typing import ArrayLike

_RESAMPLES = 4000
_MOST_DRAWS = 4_000_000


class Interval(TypedDict):
    mean: float
    low: float
    high: float


def summarise(tables: Mapping[str, ArrayLike]) -> dict[str, Any]:
    return {
        name: float(np.mean(np.asarray(values))) if name.startswith("seconds") else interval(values)
        for name, values in tables.items()
    }


def interval(values: ArrayLike) -> Interval:
    table = np.atleast_2d(values)
    return _bounds(table.mean(), _resampled_means(table))


def relative_gap(values: ArrayLike, reference: ArrayLike) -> Interval:
    """The mean difference over the size of the reference's mean. Both hold the same episodes, resampled together."""
    table, base = np.atleast_2d(values), np.atleast_2d(reference)
    means, base_means = _resampled_means(table), _resampled_means(base, stream=1)
    return _bounds((table.mean() - base.mean()) / _size(base.mean()), (means - base_means) / _size(base_means))


def difference(values: ArrayLike, reference: ArrayLike) -> Interval:
    """The mean difference over the same episodes."""
    table, base = np.atleast_2d(values), np.atleast_2d(reference)
    return _bounds(table.mean() - base.mean(), _resampled_means(table) - _resampled_means(base, stream=1))


def _size(mean: Any) -> Any:
    return np.maximum(np.abs(mean), 1e-12)


def _resampled_means(table: np.ndarray, stream: int = 0) -> np.ndarray:
    """The table's mean in each bootstrap resample.

    Tables with the same number of episodes draw the same ones, which pairs them. `stream` seeds the draw of the rows.
    """
    rows, columns = table.shape
    count = max(min(_RESAMPLES, _MOST_DRAWS // columns), 200)
    return np.sum(_weights(columns, count, 2) @ table.T * _weights(rows, count, stream), axis=1)


@functools.lru_cache(maxsize=8)
def _weights(size: int, count: int, stream: int) -> np.ndarray:
    """How much of each resample each item makes up."""
    return np.random.default_rng(stream).multinomial(size, np.full(size, 1 / size), count) / size


def _bounds(mean: float, resampled: np.ndarray) -> Interval:
    low, high = np.quantile(resampled, (0.025, 0.975))
    if np.isclose(low, high, rtol=1e-12, atol=1e-12):  # they differ by rounding alone
        low = high = mean
    return {"mean": float(mean), "low": float(min(low, mean)), "high": float(max(high, mean))}
