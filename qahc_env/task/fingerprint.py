"""The parts of a scenario's fingerprint. `qahc_env.stored.fingerprint` compares them."""

from typing import Any

import numpy as np

from qahc_env.formats.series.settings import SeriesSettings
from qahc_env.scenario.document import without_keys
from qahc_env.scenario.key_types import Use
from qahc_env.scenario.scenario import Scenario
from qahc_env.scenario.settings import keys_for
from qahc_env.stored.fingerprint import CORRECTIONS, Parts, as_parts, fingerprint_of, hashed
from qahc_env.task.commands import CommandTable
from qahc_env.task.observations import ObservationTable
from qahc_env.task.score import TERMS, score_parts

_SERIES_KEYS = [f"{table}.{key}" for table in ("prices", "demand") for key in SeriesSettings.model_fields]
# Of a figure that is given, and of one that comes from the solver and may differ a little between machines.
_GIVEN_DIGITS, _SOLVED_DIGITS = 7, 4


def fingerprint(scenario: Scenario) -> str:
    return fingerprint_of(parts_of(scenario))


def parts_of(scenario: Scenario) -> Parts:
    """Equal for scenarios that come to the same episodes, observations and score, however they were written."""
    keys = scenario.settings.model_dump(exclude_defaults=True)
    stated = as_parts(without_keys(keys, keys_for(Use.WORKED_OUT) + _SERIES_KEYS))
    return {"corrections": [*CORRECTIONS][-1]} | stated | _resolved(scenario)


def _resolved(scenario: Scenario) -> Parts:
    observations, actions = ObservationTable(scenario), CommandTable(scenario)
    network = scenario.network.changed("nodes", pressure_relief=scenario.network.nodes.pressure_relief.round(2))
    if "age" not in scenario.settings.observe:
        network = network.with_chemistry(age=None)
    prices, demand = scenario.prices, scenario.demand
    parts = score_parts(scenario)
    score = [f"{TERMS.names[part.row]} {part.element} {_solved(part.constant, part.per_unit)}" for part in parts]
    texts = {
        "the network": network.digest(),
        "the chemistry": network.chemistry.digest(),
        "the actions": f"{actions.names} {_given(*(actions.entries[end] for end in ('on_from', 'lowest', 'highest')))}",
        "the observations": f"{observations.names} {_solved(observations.centre, observations.half_range)}",
        "the boosters and sensors": _given(scenario.boosters, scenario.sensors),
        "the Gramian": f"{_given(scenario.targets, scenario.gramian_cells)} {_solved(scenario.target_weights)}",
        "the cells": _given(scenario.cells),
        "the safe levels": _given(scenario.safe_levels),
        "the start": _given(scenario.start_levels, scenario.start_chlorine),
        "the prices": _given(scenario.mean_price, prices.usual, prices.train, prices.test),
        "the demand": _given(scenario.districts, demand.usual, demand.train, demand.test),
        "the score": " ".join(score),
    }
    if np.isfinite(actions.entries.constant).any():
        texts["the open valves' settings"] = _given(actions.entries.constant)
    return as_parts({"chlorine.transport": scenario.transport}) | {name: hashed(text) for name, text in texts.items()}


def _given(*tables: Any) -> str:
    return _figures(tables, _GIVEN_DIGITS)


def _solved(*tables: Any) -> str:
    return _figures(tables, _SOLVED_DIGITS)


def _figures(tables: tuple[Any, ...], digits: int) -> str:
    return ";".join(" ".join(f"{value:.{digits}g}" for value in np.ravel(values)) for values in tables)
