"""A scenario's prices and demand: from its files, from the network's own patterns, or from the generator."""

import datetime
import math
import re
from typing import TYPE_CHECKING, Any
from zoneinfo import ZoneInfo

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import suggest
from qahc_env.network.clock_spans import tariff_by_minute
from qahc_env.scenario.prepare import with_notice
from qahc_env.scenario.scenario import Days, Inputs
from qahc_env.scenario.settings import NOISE_KEYS, Demand, Prices, ScenarioKeys

if TYPE_CHECKING:
    from qahc_env.formats.series.hourly import HourlySeries

# Each hour's mean over the year's, in the German day-ahead market of 2024 (Bundesnetzagentur, SMARD.de).
PRICE_SHAPE = np.array([
    0.94, 0.87, 0.84, 0.82, 0.83, 0.90, 1.08, 1.26, 1.23, 1.04, 0.86, 0.74,
    0.65, 0.60, 0.63, 0.75, 0.93, 1.20, 1.40, 1.55, 1.49, 1.27, 1.13, 0.99,
])  # fmt: skip
MEAN_PRICE = 0.10
_BILLING_DAYS_OF_PLANS = 30
_NO_DAYS = np.zeros((0, 24))
PLAIN_DAYS = Days(np.ones(24), _NO_DAYS, _NO_DAYS, 1.0, is_noisy=False)  # the network's patterns say it all
_GALLON = 3.785411784e-3
_FLOW_UNITS = {
    "l/s": 1e-3, "lps": 1e-3, "l/min": 1e-3 / 60, "m3/s": 1.0, "m3/h": 1 / nw.HOUR, "cmh": 1 / nw.HOUR,
    "m3/d": 1 / nw.DAY, "mld": 1e3 / nw.DAY, "gpm": _GALLON / 60, "mgd": 1e6 * _GALLON / nw.DAY, "cfs": nw.FOOT**3,
}  # fmt: skip


def zone_of(inputs: Inputs) -> datetime.tzinfo | None:
    """The network's time zone: the one that is stated, or else that of the prices or of the demand."""
    settings = inputs.document.settings()
    of_prices, of_demand = settings.prices.time_zone, settings.demand.time_zone
    if of_prices and of_demand and of_prices != of_demand:
        cause = f"{of_demand!r} is not prices.time_zone, {of_prices!r}. Both name the network's clock, which is one"
        raise inputs.document.error("demand.time_zone", cause)
    if stated := of_prices or of_demand:
        return ZoneInfo(stated)
    return next((series.zone for series in (inputs.prices, inputs.demand) if series and series.zone), None)


