"""Work out a scenario's defaults, and check its keys against the network."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.network.clock import PRICE_HOURS, Clock
from qahc_env.physics.hydraulics.idling import peak_efficiency
from qahc_env.physics.transport.grid import cell_counts
from qahc_env.physics.transport.plug_flow.build import plug_cell_counts
from qahc_env.scenario import chemistry, elements, prepare, series
from qahc_env.scenario.document import Document
from qahc_env.scenario.elements import districts_of
from qahc_env.scenario.key_types import Use
from qahc_env.scenario.planned_series import with_planned_series
from qahc_env.scenario.prepare import with_notice
from qahc_env.scenario.repeated_schedule import with_repeated_schedule
from qahc_env.scenario.scenario import Inputs, OwnOperation, Scenario
from qahc_env.scenario.settings import PLUG_FLOW, ScenarioKeys, keys_for
from qahc_env.scenario.survey import from_the_start, target_weights
from qahc_env.scenario.timeline import laid_for_plan
from qahc_env.scenario.trials import at_full_speed, under_own_controls
from qahc_env.scenario.warm_up import warmed_up

_MOST_CELLS_PER_PIPE = 96
_MOST_PLUGS_PER_PIPE = {"setpoint": 96, "mpc": 96, "agent": 512}
CELL_BUDGET = 400_000
_SAFE_SHARE = 0.1  # of a tank's range, above its minimum


def build_scenario(inputs: Inputs) -> Scenario:
    document, settings = inputs.document, inputs.document.settings()
    is_plan, hours_in_view = inputs.planned is not None, settings.hours + PRICE_HOURS
    clock = inputs.planned or Clock(inputs.network.options.clock_start, settings.hours, settings.step)
    network = _prepared(inputs, settings)
    if is_plan:
        network, planned = with_planned_series(network, inputs, settings, clock)
        demand = prices = series.PLAIN_DAYS
        usual_demand = demand.usual if planned.usual_demand is None else planned.usual_demand
    else:
        network, demand = series.with_demand(network, inputs, settings)
        network, prices = series.with_prices(network, inputs, settings)
        usual_demand = demand.usual
        _check_has_demand(network, inputs, settings)
    # A file that runs no pump at all leaves a task to schedule them.
    if_all_retired = () if is_plan else network.pump_ids
    pumps, min_speed, max_speed = elements.commanded_pumps(network, document, settings, if_all_retired)
    boosters = elements.boosters_of(network, pumps, document, settings)
    network = prepare.without_sources(network, inputs.network, boosters, "a booster")
    sensors, targets = elements.sensors_and_targets(network, boosters, document, settings)

    lowest_pressure, peak_flow = under_own_controls(network, usual_demand)
    pressure_driven = prepare.with_pressure_driven_demand(network, settings, lowest_pressure)
    survey = at_full_speed(pressure_driven, pumps, max_speed, usual_demand, lowest_pressure)
    energy, peak_flow = survey.energy, np.maximum(peak_flow, survey.peak_flow)
    cells = _cells(network, peak_flow, settings)
    _check_sizes(network, document, settings, cells, targets)
    safe_levels, start_levels = _safe_and_start_levels(network, document, settings)
    if is_plan:  # which keeps the file's own model of demand, and has limits on pressure
        own = OwnOperation(network, planned.usual_demand)
        network = laid_for_plan(own, clock, planned).changed("tanks", level=start_levels.mean(axis=1))
        tariff = planned.mean_prices(network, hours_in_view, nw.HOUR)
        step_prices = planned.mean_prices(network, clock.steps, clock.step)
    else:
        own, network = None, warmed_up(pressure_driven, settings, cells, boosters, usual_demand)
        tariff, step_prices = series.mean_tariffs(network, hours_in_view), np.zeros(0)

    usual_week = np.tile(from_the_start(network, prices.usual), 7) * series.mean_tariffs(network, 7 * 24)
    water_price = _water_price(usual_week, document, settings)
    scenario = Scenario(
        inputs=inputs,
        settings=settings,
        network=network.with_options(control_step=clock.step),
        own_operation=own,
        clock=clock,
        pumps=pumps,
        min_speed=min_speed,
        max_speed=max_speed,
        switching=elements.switching_of(network, pumps, document, settings),
        least_flows=elements.least_flows(pressure_driven, pumps, survey.curve_flows, peak_flow, settings),
        required_pressure=pressure_driven.options.required_pressure - pressure_driven.nodes.pressure_relief,
        safe_levels=safe_levels,
        start_levels=start_levels,
        start_chlorine=_start_chlorine(network, document, settings),
        boosters=boosters,
        sensors=sensors,
        age_sensors=elements.species_sensors(network, "age", sensors, document, settings),
        thm_sensors=elements.species_sensors(network, "byproducts", sensors, document, settings),
        pressure_sensors=elements.pressure_sensors(network, lowest_pressure, document, settings),
        flow_sensors=elements.flow_sensors(network, pumps, document, settings),
        targets=targets,
        target_weights=target_weights(pressure_driven, survey.peak_flow, settings.gramian.horizon)[targets],
        peak_flow=peak_flow,
        cells=cells,
        gramian_cells=cell_counts(network, peak_flow, settings.gramian.step, settings.gramian.cells),
        tank_energy=energy.by_tank,
        pumping_energy=energy.of_demand,
        prices=prices,
        demand=demand,
        districts=districts_of(network, document, settings),
        tariff=tariff,
        step_prices=step_prices,
        demand_rates=series.demand_rates(network, hours_in_view, clock.step),
        mean_price=series.long_run_tariff(network) * prices.mean_size,
        water_price=water_price,
        water_price_ratio=water_price / usual_week.mean() if usual_week.mean() > 0 else 0.0,
        notices=(*network.notices, *elements.still_controlled_notices(network, pumps)),
    )
    chemistry.check_ceiling(network, document, settings, scenario.start_chlorine[:, 1], len(boosters))
    if scenario.is_plug_flow:
        chemistry.check_growth(network, document, settings, scenario.start_chlorine[:, 1], len(boosters))
    if is_plan:
        return scenario
    return dataclasses.replace(scenario, notices=(*scenario.notices, *energy.notices, *_notices_of_a_task(scenario)))


def on_coarser_grid(scenario: Scenario, step: int, most_cells: int) -> Scenario:
    """The same episodes, start, scales and score, with this quality step and with no more cells than these."""
    document = scenario.inputs.document.overridden({"chlorine": {"step": step, "cells": most_cells}})
    inputs, settings = dataclasses.replace(scenario.inputs, document=document), document.settings()
    cells = np.minimum(_cells(scenario.network, scenario.peak_flow, settings), scenario.cells)
    return dataclasses.replace(scenario, inputs=inputs, settings=settings, cells=cells)


def _prepared(inputs: Inputs, settings: ScenarioKeys) -> nw.Network:
    """The network with the scenario's steps, valves and chemistry."""
    document = inputs.document
    network = prepare.with_steps(inputs.network, document, settings, inputs.planned is not None)
    network = elements.with_valves(prepare.with_bypasses(network, document, settings), document, settings)
    if not inputs.planned:
        network = with_repeated_schedule(network, max(settings.hours, settings.chlorine.warm_up))
    network = prepare.with_chlorine(network, settings)
    network = chemistry.with_byproducts(chemistry.with_age(network, document, settings), document, settings)
    chemistry.check_transport(network, document, settings)
    return with_notice(network, *chemistry.unused_species_keys(network, document, settings))


