"""A scenario's prices and demand: from its files, from the network's own patterns, or from the generator."""

import dataclasses
import datetime
import math
import re
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import suggest
from qahc_env.network.clock import Clock
from qahc_env.network.clock_spans import tariff_by_minute
from qahc_env.scenario.prepare import with_notice
from qahc_env.scenario.scenario import Days, Inputs
from qahc_env.scenario.settings import NOISE_KEYS, Demand, Prices, ScenarioKeys

# Each hour's mean over the year's, in the German day-ahead market of 2024 (Bundesnetzagentur, SMARD.de).
PRICE_SHAPE = np.array([
    0.94, 0.87, 0.84, 0.82, 0.83, 0.90, 1.08, 1.26, 1.23, 1.04, 0.86, 0.74,
    0.65, 0.60, 0.63, 0.75, 0.93, 1.20, 1.40, 1.55, 1.49, 1.27, 1.13, 0.99,
])  # fmt: skip
MEAN_PRICE = 0.10
_BILLING_DAYS_OF_PLANS = 30
EPOCH = datetime.date(1970, 1, 1)  # from which a series counts its days
_NO_DAYS = np.zeros((0, 24))
_GALLON = 3.785411784e-3
_FLOW_UNITS = {
    "l/s": 1e-3, "lps": 1e-3, "l/min": 1e-3 / 60, "m3/s": 1.0, "m3/h": 1 / nw.HOUR, "cmh": 1 / nw.HOUR,
    "m3/d": 1 / nw.DAY, "mld": 1e3 / nw.DAY, "gpm": _GALLON / 60, "mgd": 1e6 * _GALLON / nw.DAY, "cfs": nw.FOOT**3,
}  # fmt: skip


