"""Fingerprints, which tell whether saved results or a checkpoint are of this very scenario.

Keys are compared with `_AS_RELEASED` and never with the live defaults, so a changed default changes the fingerprint.
A new key goes into that table with the value that keeps the released behaviour, and then changes no fingerprint.
"""

import hashlib
import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from qahc_env.contract.actuators import ActionTable
from qahc_env.contract.observations import ObservationTable
from qahc_env.contract.score import TERMS, score_parts
from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.scenario import Scenario
from qahc_env.scenario.settings import Byproducts, ScenarioKeys

# Never change a value here. A key that is not listed counts as None, and a weight of the score as 0.
_AS_RELEASED: dict[str, Any] = {
    "format": 1,
    "continuing": False,
    "hours": 24,
    "observe": ["level", "chlorine", "gramian", "clock", "price", "demand", "speed"],
    "pumps": {"min_speed": {}, "max_speed": {}, "min_flow": 0.25},
    "tanks": {"safe_level": {}, "initial_level": {}, "initial_chlorine": {}, "hold": 300},
    "pressure": {"default_required": 14},
    "chlorine": {
        "dosing": "setpoint", "setpoint": 1, "max_dose": 2, "price": 2, "initial": {}, "step": 10, "band": [0.2, 4],
        "initial_spread": 0, "warm_up": 0,
    },
    "age": {"initial": {}},
    "byproducts": {
        "source_organic_matter": {}, "source_thm": {}, "initial_organic_matter": {}, "initial_thm": {}, "rate": 4,
        "organic_yield": 0.61, "thm_yield": 32.8, "limit": 80,
    },
    "mpc": {"horizon": 21600, "tracking_weight": 3, "change_weight": 5, "chlorine_weight": 0.001},
    "gramian": {"step": 300, "horizon": 21600, "cells": 16},
    "prices": {"daily_sd": 0.46, "daily_correlation": 0.63, "hourly_sd": 0.3, "hourly_correlation": 0.82, "rows": None},
    "demand": {
        "scale": 1, "daily_sd": 0.079, "daily_correlation": 0.91, "hourly_sd": 0.063, "hourly_correlation": 0.48,
        "rows": None, "district_sd": 0,
    },
    "physics": {"decay": [1, 1], "roughness": [1, 1], "efficiency": [1, 1], "district_demand": [1, 1]},
    "sensor_noise": {"level": 0, "chlorine": 0, "pressure": 0, "flow": 0, "thm": 0},
    "sensor_bias": {"level": 0, "chlorine": 0, "pressure": 0, "flow": 0, "thm": 0},
    "faults": {
        "splits": ["faults"], "outage_hours": [2, 8], "draw_hours": [2, 6], "draw": [0.1, 0.4], "stuck_hours": [6, 24]
    },
    "shift": {"demand": 1.15, "decay": 1.5, "spike_chance": 0.08, "spike_size": 3},
    "score": {"noncompliant": 2, "unserved": 10, "low_level": 2, "thm": 2},
}  # fmt: skip

# Keys whose whole effect is in what `_resolved` lists. So stating a default, or spelling a path anew, changes nothing.
_WORKED_OUT = {
    "network", "network_digest", "hydraulic_step", "required_pressure", "pumps.controlled", "pumps.min_speed",
    "pumps.max_speed", "tanks.safe_level", "tanks.initial_level", "tanks.initial_chlorine", "pressure.sensors",
    "flow.sensors", "chlorine.boosters", "chlorine.sensors", "chlorine.source", "chlorine.initial", "chlorine.cells",
    "chlorine.bulk_decay", "chlorine.wall_decay", "gramian.targets", "prices.file", "prices.values", "prices.mean",
    "demand.file", "demand.values", "prices.rows", "demand.rows", "chlorine.transport", "age.enabled", "age.initial",
    "age.sensors", "demand.districts", "tanks.water_price", "score.thm",
    *(f"byproducts.{key}" for key in Byproducts.model_fields),
}  # fmt: skip
_PATHS = {"network", "prices.file", "demand.file"}
_LEFT_OUT_OF_RELEASED_TASKS = ("pumps.controlled", "hydraulic_step")  # their files now state what the network implied

