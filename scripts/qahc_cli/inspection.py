"""`qahc inspect`"""

from typing import TYPE_CHECKING, Any

import numpy as np

from qahc_cli import options, output

if TYPE_CHECKING:
    from qahc_env.scenario.scenario import Scenario

_BYPRODUCTS = "By-products: rate {rate:g} L/(mg day), yields {organic_yield:g} and {thm_yield:g}, limit {limit:g} ug/L"


def inspect(
    task: options.Task,
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    observe: options.Observe = None,
    week: options.Week = False,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Say what was read and what was assumed. It is the same for every seed."""
    import warnings

    from qahc_env.errors import Notice

    with warnings.catch_warnings(action="ignore", category=Notice):  # they are part of the output
        facts = _facts(options.scenario_of(task, hours, dosing, observe, week))
    if json:
        output.print_json(facts)
    else:
        _print(facts)


def _facts(scenario: "Scenario") -> dict[str, Any]:
    from qahc_env import network as nw
    from qahc_env.task.observations import ObservationTable

    network, inputs = scenario.network, scenario.inputs
    nodes, links = network.nodes.kind.tolist(), network.links.kind.tolist()
    speeds = zip(scenario.pump_ids, scenario.min_speed.tolist(), scenario.max_speed.tolist(), strict=True)
    tanks = zip(network.tank_ids, network.tanks, scenario.safe_levels, scenario.tank_energy, strict=True)
    series = {
        table: {key: getattr(by_day, key) for key in ("column", "hours", "mean", "min", "max")}
        | {"train_days": len(days.train), "test_days": len(days.test)}
        for table, read, days in (
            ("prices", inputs.prices, scenario.prices),
            ("demand", inputs.demand, scenario.demand),
        )
        if read is not None and (by_day := read.by_day())
    }
    return {
        "task": scenario.name,
        "network_digest": inputs.network.file_digest(),
        "counts": {
            "junctions": nodes.count(nw.JUNCTION),
            "reservoirs": nodes.count(nw.RESERVOIR),
            "tanks": nodes.count(nw.TANK),
            "pipes": links.count(nw.PIPE),
            "pumps": links.count(nw.PUMP),
            "valves": len(links) - links.count(nw.PIPE) - links.count(nw.PUMP),
            "controls": len(network.controls),
            "rules": len(network.rules),
            "sources": len(network.sources),
            "cells": int(scenario.cells.sum()),
            "observations": len(ObservationTable(scenario).names),
        },
        "hours": scenario.hours,
        "step": scenario.clock.step,
        "continuing": scenario.is_continuing,
        **_hidden(scenario),
        "hydraulic_step": min(network.options.hydraulic_step, network.options.report_step),
        "transport": scenario.transport,
        **_species(scenario),
        "dosing": scenario.dosing,
        "setpoint": scenario.settings.chlorine.setpoint,
        "speed_ranges": {pump: [low, high] for pump, low, high in speeds},
        "valves": [network.link_ids[link] for link in network.valves],
        "tank_levels": {
            name: {"min": tank.min_level, "safe": safe, "max": tank.max_level, "kwh_per_m3": energy}
            for name, tank, safe, energy in tanks
        },
        **{
            key: scenario.node_ids(getattr(scenario, key))
            for key in ("boosters", "sensors", "targets", "pressure_sensors")
        },
        "flow_sensors": [network.link_ids[link] for link in scenario.flow_sensors],
        "band": list(scenario.band),
        "required_pressure": network.options.required_pressure,
        "lower_required_pressure": {
            name: network.options.required_pressure - relief
            for name, relief in zip(network.node_ids, network.nodes.pressure_relief.tolist(), strict=True)
            if relief
        },
        "nominal_volume": scenario.nominal_volume,
        "mean_price": scenario.mean_price,
        "reference_cost": scenario.reference_cost,
        **series,
        "defaults": _defaults(scenario),
        "notices": list(scenario.notices),
    }


def _species(scenario: "Scenario") -> dict[str, Any]:
    """The species that are computed besides chlorine."""
    species: dict[str, Any] = {}
    if scenario.network.chemistry.age is not None:
        species["age"] = {"sensors": scenario.node_ids(scenario.age_sensors)}
    if scenario.has_byproducts:
        constants = scenario.settings.byproducts.model_dump(include={"rate", "organic_yield", "thm_yield", "limit"})
        species["byproducts"] = constants | {"sensors": scenario.node_ids(scenario.thm_sensors)}
    return species


def _hidden(scenario: "Scenario") -> dict[str, Any]:
    """The facts that only a continuing task has by default: its hidden physics, noise, faults and water price."""
    if not scenario.is_continuing:
        return {}
    ids, consumers = np.array(scenario.network.node_ids), scenario.network.consumers
    districts = [ids[consumers[scenario.districts[consumers] == at]].tolist() for at in range(scenario.district_count)]
    tables = scenario.settings.model_dump(include={"physics", "sensor_noise", "sensor_bias", "faults", "score"})
    return {"water_price": scenario.water_price, "districts": districts, **tables}


def _lines_of_hidden(facts: dict[str, Any]) -> list[str]:
    if not facts["continuing"]:
        return []
    ranges = ", ".join("{} {:g} to {:g}".format(name, *bounds) for name, bounds in facts["physics"].items())
    sizes = ", ".join(str(len(consumers)) for consumers in facts["districts"]) or "none"
    return [
        f"The operation goes on. At the usual prices, stored water is valued at {facts['water_price']:.4g} per kWh",
        f"Factors drawn for each episode: {ranges}",
        f"Consumers in each district: {sizes}",
    ]


def _defaults(scenario: "Scenario") -> list[str]:
    """The keys that choose elements or limits, and that the scenario leaves out."""
    keys = {
        "pumps": ("controlled", "min_speed", "max_speed"),
        "tanks": ("safe_level",),
        "chlorine": ("boosters", "sensors", "setpoint", "price"),
        "gramian": ("targets",),
    }
    given = {table: getattr(scenario.settings, table).model_fields_set for table in keys}
    return [f"{table}.{key}" for table in keys for key in keys[table] if key not in given[table]]


def _print(facts: dict[str, Any]) -> None:
    lowered = len(facts["lower_required_pressure"])
    output.print_lines(
        f"{facts['task']} (network digest {facts['network_digest']})",
        ", ".join(f"{name} {count:,}" for name, count in facts["counts"].items()),
        "Episode: {hours} h in steps of {step} s, at a hydraulic step of {hydraulic_step} s".format(**facts),
        *_lines_of_hidden(facts),
        f"Transport: {facts['transport']}" + (", with water age" if "age" in facts else ""),
        *([_BYPRODUCTS.format(**facts["byproducts"])] if "byproducts" in facts else []),
        f"Dosing: {facts['dosing']}, with a set point of {facts['setpoint']:g} mg/L",
        "Compliant water: {:g} to {:g} mg/L".format(*facts["band"]),
        *(
            f"{key.capitalize()}: {', '.join(facts[key]) or 'none'}"
            for key in ("valves", "boosters", "sensors", "targets")
        ),
        f"Required pressure: {facts['required_pressure']:.4g} m"
        + (f", and less at {lowered} node(s) that the file's own operation holds lower" if lowered else ""),
        f"Nominal volume {facts['nominal_volume']:,.0f} m3, mean price {facts['mean_price']:.4g} per kWh, "
        f"reference cost {facts['reference_cost']:,.2f}",
        *(
            "{table}: column {column!r}, {hours:,} hours, mean {mean:.4g}, from {min:.4g} to {max:.4g}; "
            "{train_days} train and {test_days} test days".format(table=table.capitalize(), **facts[table])
            for table in ("prices", "demand")
            if table in facts
        ),
    )
    pumps = [[pump, f"{low:g}", f"{high:g}"] for pump, (low, high) in facts["speed_ranges"].items()]
    output.print_table(["Pump", "Lowest speed", "Highest speed"], pumps)
    tanks = [[tank, *(f"{value:.3f}" for value in row.values())] for tank, row in facts["tank_levels"].items()]
    output.print_table(["Tank", "Lowest m", "Safe m", "Highest m", "kWh per m3"], tanks)
    defaults = [f"Left at their defaults: {', '.join(facts['defaults'])}"] if facts["defaults"] else []
    output.print_lines(*defaults, *(f"Note: {notice}" for notice in facts["notices"]))
