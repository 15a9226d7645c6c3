"""What an agent's network reads: the observation, the prices ahead summarised, and a memory. Weights rely on it."""

from collections.abc import Sequence

import numpy as np

from qahc_env.errors import InputError
from qahc_env.network.clock import PRICE_HOURS, Clock

_CLIP = 5.0  # standard deviations: a price spike must not drive the network far from all that it has seen
_PRICE_FLOOR = 0.3  # of the long-run mean: a day's mean price can be zero
_WINDOWS = ((1, 2), (2, 4), (4, 8), (8, 14), (14, 24))  # of hours ahead
_WINDOW_MEANS = np.array([np.isin(range(PRICE_HOURS), range(*ends)) / np.ptp(ends) for ends in _WINDOWS], np.float32).T
_QUANTILES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
_RANKS_IN_A_DAY = np.rint(_QUANTILES * (PRICE_HOURS - 1)).astype(int)
_RANK_SOFTNESS = 0.1
_PRICES_AHEAD = [f"price:+{hour}h" for hour in range(PRICE_HOURS)]
_SETTLEMENT = ["price:buy_back", "price:credit"]
_REMEMBERED = ("level:", "chlorine:", "thm:", "age:", "pressure:", "speed:", "demand:last")


class Features:
    """Picks `names` from observations that hold `offered` on this `clock`. It was trained on episodes of `hours`.

    For each number of hours in `memory`, it adds how the sensors' running means over about that time differ from their
    readings now. It must then be given every step's observations in turn, and be `reset()` between episodes.
    """

    def __init__(
        self,
        names: Sequence[str],
        hours: int,
        offered: Sequence[str] | None = None,
        clock: Clock | None = None,
        memory: Sequence[int] = (),
    ) -> None:
        at = {name: index for index, name in enumerate(offered or names) if name in names}
        self._hours, self._clock = hours, clock or Clock(0, hours)
        self._hours_left = at.get("clock:hours_left")
        prices = [at[name] for name in _PRICES_AHEAD + _SETTLEMENT if name in at]
        self._prices = np.array(prices, int)
        self._plain = np.array([at[name] for name in names if at[name] not in (self._hours_left, *prices)], int)
        tanks = [name for name in names if f"{name} at start" in at]
        self._levels = np.array([at[name] for name in tanks], int)
        self._starts = np.array([at[f"{name} at start"] for name in tanks], int)
        self._remembered = np.array([at[name] for name in names if name.startswith(_REMEMBERED)], int)
        self._gains = self._clock.gain_per_step(1 / np.array(memory, float)).astype(np.float32)[:, None, None]
        self.reset()
        self.size = self(np.zeros((1, len(offered or names)))).shape[1]
        self.reset()

    def reset(self, copies: np.ndarray | None = None) -> None:
        """Forget the past of all copies, or of those in a mask."""
        if copies is None or self._means is None:
            self._means: np.ndarray | None = None
        else:
            self._means[:, copies] = np.nan

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        """Copies x entries in, copies x features out."""
        columns = [observations[:, self._plain], observations[:, self._levels] - observations[:, self._starts]]
        hours_left = None
        if self._hours_left is not None:
            steps_left = np.rint((observations[:, [self._hours_left]] + 1) / 2 * self._clock.steps).astype(int)
            # A longer episode is played as consecutive episodes of the length that was trained on.
            hours_left = (steps_left - 1) // self._clock.steps_per_hour % self._hours + 1
            exactly = hours_left - (-steps_left % self._clock.steps_per_hour) / self._clock.steps_per_hour
            columns += [exactly / self._hours, 1 / hours_left]
        if len(self._prices):
            columns += _price_features(observations[:, self._prices] + 1, hours_left)
        if len(self._gains):
            columns += list(self._changes(observations[:, self._remembered]))
        return np.concatenate(columns, axis=1, dtype=np.float32)

    def _changes(self, readings: np.ndarray) -> np.ndarray:
        if self._means is not None and self._means.shape[1] != len(readings):
            raise InputError(f"this agent remembers {self._means.shape[1]} copies, not {len(readings)}: call reset()")
        means = readings if self._means is None else np.where(np.isnan(self._means), readings, self._means)
        self._means = means + self._gains * (readings - means)
        return self._means - readings


def normalised(features: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return ((features - mean) / spread).clip(-_CLIP, _CLIP)


def _price_features(prices: np.ndarray, hours_left: np.ndarray | None) -> list[np.ndarray]:
    """How this hour compares with the other chances to buy water. Prices are in units of their long-run mean."""
    ahead, settlement = prices[:, :PRICE_HOURS], prices[:, PRICE_HOURS:]
    if not settlement.size:  # a continuing task has none, and the day ahead stands in
        settlement = np.array([ahead.sum(axis=1) / PRICE_HOURS, ahead.min(axis=1)]).T
    now, buy_back = ahead[:, :1], settlement[:, :1]
    scale = np.abs(buy_back) + _PRICE_FLOOR
    premium = (ahead - now) / scale
    is_cheaper = (1 - np.tanh(premium / _RANK_SOFTNESS)) / 2  # softly
    hours_in_view: np.ndarray | int = PRICE_HOURS
    if hours_left is None:
        quantiles = np.sort(premium)[:, _RANKS_IN_A_DAY]
    else:
        hours_in_view = np.minimum(hours_left, PRICE_HOURS)
        is_in_episode = np.arange(PRICE_HOURS) < hours_in_view
        ranks = np.rint(_QUANTILES * (hours_in_view - 1)).astype(int)
        quantiles = np.take_along_axis(np.sort(np.where(is_in_episode, premium, np.inf)), ranks, axis=1)
        # After the end, water costs the buy-back price.
        premium, is_cheaper = np.where(is_in_episode, premium, (buy_back - now) / scale), is_in_episode * is_cheaper
    cheaper_hours = is_cheaper.sum(axis=1, keepdims=True)
    ranking = quantiles, cheaper_hours / PRICE_HOURS, cheaper_hours / hours_in_view
    return [now, buy_back, (settlement - now) / scale, premium @ _WINDOW_MEANS, *ranking]
