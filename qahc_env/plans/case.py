"""Build the `Case` that a plan is made for from a task and a start time, with an engineer's defaults."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qahc_env import limits as largest
from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.network.clock_spans import clock_time, parse_span
from qahc_env.network.operation import Operation
from qahc_env.network.switching import Switching
from qahc_env.physics.transport.plug_flow.cells import plug_cell_counts
from qahc_env.plans.clock import Clock, Start, clock_of, started_at
from qahc_env.plans.limits import MOST_NAMED, Limits, limits_of
from qahc_env.scenario import chemistry, elements, prepare, series
from qahc_env.scenario.build import most_plugs, safe_and_start_levels, start_chlorine
from qahc_env.scenario.elements import switching_of
from qahc_env.scenario.key_types import EVERY
from qahc_env.scenario.load import read_inputs
from qahc_env.scenario.prepare import with_notice
from qahc_env.scenario.python_values import settings_as_toml
from qahc_env.scenario.scenario import Inputs
from qahc_env.scenario.settings import NOISE_KEYS, UPWIND, ScenarioKeys
from qahc_env.scenario.survey import full_speed_survey, own_operation
from qahc_env.scenario.water_energy import water_energy

_USUAL_BILLING_DAYS = 30
_TABLES_OF_EPISODES = (
    "continuing", "observe", "flow", "mpc", "gramian", "physics", "sensor_noise", "sensor_bias", "faults", "shift",
    "score",
)  # fmt: skip
_KEYS_OF_EPISODES = {
    "sensors", "price", "max_dose", "min_flow", "water_price", "water_markup", "initial_spread", "warm_up",
    "districts", "district_sd", *NOISE_KEYS,
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    network: nw.Network  # set to the planned hours, with the pumps still under the file's own controls
    clock: Clock
    pumps: np.ndarray  # the planned rows of `network.pumps`
    min_speed: np.ndarray
    max_speed: np.ndarray
    switching: Switching
    limits: Limits
    may_fill: bool | None  # whether tanks shut themselves when full, if the scenario says
    prices: np.ndarray  # per kWh, by hour: the mean over the pumps
    tank_energy: np.ndarray  # kWh that pumping 1 m3 into each tank takes
    usual_cost: float  # about what the hours cost, as a scale
    cells: np.ndarray
    quality_step: int
    assumptions: tuple[str, ...]
    paths: tuple[Path, ...]  # the files that it was read from

    @property
    def pump_links(self) -> np.ndarray:
        return self.network.pumps.link[self.pumps]

    @property
    def pump_ids(self) -> list[str]:
        return [self.network.link_ids[link] for link in self.pump_links]

    def network_with(self, speeds: np.ndarray | None) -> nw.Network:
        """The network with these speeds, by hour and planned pump, as patterns. None keeps the file's controls."""
        if speeds is None:
            return self.network
        after = speeds[:1] if self.switching.cycle else speeds[-1:]
        ones, no_doses = np.ones(self.clock.hours), np.zeros((self.clock.hours + 1, 1, 0))
        return _written_in(self.network, ones, ones, self.pumps, np.vstack([speeds, after]), self.pumps[:0], no_doses)


def _written_in(
    network: nw.Network,
    demand_factors: np.ndarray,
    price_factors: np.ndarray,
    pumps: np.ndarray,
    speeds: np.ndarray,
    boosters: np.ndarray,
    doses: np.ndarray,
) -> nw.Network:
    """The network with the hourly values as patterns, which get an extra hour as EPANET solves the last moment too."""
    demand, prices = (np.append(factors, factors[-1]) for factors in (demand_factors, price_factors))
    done = Operation(network, demand, prices, pumps, speeds, boosters, True, doses)
    return done.as_network().with_options(duration=len(demand_factors) * nw.HOUR)


