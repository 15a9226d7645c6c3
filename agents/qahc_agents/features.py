"""What an agent's network reads: the observation, with the prices ahead summarised. Part of the weights' format."""

from collections.abc import Sequence

import numpy as np

from qahc_env.contract.observations import PRICE_HOURS

_CLIP = 5.0  # standard deviations: a price spike must not drive the network far from all that it has seen
_PRICE_FLOOR = 0.3  # of the long-run mean: a day's mean price can be zero
_WINDOWS = ((1, 2), (2, 4), (4, 8), (8, 14), (14, 24))  # of hours ahead
_QUANTILES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
_RANK_SOFTNESS = 0.1
_PRICES = [*(f"price:+{hour}h" for hour in range(PRICE_HOURS)), "price:buy_back", "price:credit"]


class Features:
    """Picks `names` from observations that hold `offered` and whose episodes last `offered_hours`."""

    def __init__(
        self, names: Sequence[str], hours: int, offered: Sequence[str] | None = None, offered_hours: int | None = None
    ) -> None:
        at = {name: index for index, name in enumerate(offered or names) if name in names}
        self._hours, self._offered_hours = hours, offered_hours or hours
        self._clock = at.get("clock:hours_left")
        self._prices = [at[name] for name in _PRICES] if set(_PRICES) <= set(at) else []
        self._plain = [at[name] for name in names if at[name] not in (self._clock, *self._prices)]
        tanks = [name for name in names if f"{name} at start" in at]
        self._levels, self._starts = [at[name] for name in tanks], [at[f"{name} at start"] for name in tanks]
        self.size = self(np.zeros((1, len(offered or names)))).shape[1]

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Copies x entries in, copies x features out."""
        columns = [observations[:, self._plain], observations[:, self._levels] - observations[:, self._starts]]
        hours_left = np.full((len(observations), 1), PRICE_HOURS)
        if self._clock is not None:
            # A longer episode is played as a row of those that were trained on.
            hours_left = np.rint((observations[:, [self._clock]] + 1) / 2 * self._offered_hours).astype(int)
            hours_left = (hours_left - 1) % self._hours + 1
            columns += [hours_left / self._hours, 1 / hours_left]
        if self._prices:
            columns += _price_features(observations[:, self._prices] + 1, np.minimum(hours_left, PRICE_HOURS))
        return np.concatenate(columns, axis=1, dtype=np.float32)


def normalised(features: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return np.clip((features - mean) / spread, -_CLIP, _CLIP)


def _price_features(prices: np.ndarray, hours_left: np.ndarray) -> list[np.ndarray]:
    """How this hour compares with the other chances to buy water. Prices are in units of their long-run mean."""
    now, ahead, settlement = prices[:, :1], prices[:, :PRICE_HOURS], prices[:, PRICE_HOURS:]
    buy_back = settlement[:, :1]
    scale = np.abs(buy_back) + _PRICE_FLOOR
    counts = np.arange(PRICE_HOURS) < hours_left
    dearer = (np.where(counts, ahead, buy_back) - now) / scale  # after the end, water costs the buy-back price
    ranks = np.rint(_QUANTILES * (hours_left - 1)).astype(int)
    quantiles = np.take_along_axis(np.sort(np.where(counts, dearer, np.inf)), ranks, axis=1)
    cheaper_hours = (counts * (1 - np.tanh(dearer / _RANK_SOFTNESS)) / 2).sum(axis=1, keepdims=True)
    windows = [dearer[:, first:end].mean(axis=1, keepdims=True) for first, end in _WINDOWS]
    return [
        now,
        buy_back,
        (settlement - now) / scale,
        *windows,
        quantiles,
        cheaper_hours / PRICE_HOURS,
        cheaper_hours / hours_left,
    ]