# Of a figure that is given, and of one that comes from the solver and may differ a little between machines.
_GIVEN_DIGITS, _SOLVED_DIGITS = 7, 4


def fingerprint(scenario: Scenario) -> str:
    """Equal for scenarios that come to the same episodes, observations and score, however they were written."""
    keys = {key: value for key, value in _changed_keys(scenario.settings).items() if key not in _WORKED_OUT}
    return _digest(json.dumps(keys, sort_keys=True), *_resolved(scenario))


def format_1_fingerprint(scenario: Scenario) -> str:
    """What results and checkpoints of format 1 call this scenario. It covers the keys, not what they come to."""
    document, changed = scenario.inputs.document, _changed_keys(scenario.settings)
    if not scenario.is_plug_flow:
        changed.pop("chlorine.transport", None)
    if scenario.name in BUILT_IN:
        for key in _LEFT_OUT_OF_RELEASED_TASKS:
            if not document.is_overridden(key):
                changed.pop(key, None)
    included: dict[str, Any] = {}
    for key in changed:
        table, _, inner = key.partition(".")
        if inner:
            included.setdefault(table, set()).update({inner} if key not in _PATHS else ())
        elif key not in _PATHS:
            included[key] = True
    days = [getattr(source, split) for source in (scenario.prices, scenario.demand) for split in ("train", "test")]
    keys = scenario.settings.model_dump_json(include=included)
    return _digest(scenario.inputs.network.digest(), keys, _figures(np.concatenate(days), _GIVEN_DIGITS))


def _changed_keys(settings: ScenarioKeys) -> dict[str, Any]:
    """The values that differ from `_AS_RELEASED`, by "table.key"."""
    changed: dict[str, Any] = {}
    for name, value in settings.model_dump().items():
        if isinstance(value, dict):
            released, absent = _AS_RELEASED.get(name, {}), 0 if name == "score" else None
            changed |= {f"{name}.{key}": own for key, own in value.items() if own != released.get(key, absent)}
        elif value != _AS_RELEASED.get(name):
            changed[name] = value
    return changed


def _resolved(scenario: Scenario) -> Iterator[str]:
    network, observations, actions = scenario.network, ObservationTable(scenario), ActionTable(scenario)
    yield network.changed("nodes", pressure_relief=network.nodes.pressure_relief.round(2)).digest()
    yield from _chemistry(scenario)
    if scenario.district_count:
        yield json.dumps(scenario.districts.tolist())
    yield json.dumps([observations.names, actions.names])
    given = [actions.entries[column] for column in ("on_from", "lowest", "highest")]
    given += [scenario.safe_levels, scenario.start_levels, scenario.start_chlorine, scenario.mean_price]
    given += [scenario.boosters, scenario.sensors, scenario.targets, scenario.cells, scenario.gramian_cells]
    given += [table for days in (scenario.prices, scenario.demand) for table in (days.usual, days.train, days.test)]
    yield from (_figures(values, _GIVEN_DIGITS) for values in given)
    for values in (observations.centre, observations.half_range, scenario.target_weights):
        yield _figures(values, _SOLVED_DIGITS)
    for part in score_parts(scenario):
        yield f"{TERMS.names[part.row]} {part.element} {_figures([part.constant, part.per_unit], _SOLVED_DIGITS)}"


def _chemistry(scenario: Scenario) -> Iterator[str]:
    """The chemistry's part of a fingerprint. Upwind transport ignores it, and age matters only if it is observed."""
    network, observes_age = scenario.network, "age" in scenario.settings.observe
    if scenario.is_plug_flow or observes_age:
        yield scenario.transport
        yield (network if observes_age else network.with_chemistry(age=None)).chemistry.digest()


def _figures(values: Any, digits: int) -> str:
    return " ".join(f"{value:.{digits}g}" for value in np.ravel(values))


def _digest(*parts: str) -> str:
    return hashlib.sha256(" ".join(parts).encode()).hexdigest()[:16]