def with_prices(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> tuple[nw.Network, Days]:
    """A task's network and price factors. Where a factor is itself the price, every pump's tariff becomes 1."""
    keys = settings.prices
    network = with_share_of_demand_charge(network, inputs, settings)
    if keys.bands is not None:
        network, days = _typed_days(network, typed_tariff(inputs, keys))
    elif inputs.prices is not None:
        _refuse_unused(inputs, "prices", keys, {"mean", *NOISE_KEYS}, f"prices.{keys.source_key} replaces")
        network, days = _file_days(network, inputs.prices.by_day(), "prices", 1.0)
    elif keeps_own_tariffs(network, keys):
        _refuse_unused(inputs, "prices", keys, NOISE_KEYS, "the .inp's tariff replaces unless prices.mean is set")
        return with_free_pumps_named(network), PLAIN_DAYS
    else:
        mean = keys.mean or MEAN_PRICE
        days = _usual_days(mean * PRICE_SHAPE, mean * _mean_generated_size(keys), is_noisy=True)
        if keys.mean is None:
            network = with_notice(network, f"The file has no prices: day-ahead ones are drawn around {mean} per kWh.")
    return without_own_tariffs(network), days


def keeps_own_tariffs(network: nw.Network, keys: Prices) -> bool:
    """Where there is no series and there are no bands."""
    return bool(network.pumps.price.any()) and keys.mean is None


def with_free_pumps_named(network: nw.Network) -> nw.Network:
    if free := [name for name, pump in zip(network.pump_ids, network.pumps, strict=True) if not pump.price]:
        return with_notice(network, f"The file prices other pumps, so these run for free: {', '.join(free)}.")
    return network


def without_own_tariffs(network: nw.Network) -> nw.Network:
    if network.pumps.price.any():
        network = with_notice(network, "The scenario's prices replace the tariffs in the .inp.")
    return network.changed("pumps", price=1.0, price_pattern=nw.NONE)


def with_share_of_demand_charge(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> nw.Network:
    charge, days = network.options.demand_charge, settings.prices.billing_days
    if not charge:
        unused = "prices.billing_days is not used: the file has no demand charge."
        return with_notice(network, unused) if days else network
    if not (days or inputs.planned):
        remedy = "Set prices.billing_days to pay only the episode's share"
        notice = f"Each episode pays the file's whole demand charge, {charge:g} a peak kW. {remedy}."
        return with_notice(network, notice)
    days = days or _BILLING_DAYS_OF_PLANS
    share = settings.hours / (24 * days)
    notice = f"The demand charge of {charge:g} a peak kW is for {days:g} days (prices.billing_days)"
    network = with_notice(network, f"{notice}, so {settings.hours} h pay {share:.1%} of it.")
    return network.with_options(demand_charge=charge * share)


def typed_tariff(inputs: Inputs, keys: Prices) -> np.ndarray:
    """The price in each minute of the clock, from `prices.bands`."""
    if keys.source_key:
        raise inputs.document.error("prices.bands", f"give these or prices.{keys.source_key}, not both")
    _refuse_unused(inputs, "prices", keys, {"mean", *NOISE_KEYS}, "prices.bands replaces")
    return tariff_by_minute(keys.bands or {})


def _typed_days(network: nw.Network, by_minute: np.ndarray) -> tuple[nw.Network, Days]:
    by_hour = by_minute.reshape(24, 60)
    if np.ptp(by_hour, axis=1).any():
        network = with_notice(network, "prices: An hour in which the band changes has the mean price of its minutes.")
    usual = by_hour.mean(axis=1)
    return network, _usual_days(usual, float(np.abs(usual).mean()), is_noisy=False)


def with_demand(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> tuple[nw.Network, Days]:
    """A task's network and demand factors."""
    keys = settings.demand
    if inputs.demand is None:
        return network, _usual_days(np.full(24, keys.scale), keys.scale, is_noisy=True)
    _refuse_unused(inputs, "demand", keys, NOISE_KEYS, f"demand.{keys.source_key} replaces")
    by_day = inputs.demand.by_day()
    network, scale = for_demand_series(network, inputs, keys, by_day.days.mean())
    return _file_days(network, by_day, "demand", scale)


def for_demand_series(network: nw.Network, inputs: Inputs, keys: Demand, mean: float) -> tuple[nw.Network, float]:
    """The network without its demand patterns, and the scale that turns a value of the series into a demand factor.

    The series sets the total demand, and each junction keeps its share of it.
    """
    demands = network.demands
    pattern_means = np.array([*(np.maximum(pattern, 0).mean() for pattern in network.patterns), 1.0])
    is_drawn = demands["base"] > 0
    base = np.where(is_drawn, demands["base"] * pattern_means[demands.pattern], demands["base"])
    total = base[is_drawn].sum()
    if not total > 0:
        raise inputs.document.error(f"demand.{keys.source_key}", "the network has no demand for the series to scale")
    network = network.changed("demands", base=base, pattern=np.where(is_drawn, nw.NONE, demands.pattern))
    if unit := _unit_of_demand(inputs, keys):
        scale, level = _FLOW_UNITS[_plainly(unit)] / total, f"as the network's total in {unit}"
    else:
        scale = 1 / mean
        level = f"scaled to the network's mean of {1000 * total:.4g} L/s (set demand.unit to take it as it is)"
    network = with_notice(network, f"demand: The series replaces the demand patterns, {level}.")
    return network, scale * keys.scale


def _unit_of_demand(inputs: Inputs, keys: Demand) -> str | None:
    """The one that is stated, or else the one that the series names."""
    named = inputs.demand.unit if inputs.demand else None
    unit = keys.unit or named
    if unit and _plainly(unit) not in _FLOW_UNITS:
        raise inputs.document.error("demand.unit", f"{unit!r} is not known. {suggest(_plainly(unit), _FLOW_UNITS)}")
    if unit and named and _FLOW_UNITS.get(_plainly(named)) != _FLOW_UNITS[_plainly(unit)]:
        cause = f"this says {unit}, but {keys.file or 'the series'} says {named}. Correct one of them"
        raise inputs.document.error("demand.unit", cause)
    return unit


def _plainly(unit: str) -> str:
    return re.sub(r"[ ^]", "", unit.lower()).replace("\N{SUPERSCRIPT THREE}", "3")


def mean_tariffs(network: nw.Network, count: int, seconds: int = nw.HOUR) -> np.ndarray:
    """The mean over the pumps, in each of so many periods."""
    tariffs = [pump.price * _means(network, pump.price_pattern, count, seconds) for pump in network.pumps]
    return np.mean(tariffs, axis=0) if tariffs else np.ones(count)


def long_run_tariff(network: nw.Network) -> float:
    patterns = [*network.patterns, np.ones(1)]
    sizes = [np.abs(pump.price * patterns[pump.price_pattern]).mean() for pump in network.pumps]
    return float(np.mean(sizes)) if sizes else 1.0


def demand_rates(network: nw.Network, hours: int, step: int) -> np.ndarray:
    """The m3/h requested in each step."""
    demands, rates = network.demands, np.zeros(hours * nw.HOUR // step)
    for pattern in np.unique(demands.pattern):
        for sign in (1, -1):
            base = np.maximum(sign * demands["base"][demands.pattern == pattern], 0).sum()
            rates += base * np.maximum(sign * _means(network, pattern, len(rates), step), 0) * nw.HOUR
    return rates


def _means(network: nw.Network, pattern: int, count: int, seconds: int) -> np.ndarray:
    if pattern == nw.NONE:
        return np.ones(count)
    factors, step = network.patterns[pattern], network.options.pattern_step
    cycles, within = np.divmod((np.arange(count + 1) * seconds + network.options.pattern_start) / step, len(factors))
    integral = cycles * factors.sum() + np.interp(within, np.arange(len(factors) + 1), np.append(0, factors.cumsum()))
    return np.diff(integral) * step / seconds


def _usual_days(usual: np.ndarray, mean_size: float, is_noisy: bool) -> Days:
    return Days(usual, _NO_DAYS, _NO_DAYS, mean_size, is_noisy)


def _file_days(network: nw.Network, series: "HourlySeries", table: str, scale: float) -> tuple[nw.Network, Days]:
    """Every fourth week is held out, so that both splits see every season; in a short file, shorter blocks are."""
    days, count = series.days * scale, len(series.days)
    is_test = np.arange(count) // min(max(count // 4, 1), 7) % 4 == min(count - 1, 3)
    train, test = days[~is_test] if count > 1 else days, days[is_test]
    found, notes = Days(train.mean(axis=0), train, test, float(np.abs(days).mean()), is_noisy=False), [*series.notes]
    if count == 1:
        notes.append("The series has one whole day, so it repeats in every split and none is held out.")
    return with_notice(network, *(f"{table}: {note}" for note in notes)), found


def _refuse_unused(inputs: Inputs, table: str, keys: Any, unused: set[str], reason: str) -> None:
    if stated := keys.model_fields_set & unused:
        raise inputs.document.error(f"{table}.{min(stated)}", f"this key sets the generator, which {reason}")


def _mean_generated_size(keys: Prices) -> float:
    """The mean absolute price over the mean price: the daily level by quadrature, the hourly noise in closed form."""
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    spread = math.sqrt(math.log1p(keys.daily_sd**2))
    centre = np.exp(spread * points - spread**2 / 2)[:, None] + PRICE_SHAPE - 1
    ratio = centre / max(keys.hourly_sd, 1e-9) / math.sqrt(2)
    size = keys.hourly_sd * math.sqrt(2 / math.pi) * np.exp(-(ratio**2)) + centre * np.vectorize(math.erf)(ratio)
    return float(weights @ size.mean(axis=1) / weights.sum())