def load_case(task: Any, start: Start, hours: int | None, tank_levels: Any, settings: Mapping[str, Any] | None) -> Case:
    inputs = _inputs(task, hours, tank_levels, settings)
    document, keys = inputs.document, inputs.document.settings()
    clock = clock_of(start, keys.hours, inputs)
    largest.check(inputs.name, "node-hours to record", keys.hours * len(inputs.network.nodes), largest.RECORDED_VALUES)
    network, demand_factors = _with_demand(_with_quality(inputs, keys), inputs, keys, clock)
    network, price_factors = _with_prices(network, inputs, keys, clock)
    pumps, min_speed, max_speed = elements.commanded_pumps(network, document, keys)
    if not len(pumps):
        raise document.error("pumps.controlled", "there is no pump to plan: none is named, or the file has none in use")
    usual_demand = np.full(24, demand_factors.mean())
    lowest_pressure, peak_flow = own_operation(network, usual_demand)
    served = prepare.with_pressure_driven_demand(network, keys, lowest_pressure)
    survey = full_speed_survey(served, pumps, max_speed, usual_demand)
    energy = water_energy(survey, lowest_pressure)
    safe_levels, start_levels = safe_and_start_levels(network, document, keys)
    network = started_at(network, clock.second).changed("tanks", level=start_levels.mean(axis=1))
    boosters = elements.boosters_of(network, pumps, document, keys) if keys.chlorine.boosters else pumps[:0]
    network = prepare.without_sources(network, inputs.network, boosters, "a booster")
    at_set_points = keys.model_copy(update={"chlorine": keys.chlorine.model_copy(update={"dosing": "setpoint"})})
    for check in (chemistry.check_ceiling, chemistry.check_growth):
        check(network, document, at_set_points, network.nodes.chlorine, len(boosters))
    doses, no_speeds = np.full((clock.hours + 1, 1, len(boosters)), keys.chlorine.setpoint), np.zeros((1, 0))
    network = _written_in(network, demand_factors, price_factors, pumps[:0], no_speeds, boosters, doses)
    required = served.options.required_pressure - served.nodes.pressure_relief
    limits, of_limits = limits_of(network, required, safe_levels, network.pumps.link[pumps], inputs, keys)
    switching, of_switching = _switching(network, pumps, inputs, keys, clock)
    prices, most_cells = series.hourly_tariff(network, clock.hours), most_plugs(network, "setpoint")
    usual_energy = series.hourly_demand(network, clock.hours).sum() * energy.of_demand
    assumptions = [
        *_start_notes(start, clock, inputs, keys),
        *network.notices,
        *_pump_notes(network, pumps, min_speed, max_speed, keys),
        *elements.still_controlled_notices(network, pumps),
        *of_switching,
        *of_limits,
        "Water that is stored beyond those levels earns nothing.",
        *_unread_key_notes(keys),
    ]
    return Case(
        name=inputs.name,
        network=network,
        clock=clock,
        pumps=pumps,
        min_speed=min_speed,
        max_speed=max_speed,
        switching=switching,
        limits=limits,
        may_fill=keys.tanks.may_fill,
        prices=prices,
        tank_energy=energy.by_tank,
        usual_cost=float(usual_energy * np.abs(prices).mean()) or 1.0,
        cells=plug_cell_counts(
            network, np.maximum(peak_flow, survey.peak_flow), keys.chlorine.step, keys.chlorine.cells or most_cells
        ),
        quality_step=keys.chlorine.step,
        assumptions=tuple(assumptions),
        paths=inputs.paths,
    )


def _inputs(task: Any, hours: int | None, tank_levels: Any, settings: Mapping[str, Any] | None) -> Inputs:
    keys, is_named = settings_as_toml(settings), isinstance(task, str | Path)
    inputs = read_inputs(task if is_named else None, None if is_named else task, keys)
    document = inputs.document.overridden(settings_as_toml({} if hours is None else {"hours": hours}))
    if document.settings().continuing:  # a plan has defaults of its own
        document = document.overridden({"continuing": False})
    if tank_levels is not None:
        stated = document.settings().tanks.initial_level
        given = dict(tank_levels) if hasattr(tank_levels, "keys") else None
        levels = tank_levels if given is None else stated | given
        document = document.overridden(settings_as_toml({"tanks": {"initial_level": levels}}))
    return dataclasses.replace(inputs, document=document)


