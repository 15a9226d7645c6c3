"""A scenario's prices and demand: from its files, from the network's own patterns, or from the generator."""

import math
import re
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import suggest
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
_NO_DAYS = np.zeros((0, 24))
_GALLON = 3.785411784e-3
_FLOW_UNITS = {
    "l/s": 1e-3, "lps": 1e-3, "l/min": 1e-3 / 60, "m3/s": 1.0, "m3/h": 1 / nw.HOUR, "cmh": 1 / nw.HOUR,
    "m3/d": 1 / nw.DAY, "mld": 1e3 / nw.DAY, "gpm": _GALLON / 60, "mgd": 1e6 * _GALLON / nw.DAY, "cfs": nw.FOOT**3,
}  # fmt: skip


def with_prices(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> tuple[nw.Network, Days]:
    """The network and its price factors. Where a factor is itself the price, every pump's tariff becomes 1."""
    keys, has_tariff = settings.prices, bool(network.pumps.price.any())
    if keys.billing_days is not None:
        network = with_share_of_demand_charge(network, settings.hours, keys.billing_days)
    elif charge := network.options.demand_charge:
        remedy = "Set prices.billing_days to pay only the episode's share"
        network = with_notice(
            network, f"Each episode pays the file's whole demand charge, {charge:g} a peak kW. {remedy}."
        )
    if keys.bands is not None:
        network, usual = typed_tariff(network, inputs, keys)
        days = Days(usual, _NO_DAYS, _NO_DAYS, float(np.abs(usual).mean()), is_noisy=False)
    elif inputs.prices is not None:
        _refuse_unused(inputs, "prices", keys, {"mean", *NOISE_KEYS}, f"prices.{keys.source_key} replaces")
        network, days = _file_days(network, "prices", inputs.prices, 1.0)
    elif has_tariff and keys.mean is None:
        _refuse_unused(inputs, "prices", keys, NOISE_KEYS, "the .inp's tariff replaces unless prices.mean is set")
        if free := [name for name, pump in zip(network.pump_ids, network.pumps, strict=True) if not pump.price]:
            network = with_notice(network, f"The file prices other pumps, so these run for free: {', '.join(free)}.")
        return network, Days(np.ones(24), _NO_DAYS, _NO_DAYS, 1.0, is_noisy=False)
    else:
        mean = keys.mean or MEAN_PRICE
        days = Days(mean * PRICE_SHAPE, _NO_DAYS, _NO_DAYS, mean * _mean_generated_size(keys), is_noisy=True)
        if keys.mean is None:
            network = with_notice(network, f"The file has no prices: day-ahead ones are drawn around {mean} per kWh.")
    if has_tariff:
        network = with_notice(network, "The scenario's prices replace the tariffs in the .inp.")
    return network.changed("pumps", price=1.0, price_pattern=nw.NONE), days


def with_share_of_demand_charge(network: nw.Network, hours: int, billing_days: float) -> nw.Network:
    charge, share = network.options.demand_charge, hours / (24 * billing_days)
    notice = "prices.billing_days is not used: the file has no demand charge."
    if charge:
        notice = (
            f"The demand charge of {charge:g} a peak kW is for {billing_days:g} days (prices.billing_days), "
            f"so {hours} h pay {share:.1%} of it."
        )
    return with_notice(network.with_options(demand_charge=charge * share), notice)


def typed_tariff(network: nw.Network, inputs: Inputs, keys: Prices) -> tuple[nw.Network, np.ndarray]:
    """The price in each hour of the clock, from `prices.bands`."""
    if keys.source_key:
        raise inputs.document.error("prices.bands", f"give these or prices.{keys.source_key}, not both")
    _refuse_unused(inputs, "prices", keys, {"mean", *NOISE_KEYS}, "prices.bands replaces")
    by_hour = tariff_by_minute(keys.bands or {}).reshape(24, 60)
    if np.ptp(by_hour, axis=1).any():
        network = with_notice(network, "prices: An hour in which the band changes has the mean price of its minutes.")
    return network, by_hour.mean(axis=1)


def with_demand(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> tuple[nw.Network, Days]:
    keys = settings.demand
    if inputs.demand is None:
        return network, Days(np.full(24, keys.scale), _NO_DAYS, _NO_DAYS, keys.scale, is_noisy=True)
    _refuse_unused(inputs, "demand", keys, NOISE_KEYS, f"demand.{keys.source_key} replaces")
    network, scale = for_demand_series(network, inputs, keys, inputs.demand.days.mean())
    return _file_days(network, "demand", inputs.demand, scale)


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
    tariffs = [pump.price * _hourly_means(network, pump.price_pattern, hours) for pump in network.pumps]
    return np.mean(tariffs, axis=0) if tariffs else np.ones(hours)


def long_run_tariff(network: nw.Network) -> float:
    patterns = [*network.patterns, np.ones(1)]
    sizes = [np.abs(pump.price * patterns[pump.price_pattern]).mean() for pump in network.pumps]
    return float(np.mean(sizes)) if sizes else 1.0


def hourly_demand(network: nw.Network, hours: int) -> np.ndarray:
    """The m3 requested in each hour."""
    demands, volume = network.demands, np.zeros(hours)
    for pattern in np.unique(demands.pattern):
        for sign in (1, -1):
            base = np.maximum(sign * demands["base"][demands.pattern == pattern], 0).sum()
            volume += base * np.maximum(sign * _hourly_means(network, pattern, hours), 0) * nw.HOUR
    return volume


def _hourly_means(network: nw.Network, pattern: int, hours: int) -> np.ndarray:
    if pattern == nw.NONE:
        return np.ones(hours)
    factors, step = network.patterns[pattern], network.options.pattern_step
    cycles, within = np.divmod((np.arange(hours + 1) * nw.HOUR + network.options.pattern_start) / step, len(factors))
    integral = cycles * factors.sum() + np.interp(within, np.arange(len(factors) + 1), np.append(0, factors.cumsum()))
    return np.diff(integral) * step / nw.HOUR


def _file_days(network: nw.Network, table: str, series: Any, scale: float) -> tuple[nw.Network, Days]:
    """Every fourth week is held out, so that both splits see every season; in a short file, shorter blocks are."""
    days, count = series.days * scale, len(series.days)
    is_test = np.arange(count) // min(max(count // 4, 1), 7) % 4 == min(count - 1, 3)
    train, test = days[~is_test] if count > 1 else days, days[is_test]
    notes = list(series.notes)
    if count == 1:
        notes.append("The series has one whole day, so it repeats in every split and none is held out.")
    network = with_notice(network, *(f"{table}: {note}" for note in notes))
    return network, Days(train.mean(axis=0), train, test, float(np.abs(days).mean()), is_noisy=False)


def _refuse_unused(inputs: Inputs, table: str, keys: Any, unused: set[str], reason: str) -> None:
    for key in sorted(keys.model_fields_set & unused):
        raise inputs.document.error(f"{table}.{key}", f"this key sets the generator, which {reason}")


def _mean_generated_size(keys: Prices) -> float:
    """The mean absolute price over the mean price: the daily level by quadrature, the hourly noise in closed form."""
    points, weights = np.polynomial.hermite_e.hermegauss(24)
    spread = math.sqrt(math.log1p(keys.daily_sd**2))
    centre = np.exp(spread * points - spread**2 / 2)[:, None] + PRICE_SHAPE - 1
    ratio = centre / max(keys.hourly_sd, 1e-9) / math.sqrt(2)
    size = keys.hourly_sd * math.sqrt(2 / math.pi) * np.exp(-(ratio**2)) + centre * np.vectorize(math.erf)(ratio)
    return float(weights @ size.mean(axis=1) / weights.sum())
