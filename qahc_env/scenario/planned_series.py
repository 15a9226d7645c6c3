"""A plan's prices and demand, by minute of its hours and of the day after them."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.network import MINUTE
from qahc_env.network.clock import Clock
from qahc_env.network.zones import local_time, moment_of
from qahc_env.scenario import series as sources
from qahc_env.scenario.file_time import LOOK_AHEAD
from qahc_env.scenario.laid_patterns import means_between
from qahc_env.scenario.prepare import with_notice
from qahc_env.scenario.scenario import Inputs
from qahc_env.scenario.settings import ScenarioKeys

if TYPE_CHECKING:
    from qahc_env.formats.series.time_series import TimeSeries

_QUARTER = 15 * MINUTE
_LOOK_BACK = 2 * nw.DAY  # s: enough to hold the same time of the day before, however the clocks change


class PlannedSeries(NamedTuple):
    """Each is None where the file's own patterns hold."""

    prices: np.ndarray | None  # of a kWh, by minute
    demand: np.ndarray | None  # a factor on all that is drawn, by minute
    usual_demand: np.ndarray | None  # the same on the series' mean day, by hour of the clock

    def mean_prices(self, network: nw.Network, count: int, seconds: int) -> np.ndarray:
        """In each of so many periods. They are exact, even where the plan's network has means over longer ones."""
        if self.prices is None:
            return sources.mean_tariffs(network, count, seconds)
        return means_between(self.prices, seconds * np.arange(count + 1))


def with_planned_series(
    network: nw.Network, inputs: Inputs, settings: ScenarioKeys, clock: Clock
) -> tuple[nw.Network, PlannedSeries]:
    """The network without the patterns that the series replace, and with its demand scaled."""
    network, demand, usual_demand = _demand(network, inputs, settings, clock)
    network, prices = _prices(network, inputs, settings, clock)
    return network, PlannedSeries(prices, demand, usual_demand)


def _prices(
    network: nw.Network, inputs: Inputs, settings: ScenarioKeys, clock: Clock
) -> tuple[nw.Network, np.ndarray | None]:
    keys = settings.prices
    network = sources.with_share_of_demand_charge(network, inputs, settings)
    if keys.bands is not None:
        prices = _by_the_clock(sources.typed_tariff(inputs, keys), clock)
    elif inputs.prices is not None:
        prices, notes = _by_minute(inputs.prices, clock, inputs, f"prices.{keys.source_key}")
        network = with_notice(network, *(f"prices: {note}" for note in notes))
    elif sources.keeps_own_tariffs(network, keys):
        return sources.with_free_pumps_named(with_notice(network, "Prices are the file's own tariffs.")), None
    else:
        mean = keys.mean or sources.MEAN_PRICE
        prices = _by_the_clock(mean * sources.PRICE_SHAPE, clock)
        notice = f"No prices are given: they are a usual day of the German market, with a mean of {mean:g} per kWh."
        network = with_notice(network, f"{notice} Give your own in prices.file or prices.bands.")
    return sources.without_own_tariffs(network), prices


def _demand(
    network: nw.Network, inputs: Inputs, settings: ScenarioKeys, clock: Clock
) -> tuple[nw.Network, np.ndarray | None, np.ndarray | None]:
    keys, series = settings.demand, inputs.demand
    if series is None:
        base, scaled = network.demands["base"], "" if keys.scale == 1 else f", times {keys.scale:g}"
        network = with_notice(network, f"Demand follows the file's patterns as written{scaled}, whatever the date.")
        return network.changed("demands", base=np.where(base > 0, base * keys.scale, base)), None, None
    values, notes = _by_minute(series, clock, inputs, f"demand.{keys.source_key}")
    usual_day, mean = _usual_day_and_mean(series)
    network, scale = sources.for_demand_series(network, inputs, keys, mean)
    return with_notice(network, *(f"demand: {note}" for note in notes)), values * scale, usual_day * scale


def _minutes(clock: Clock, first: int = 0) -> np.ndarray:
    """In seconds since the start."""
    return np.arange(first, clock.hours * nw.HOUR + LOOK_AHEAD + 1, MINUTE)


def _by_the_clock(day: np.ndarray, clock: Clock) -> np.ndarray:
    """`day` has a value for each of its equal parts."""
    return day[(clock.second + clock.wall_seconds(_minutes(clock))) % nw.DAY * len(day) // nw.DAY]


def _by_minute(series: "TimeSeries", clock: Clock, inputs: Inputs, key: str) -> tuple[np.ndarray, list[str]]:
    """The values, and notes on them. Past the plan's end, what the series lacks is as on the day before."""
    elapsed = _minutes(clock, -_LOOK_BACK)
    times, is_planned = _on_its_line(series, clock, elapsed), (elapsed >= 0) & (elapsed < clock.hours * nw.HOUR)
    values = series.means(times, MINUTE)
    if (is_lacking := is_planned & np.isnan(values)).any():
        lacking = clock.label(elapsed[is_lacking][0] / clock.step)
        cause = f"a plan of {clock.hours} h from {clock.label(0)} needs a value for {lacking}, and the series has none"
        span = f"It runs from {_label(series, series.first)} to {_label(series, series.end)}"
        raise inputs.document.error(key, f"{cause}. {span}")

    wall = clock.wall_seconds(elapsed)
    day_before = np.searchsorted(np.maximum.accumulate(wall), wall - nw.DAY)
    values = np.where(np.isnan(values), values[day_before], values)[elapsed >= 0]
    if np.isnan(values).any():
        values = np.where(np.isnan(values), _by_the_clock(_usual_day_and_mean(series)[0], clock), values)

    notes = [*series.notes]
    if not series.is_dated:
        is_one_day = series.end - series.first == nw.DAY
        notes.append(
            "It is one day, which repeats." if is_one_day else "It has no dates, so it plays from its first day."
        )
    if gaps := series.gaps_within(times[is_planned].min(), times[is_planned].max() + MINUTE):
        spans = listed([f"{_label(series, start)} to {_label(series, end)}" for start, end in gaps])
        notes.append(f"These planned times have no values, and are filled from those on either side: {spans}.")
    return values, notes


def _on_its_line(series: "TimeSeries", clock: Clock, elapsed: np.ndarray) -> np.ndarray:
    """A series without a zone is on the wall clock, and one without dates plays from its first day."""
    if not series.is_dated or clock.start is None:
        return clock.second + clock.wall_seconds(elapsed)
    if series.zone is None:
        return moment_of(clock.start.replace(tzinfo=None)) + clock.wall_seconds(elapsed)
    return moment_of(clock.start) + elapsed


def _label(series: "TimeSeries", time: int) -> str:
    local = local_time(time, series.zone)
    return f"{local.date() if series.is_dated else f'day {int(time) // nw.DAY + 1}'} {local:%H:%M}"


def _usual_day_and_mean(series: "TimeSeries") -> tuple[np.ndarray, float]:
    """The mean in each hour of the clock, and that of the whole series."""
    elapsed = np.arange(0, series.end - series.first, _QUARTER)
    values = series.means(series.first + elapsed, _QUARTER)
    start = local_time(series.first, series.zone)
    second = moment_of(start.replace(tzinfo=None)) % nw.DAY
    wall = second + Clock(second, 0, date=start.date(), zone=series.zone, fold=start.fold).wall_seconds(elapsed)
    is_known = ~np.isnan(values)
    hours, values = wall[is_known] // nw.HOUR % 24, values[is_known]
    known = np.unique(hours)
    means = np.bincount(hours, values)[known] / np.bincount(hours)[known]
    return np.interp(np.arange(24), known, means, period=24), float(values.mean())