def _with_quality(inputs: Inputs, keys: ScenarioKeys) -> nw.Network:
    """Chlorine moves by plug flow, and only boosters that the scenario names dose it, to their set point."""
    document, notices = inputs.document, []
    if keys.chlorine.dosing != "setpoint":
        notices.append(
            f"A plan sets no doses: boosters hold their set point, though dosing is {keys.chlorine.dosing!r}."
        )
    if keys.chlorine.transport == UPWIND:
        notices.append("Chlorine moves by plug flow in a plan, though the scenario's transport is upwind.")
    if keys.age.limit and keys.age.enabled is False:
        raise document.error("age.limit", "age cannot be limited while age.enabled is false")
    if keys.age.limit:
        keys = keys.model_copy(update={"age": keys.age.model_copy(update={"enabled": True})})
    network = prepare.with_steps(inputs.network, keys).with_options(report_step=nw.HOUR)
    network = prepare.with_chlorine(prepare.with_bypasses(network, document, keys), keys)
    network = chemistry.with_byproducts(chemistry.with_age(network, document, keys), document, keys)
    network = network.changed("nodes", chlorine=start_chlorine(network, document, keys).mean(axis=1))
    return with_notice(network, *notices, *chemistry.unused_species_keys(network, document, keys))


def _with_demand(
    network: nw.Network, inputs: Inputs, keys: ScenarioKeys, clock: Clock
) -> tuple[nw.Network, np.ndarray]:
    if inputs.demand is None:
        scaled = f", times {keys.demand.scale:g}" * (keys.demand.scale != 1)
        notice = f"Demand follows the file's patterns as written{scaled}, whatever the date."
        return with_notice(network, notice), np.full(clock.hours, keys.demand.scale)
    network, scale = series.for_demand_series(network, inputs, keys.demand, inputs.demand.days.mean())
    return _with_series(network, inputs, "demand", keys.demand.source_key, clock, scale)


def _with_prices(
    network: nw.Network, inputs: Inputs, keys: ScenarioKeys, clock: Clock
) -> tuple[nw.Network, np.ndarray]:
    """The network and its hourly price factors, which are the prices themselves unless the file's tariffs stay."""
    prices, has_tariff = keys.prices, bool(network.pumps.price.any())
    if network.options.demand_charge or prices.billing_days:
        network = series.with_share_of_demand_charge(network, clock.hours, prices.billing_days or _USUAL_BILLING_DAYS)
    if prices.bands is not None:
        network, by_clock = series.typed_tariff(network, inputs, prices)
        factors = clock.hourly(by_clock)
    elif inputs.prices is not None:
        network, factors = _with_series(network, inputs, "prices", prices.source_key, clock, 1.0)
    elif has_tariff and prices.mean is None:
        free = [name for name, pump in zip(network.pump_ids, network.pumps, strict=True) if not pump.price]
        notice = "Prices are the file's own tariffs"
        if free:
            notice += f", under which these pumps run for free: {listed(free, MOST_NAMED)}"
        return with_notice(network, f"{notice}."), np.ones(clock.hours)
    else:
        mean = prices.mean or series.MEAN_PRICE
        factors = clock.hourly(mean * series.PRICE_SHAPE)
        notice = f"No prices are given: they are a usual day of the German market, with a mean of {mean:g} per kWh."
        network = with_notice(network, f"{notice} Give your own in prices.file or prices.bands.")
    network = with_notice(network, *["Those prices replace the tariffs in the .inp."] * has_tariff)
    return network.changed("pumps", price=1.0, price_pattern=nw.NONE), factors


def _with_series(
    network: nw.Network, inputs: Inputs, table: str, source: str | None, clock: Clock, scale: float
) -> tuple[nw.Network, np.ndarray]:
    given = getattr(inputs, table)
    undated = (
        "It is one day, which repeats." if len(given.days) == 1 else "It has no dates, so it plays from its first day."
    )
    notes = [*given.notes, *[undated] * (not given.is_dated)]
    network = with_notice(network, *(f"{table}: {note}" for note in notes))
    return network, scale * clock.hourly_series(given, inputs, f"{table}.{source}")


