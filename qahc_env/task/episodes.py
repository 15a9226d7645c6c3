"""Draw an episode. It is a pure function of split, seed and number, so single and batched runs see the same days."""

import math
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.draws import substream, uniform
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Matrix, Packed
from qahc_env.errors import InputError, suggest
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.scenario.scenario import Days, Scenario
from qahc_env.scenario.settings import SPLITS
from qahc_env.task.hidden import Hidden, HiddenRanges, apply_hidden, draw_hidden, empty_hidden, hidden_ranges
from qahc_env.task.streams import episode_key, next_normal, within

# Each quantity has its own stream, so a longer episode starts as the shorter one does.
_LEVELS, _CHLORINE, _DEMAND, _PRICES, _SPIKES, _HIDDEN = np.arange(6)
_DAY, _DAILY, _HOURLY = np.arange(3)


class Factors(Packed):
    days: Matrix  # read in turn from a random one on; or just the usual day
    mean: float
    daily_spread: float  # of the logarithm
    daily_correlation: float
    hourly_sd: float
    hourly_correlation: float
    is_additive: bool  # prices are, so that they can be negative


class Generator(Packed):
    demand: Factors
    prices: Factors
    tariff: Floats
    levels: Matrix
    chlorine: Matrix
    split: int
    first_hour: int
    hidden: HiddenRanges
    spike_chance: float
    spike_size: float


class Episode(Packed):
    seed: int
    number: int
    demand_factors: Floats  # by hour, to an hour past the end
    price_factors: Floats  # by hour, to a day past the end
    tariff: Floats  # likewise. Times the price factor, it is the mean price of a kWh over the pumps
    levels: Floats  # at the start
    hidden: Hidden


def checked_split(split: str) -> str:
    if split not in SPLITS:
        raise InputError(f"split: {split!r} is not known. {suggest(str(split), SPLITS)}")
    return split


def build_generator(scenario: Scenario, split: str) -> Generator:
    settings, is_shift = scenario.settings, checked_split(split) == "shift"

    def drawn(ranges: np.ndarray) -> np.ndarray:
        return ranges.mean(axis=1, keepdims=True).repeat(2, axis=1) if split == "nominal" else ranges

    return Generator(
        demand=_factors(scenario.demand, settings.demand, split, settings.shift.demand if is_shift else 1.0, False),
        prices=_factors(scenario.prices, settings.prices, split, 1.0, True),
        tariff=scenario.tariff,
        levels=drawn(scenario.start_levels),
        chlorine=drawn(scenario.start_chlorine),
        split=SPLITS.index(split),
        first_hour=scenario.clock.second // nw.HOUR,
        hidden=hidden_ranges(scenario, split),
        spike_chance=settings.shift.spike_chance if is_shift else 0.0,
        spike_size=settings.shift.spike_size * scenario.prices.mean_size,
    )


def empty_episode(scenario: Scenario) -> Episode:
    return Episode(
        demand_factors=np.zeros(scenario.hours + 1),
        tariff=scenario.tariff,
        price_factors=np.zeros(scenario.hours + PRICE_HOURS),
        levels=np.zeros(len(scenario.network.tanks)),
        hidden=empty_hidden(scenario),
    )


def _factors(source: Days, keys: Any, split: str, scale: float, is_additive: bool) -> Factors:
    days = source.train if split == "train" else source.test
    is_noisy = source.is_noisy and split != "nominal"
    return Factors(
        days=scale * (days if len(days) and split != "nominal" else source.usual[None]),
        mean=source.usual.mean(),
        daily_spread=math.sqrt(math.log1p(keys.daily_sd**2)) if is_noisy else 0.0,
        daily_correlation=keys.daily_correlation,
        hourly_sd=keys.hourly_sd if is_noisy else 0.0,
        hourly_correlation=keys.hourly_correlation,
        is_additive=is_additive,
    )


@kernel
def draw_episode(generator: Generator, episode: Episode, chlorine: np.ndarray) -> None:
    """Fill the episode of this seed and number, and `chlorine` with each node's initial chlorine."""
    key = episode_key(generator.split, episode.seed, episode.number)
    _draw_within(generator.levels, substream(key, _LEVELS), episode.levels)
    _draw_within(generator.chlorine, substream(key, _CHLORINE), chlorine)
    _draw_factors(generator.demand, generator.first_hour, substream(key, _DEMAND), episode.demand_factors)
    _draw_factors(generator.prices, generator.first_hour, substream(key, _PRICES), episode.price_factors)
    for hour in range(len(episode.price_factors)):
        episode.tariff[hour] = generator.tariff[hour]
        if uniform(substream(key, _SPIKES), hour) < generator.spike_chance:
            episode.price_factors[hour] += generator.spike_size
    draw_hidden(generator.hidden, substream(key, _HIDDEN), episode.hidden)


@kernel
def set_conditions(episode: Episode, districts: np.ndarray, hour: int, hydraulics: HydraulicState) -> None:
    """Set the demand, the price and the faults of this hour. `districts` is by node."""
    hydraulics.demand_factor, hydraulics.price_factor = episode.demand_factors[hour], episode.price_factors[hour]
    apply_hidden(episode.hidden, districts, hour, hydraulics)


@kernel
def _draw_within(ranges: np.ndarray, key: Any, values: np.ndarray) -> None:
    for at in range(len(values)):
        values[at] = within(ranges[at], key, at)


@kernel
def _draw_factors(source: Factors, first_hour: int, key: Any, factors: np.ndarray) -> None:
    """A log-normal daily level and normal hourly noise, each autoregressive, on the days of the source."""
    first_day = int(uniform(key, _DAY) * len(source.days))
    daily = hourly = level = 0.0
    for hour in range(len(factors)):
        day, clock = (first_hour + hour) // 24, (first_hour + hour) % 24
        if hour == 0 or clock == 0:
            daily = next_normal(daily, source.daily_correlation if hour else 0.0, substream(key, _DAILY), day)
            level = math.exp(source.daily_spread * (daily - source.daily_spread / 2))
        hourly = next_normal(hourly, source.hourly_correlation if hour else 0.0, substream(key, _HOURLY), hour)
        usual, noise = source.days[(first_day + day) % len(source.days), clock], source.hourly_sd * hourly
        added, multiplied = usual + source.mean * (level - 1 + noise), usual * level * max(1 + noise, 0.0)
        factors[hour] = added if source.is_additive else multiplied
