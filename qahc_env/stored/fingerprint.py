"""Fingerprints, which tell whether stored results, weights or a checkpoint are of this very scenario.

A fingerprint is made of named parts, so that a message can say what differs. A key at its default is no part, so a new
key changes nothing. A corrected default or simulation is a new entry of `CORRECTIONS`, which changes them all.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qahc_env.contract.actuators import ActionTable
from qahc_env.contract.observations import ObservationTable
from qahc_env.contract.score import TERMS, score_parts
from qahc_env.errors import listed

if TYPE_CHECKING:
    from qahc_env.scenario.scenario import Scenario

Parts = dict[str, str]

# By the release that made them, oldest first: what changed every task's numbers, and any setting that undoes it.
CORRECTIONS = {
    "0.2.0": 'chlorine moves by plug flow (chlorine.transport = "upwind" undoes that), idling pumps draw power, '
    "and stored water has another value (CHANGELOG.md has the rest)",
}

# Keys whose whole effect is in `_resolved`. So stating what a default comes to, or moving a file, changes nothing.
_WORKED_OUT = {
    "network", "network_digest", "hydraulic_step", "required_pressure", "pumps.controlled", "pumps.min_speed",
    "pumps.max_speed", "tanks.safe_level", "tanks.initial_level", "tanks.initial_chlorine", "pressure.sensors",
    "flow.sensors", "chlorine.boosters", "chlorine.sensors", "chlorine.source", "chlorine.initial", "chlorine.cells",
    "chlorine.bulk_decay", "chlorine.wall_decay", "gramian.targets", "prices.file", "prices.values", "prices.mean",
    "demand.file", "demand.values", "prices.rows", "demand.rows", "chlorine.transport", "age.enabled", "age.initial",
    "age.sensors", "demand.districts", "score.thm",
}  # fmt: skip

# Of a figure that is given, and of one that comes from the solver and may differ a little between machines.
_GIVEN_DIGITS, _SOLVED_DIGITS = 7, 4
_LONGEST_VALUE = 40  # a longer one stands as its digest
_DIGEST_MARK = "#"


def parts_of(scenario: Scenario) -> Parts:
    """Equal for scenarios that come to the same episodes, observations and score, however they were written."""
    keys = as_parts(scenario.settings.model_dump(exclude_defaults=True))
    stated = {key: value for key, value in keys.items() if key not in _WORKED_OUT and not key.startswith("byproducts.")}
    return {"corrections": [*CORRECTIONS][-1]} | stated | _resolved(scenario)


def as_parts(keys: Mapping[str, Any]) -> Parts:
    """The values by "key" or "table.key"."""
    parts = {}
    for name, value in keys.items():
        inner = {f"{name}.{key}": own for key, own in value.items()} if isinstance(value, dict) else {name: value}
        for key, own in inner.items():
            text = json.dumps(own, sort_keys=True)
            parts[key] = text if len(text) <= _LONGEST_VALUE else _hashed(text)
    return parts


def fingerprint_of(parts: Parts) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def corrections_since(stored: Parts) -> str | None:
    """The corrections that were made after something was stored, in words. What qahc 0.1 stored has no parts."""
    releases = [*CORRECTIONS]
    if stored and stored.get("corrections") not in releases:
        return "a later qahc has corrected the tasks"
    since = releases[releases.index(stored["corrections"]) + 1 :] if stored else releases
    return "; ".join(f"since qahc {release}, {CORRECTIONS[release]}" for release in since) or None


def difference(stored: Parts, now: Parts) -> str | None:
    """What has changed since something was stored, in words."""
    if corrections := corrections_since(stored):
        return corrections
    changes = []
    for name in {**now, **stored}:
        before, after = (parts.get(name, "at its default") for parts in (stored, now))
        if before != after:
            is_readable = not before.startswith(_DIGEST_MARK) and not after.startswith(_DIGEST_MARK)
            changes.append(f"{name} (was {before}, now {after})" if is_readable else name)
    return f"it differs in {listed(changes)}" if changes else None


def _resolved(scenario: Scenario) -> Parts:
    network, observations, actions = scenario.network, ObservationTable(scenario), ActionTable(scenario)
    network = network.changed("nodes", pressure_relief=network.nodes.pressure_relief.round(2))
    if "age" not in scenario.settings.observe:
        network = network.with_chemistry(age=None)
    prices, demand = scenario.prices, scenario.demand
    score = [
        f"{TERMS.names[part.row]} {part.element} {_solved(part.constant, part.per_unit)}"
        for part in score_parts(scenario)
    ]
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
    return as_parts({"chlorine.transport": scenario.transport}) | {name: _hashed(text) for name, text in texts.items()}


def _given(*tables: Any) -> str:
    return _figures(tables, _GIVEN_DIGITS)


def _solved(*tables: Any) -> str:
    return _figures(tables, _SOLVED_DIGITS)


def _figures(tables: tuple[Any, ...], digits: int) -> str:
    return ";".join(" ".join(f"{value:.{digits}g}" for value in np.ravel(values)) for values in tables)


def _hashed(text: str) -> str:
    return _DIGEST_MARK + hashlib.sha256(text.encode()).hexdigest()[:16]