def _check_has_demand(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> None:
    if not series.demand_rates(network, settings.hours, nw.HOUR).any():
        raise InputError(
            f"{inputs.name}: no junction has a demand in the {settings.hours} h of an episode, so there is nothing to "
            "score. Emitters and leaks are losses. State what consumers draw as demands, or use qahc simulate"
        )


def _cells(network: nw.Network, peak_flow: np.ndarray, settings: ScenarioKeys) -> np.ndarray:
    keys, budget = settings.chlorine, CELL_BUDGET // len(network.links)
    if keys.transport == PLUG_FLOW:
        most = keys.cells or min(_MOST_PLUGS_PER_PIPE[keys.dosing], budget)
        is_sharp = keys.cells is not None or keys.dosing == "agent"
        return plug_cell_counts(network, peak_flow, keys.step, most, is_sharp)
    most = keys.cells or min(_MOST_CELLS_PER_PIPE, budget)
    most *= 2 if keys.dosing == "agent" else 1  # doses that jump make sharper fronts
    return cell_counts(network, peak_flow, keys.step, most)


def _water_price(usual_week: np.ndarray, document: Document, settings: ScenarioKeys) -> float:
    """The default rests on the median price, about what a pump that runs half the time pays at the margin."""
    keys = settings.tanks
    if keys.water_price is None:
        return math.sqrt(math.prod(keys.water_markup)) * max(float(np.median(usual_week)), 0.0)
    if not settings.continuing:
        raise document.error("tanks.water_price", "only a continuing task values its water by this key")
    return keys.water_price


def _notices_of_a_task(scenario: Scenario) -> Iterator[str]:
    network, settings = scenario.network, scenario.settings
    retired = [name for name in network.pump_ids if name not in scenario.pump_ids]
    if retired and settings.pumps.controlled is None:
        yield f"{elements.OF_RETIRED_PUMPS}: {', '.join(retired)}."
    if not scenario.reference_cost > 0:
        yield "Neither energy nor chlorine costs anything here, so the score counts no costs."
    for table, group in (("pressure", "pressure"), ("flow", "flow"), ("age", "age"), ("byproducts", "thm")):
        if getattr(settings, table).sensors and group not in settings.observe:
            yield f'{table}.sensors are not observed. Add "{group}" to observe.'
    if of_plans := scenario.inputs.document.stated(keys_for(Use.PLANS)):
        yield f"Only `qahc plan` keeps {', '.join(of_plans)}."
    unscored = scenario.inputs.document.stated(keys_for(Use.PLANNERS))
    if unscored := [key for key in unscored if key != "pumps.max_starts" or not scenario.weight("excess_starts")]:
        yield f"Plans, economic-mpc and the oracle keep {', '.join(unscored)}, but the score does not count a breach."
    factor = settings.physics.efficiency[1]
    if factor > 1 and any(factor * peak_efficiency(network, pump) > 1 for pump in network.pumps):
        yield "physics.efficiency would take a pump past 100 %, so it stops there."


def _check_sizes(
    network: nw.Network, document: Document, settings: ScenarioKeys, cells: np.ndarray, targets: np.ndarray
) -> None:
    gramian, name = settings.gramian, document.name
    if gramian.horizon % gramian.step:
        raise document.error("gramian.horizon", f"{gramian.horizon} s is not a whole number of {gramian.step} s steps")
    limits.check(name, "cells", cells.sum(), limits.CELLS)
    limits.check(name, "Gramian targets", len(targets), limits.GRAMIAN_TARGETS)
    limits.check(name, "Gramian steps", gramian.horizon // gramian.step, limits.GRAMIAN_STEPS)
    steps = max(nw.HOUR // settings.chlorine.step, gramian.horizon // gramian.step)
    limits.check(name, "node-steps in one pass", len(network.nodes) * steps, limits.RECORDED_VALUES)


def _safe_and_start_levels(
    network: nw.Network, document: Document, settings: ScenarioKeys
) -> tuple[np.ndarray, np.ndarray]:
    """Each tank's safe level, and the range of its level at the start."""
    tanks, found = network.tanks, []
    for key, default in (
        ("safe_level", tanks.min_level + _SAFE_SHARE * (tanks.max_level - tanks.min_level)),
        ("initial_level", np.column_stack([tanks.level, tanks.level])),
    ):
        levels = document.by_id(f"tanks.{key}", getattr(settings.tanks, key), network.tank_ids, "tank", default)
        for name, tank, level in zip(network.tank_ids, tanks, levels, strict=True):
            if np.min(level) < tank.min_level - 1e-6 or np.max(level) > tank.max_level + 1e-6:
                span = f"{tank.min_level:g} to {tank.max_level:g} m above its bottom"
                raise document.error(f"tanks.{key}", f"this is outside tank {name}, whose levels are {span}")
        found.append(levels)
    return found[0], found[1]


def _start_chlorine(network: nw.Network, document: Document, settings: ScenarioKeys) -> np.ndarray:
    ranges = np.column_stack([network.nodes.chlorine] * 2)
    for key, given, nodes, kind in (
        ("chlorine.initial", settings.chlorine.initial, np.arange(network.junction_count), "junction"),
        ("tanks.initial_chlorine", settings.tanks.initial_chlorine, network.tanks.node, "tank"),
    ):
        ranges[nodes] = document.by_id(key, given, [network.node_ids[node] for node in nodes], kind, ranges[nodes])
        ranges[nodes] *= 1 + settings.chlorine.initial_spread * np.array([-1, 1])
    return ranges