def with_prices(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> tuple[nw.Network, Days]:
    """The network and its price factors. Where a factor is itself the price, every pump's tariff becomes 1."""
    keys, has_tariff = settings.prices, bool(network.pumps.price.any())
    network = _with_share_of_demand_charge(network, inputs, settings)
    if keys.bands is not None:
        network, days = _typed_tariff(network, inputs, keys)
    elif inputs.prices is not None:
        if not inputs.planned:
            _refuse_unused(inputs, "prices", keys, {"mean", *NOISE_KEYS}, f"prices.{keys.source_key} replaces")
        network, days = _file_days(network, inputs, "prices", keys, 1.0)
    elif has_tariff and keys.mean is None:
        _refuse_unused(inputs, "prices", keys, NOISE_KEYS, "the .inp's tariff replaces unless prices.mean is set")
        if inputs.planned:
            network = with_notice(network, "Prices are the file's own tariffs.")
        if free := [name for name, pump in zip(network.pump_ids, network.pumps, strict=True) if not pump.price]:
            network = with_notice(network, f"The file prices other pumps, so these run for free: {', '.join(free)}.")
        return network, _usual_days(inputs, np.ones(24), 1.0, is_noisy=False)
    else:
        mean = keys.mean or MEAN_PRICE
        days = _usual_days(inputs, mean * PRICE_SHAPE, mean * _mean_generated_size(keys), is_noisy=True)
        if inputs.planned:
            notice = f"No prices are given: they are a usual day of the German market, with a mean of {mean:g} per kWh."
            network = with_notice(network, f"{notice} Give your own in prices.file or prices.bands.")
        elif keys.mean is None:
            network = with_notice(network, f"The file has no prices: day-ahead ones are drawn around {mean} per kWh.")
    if has_tariff:
        network = with_notice(network, "The scenario's prices replace the tariffs in the .inp.")
    return network.changed("pumps", price=1.0, price_pattern=nw.NONE), days


def _with_share_of_demand_charge(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> nw.Network:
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


def _typed_tariff(network: nw.Network, inputs: Inputs, keys: Prices) -> tuple[nw.Network, Days]:
    """The price in each hour of the clock, from `prices.bands`."""
    if keys.source_key:
        raise inputs.document.error("prices.bands", f"give these or prices.{keys.source_key}, not both")
    _refuse_unused(inputs, "prices", keys, {"mean", *NOISE_KEYS}, "prices.bands replaces")
    by_hour = tariff_by_minute(keys.bands or {}).reshape(24, 60)
    if np.ptp(by_hour, axis=1).any():
        network = with_notice(network, "prices: An hour in which the band changes has the mean price of its minutes.")
    usual = by_hour.mean(axis=1)
    return network, _usual_days(inputs, usual, float(np.abs(usual).mean()), is_noisy=False)


def with_demand(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> tuple[nw.Network, Days]:
    keys = settings.demand
    if inputs.demand is None:
        if inputs.planned:
            scaled = "" if keys.scale == 1 else f", times {keys.scale:g}"
            network = with_notice(network, f"Demand follows the file's patterns as written{scaled}, whatever the date.")
        return network, _usual_days(inputs, np.full(24, keys.scale), keys.scale, is_noisy=True)
    _refuse_unused(inputs, "demand", keys, NOISE_KEYS, f"demand.{keys.source_key} replaces")
    network, scale = _for_demand_series(network, inputs, keys, inputs.demand.days.mean())
    return _file_days(network, inputs, "demand", keys, scale)


def _for_demand_series(network: nw.Network, inputs: Inputs, keys: Demand, mean: float) -> tuple[nw.Network, float]:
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
    if keys.unit is None:
        scale = 1 / mean
        level = f"scaled to the network's mean of {1000 * total:.4g} L/s (set demand.unit to take it as it is)"
    else:
        unit = re.sub(r"[ ^]", "", keys.unit.lower()).replace("\N{SUPERSCRIPT THREE}", "3")
        if unit not in _FLOW_UNITS:
            raise inputs.document.error("demand.unit", f"{keys.unit!r} is not known. {suggest(unit, _FLOW_UNITS)}")
        scale, level = _FLOW_UNITS[unit] / total, f"as the network's total in {keys.unit}"
    network = with_notice(network, f"demand: The series replaces the demand patterns, {level}.")
    return network, scale * keys.scale


def hourly_tariff(network: nw.Network, hours: int) -> np.ndarray:
    tariffs = [pump.price * _means(network, pump.price_pattern, hours, nw.HOUR) for pump in network.pumps]
    return np.mean(tariffs, axis=0) if tariffs else np.ones(hours)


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


def _usual_days(inputs: Inputs, usual: np.ndarray, mean_size: float, is_noisy: bool) -> Days:
    planned = inputs.planned.hourly(usual) if inputs.planned else None
    return Days(usual, _NO_DAYS, _NO_DAYS, mean_size, is_noisy, planned)


def _file_days(network: nw.Network, inputs: Inputs, table: str, keys: Any, scale: float) -> tuple[nw.Network, Days]:
    """Every fourth week is held out, so that both splits see every season; in a short file, shorter blocks are."""
    series = getattr(inputs, table)
    days, count = series.days * scale, len(series.days)
    is_test = np.arange(count) // min(max(count // 4, 1), 7) % 4 == min(count - 1, 3)
    train, test = days[~is_test] if count > 1 else days, days[is_test]
    found, notes = Days(train.mean(axis=0), train, test, float(np.abs(days).mean()), is_noisy=False), [*series.notes]
    if clock := inputs.planned:
        planned = clock.hourly(days[_planned_days(series, clock, inputs, f"{table}.{keys.source_key}")])
        found = dataclasses.replace(found, usual=np.full(24, planned.mean()), planned=planned)
        if not series.is_dated:
            undated = "It has no dates, so it plays from its first day."
            notes.append(undated if count > 1 else "It is one day, which repeats.")
    elif count == 1:
        notes.append("The series has one whole day, so it repeats in every split and none is held out.")
    return with_notice(network, *(f"{table}: {note}" for note in notes)), found


def _planned_days(series: Any, clock: Clock, inputs: Inputs, key: str) -> np.ndarray:
    """The rows of a plan's days. A series without dates plays from its first day, and repeats if it has only one."""
    numbers = np.array(series.day_numbers)
    if not series.is_dated and len(numbers) == 1:
        return np.zeros(1, int)
    wanted = np.arange(clock.days) + ((clock.date - EPOCH).days if series.is_dated and clock.date else numbers[0])
    if len(missing := np.setdiff1d(wanted, numbers)):
        day, first, last = (
            EPOCH + datetime.timedelta(int(number)) if series.is_dated else f"day {number + 1}"
            for number in (missing[0], numbers[0], numbers[-1])
        )
        cause = f"a plan of {clock.hours} h from {clock.label(0)} needs {day}, and the series has no whole day for it"
        raise inputs.document.error(key, f"{cause}. Its days run from {first} to {last}")
    return np.searchsorted(numbers, wanted)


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