def _switching(
    network: nw.Network, pumps: np.ndarray, inputs: Inputs, keys: ScenarioKeys, clock: Clock
) -> tuple[Switching, list[str]]:
    """The switching limits, and what was assumed for them.

    By default no pump is running before the start, so that a limit on starts holds whether or not one was.
    """
    document, ids, assumed = inputs.document, [network.pump_ids[pump] for pump in pumps], []
    if keys.plan.repeats and clock.hours % 24:
        raise document.error("plan.repeats", f"only whole days can repeat, and the plan has {clock.hours} hours")
    if keys.plan.repeats and keys.plan.running is not None:
        raise document.error("plan.running", "where a plan repeats, its own last hour says which pumps are running")
    before, unavailable = np.zeros((1, len(ids)), bool), np.zeros((clock.hours, len(ids)), bool)
    before[0, document.indices("plan.running", keys.plan.running or [], ids, "controlled pump")] = True
    outages = keys.pumps.out_of_service or {}
    for name in sorted(set(outages) & set(network.pump_ids) - set(ids)):
        raise document.error(
            "pumps.out_of_service", f"pump {name} is not planned. To plan it, list it in pumps.controlled"
        )
    outage_pumps = document.indices("pumps.out_of_service", list(outages), ids, "controlled pump")
    for at, texts in zip(outage_pumps, outages.values(), strict=True):
        for text, span in zip(texts, map(parse_span, texts), strict=True):
            if span.date and not clock.date:
                raise document.error("pumps.out_of_service", f"{text!r} has a date, so the plan's start needs one")
            is_out = clock.touched_by(span)
            unavailable[:, at] |= is_out
            if not is_out.any():
                assumed.append(f"Pump {ids[at]}'s outage {text} lies outside these hours.")
    switching = dataclasses.replace(
        switching_of(network, pumps, document, keys),
        before=before,
        unavailable=unavailable if unavailable.any() else unavailable[:0],
        cycle=clock.hours * bool(keys.plan.repeats),
    )
    if keys.pumps.max_starts is None:
        assumed.append("A pump may start in any hour (pumps.max_starts).")
    if not keys.plan.repeats and keys.plan.running is None:
        assumed.append("Every pump has rested until the start, so one that runs at once has started (plan.running).")
    elif not keys.plan.repeats and switching.limits_switches:
        assumed.append("The pumps have been as in plan.running for a day or more, so each may switch at once.")
    return switching, assumed


def _unread_key_notes(keys: ScenarioKeys) -> list[str]:
    stated = keys.model_dump(exclude_unset=True)
    tables = {name: table for name, table in stated.items() if isinstance(table, dict)}
    unread = [name for name in stated if name in _TABLES_OF_EPISODES]
    unread += [
        f"{name}.{key}" for name in tables if name not in unread for key in tables[name] if key in _KEYS_OF_EPISODES
    ]
    return [f"These keys are for episodes, and do not change a plan: {', '.join(unread)}."] * bool(unread)


def _start_notes(start: Start, clock: Clock, inputs: Inputs, keys: ScenarioKeys) -> list[str]:
    assumed = []
    if start is None and clock.date:
        assumed.append(f"The plan starts on {clock.date}, the first day of the series.")
    if clock.second != (own := inputs.network.options.clock_start):
        assumed.append(
            f"The file's clock starts at {clock_time(own // 60)}, so its patterns and controls are moved on."
        )
    given = keys.tanks.initial_level
    if any(low != high for low, high in given.values()):
        assumed.append("A tank with a range of levels starts in the middle of it.")
    if EVERY not in given and (tanks := [name for name in inputs.network.tank_ids if name not in given]):
        assumed.append(f"These tanks start at the file's levels: {listed(tanks, MOST_NAMED)}.")
    return assumed


def _pump_notes(
    network: nw.Network, pumps: np.ndarray, min_speed: np.ndarray, max_speed: np.ndarray, keys: ScenarioKeys
) -> list[str]:
    ids, others = np.array(network.pump_ids), np.setdiff1d(np.arange(len(network.pumps)), pumps)
    is_retired = np.array([elements.is_retired(network, pump) for pump in others], bool)
    is_assumed = (EVERY not in keys.pumps.min_speed) & ~np.isin(ids[pumps], list(keys.pumps.min_speed))
    at_speed = np.array([f"{name} at {speed:g}" for name, speed in zip(ids[pumps], max_speed, strict=True)])
    groups = {
        "These pumps are on or off, at one speed (pumps.min_speed)": at_speed[is_assumed & (min_speed == max_speed)],
        "These pumps may take any speed between those in the file": ids[pumps][is_assumed & (min_speed < max_speed)],
        elements.OF_RETIRED_PUMPS: ids[others][is_retired],
        "These pumps are not planned, and run as the file has them": ids[others][~is_retired],
    }
    return [f"{what}: {listed(names.tolist(), MOST_NAMED)}." for what, names in groups.items() if len(names)]
