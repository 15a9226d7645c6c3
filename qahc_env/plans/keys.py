"""A scenario's keys as a plan reads them: without those of episodes, and with an engineer's defaults."""

from typing import Any

from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.build import CELL_BUDGET
from qahc_env.scenario.document import Document
from qahc_env.scenario.key_types import Use
from qahc_env.scenario.python_values import settings_as_toml
from qahc_env.scenario.scenario import Inputs
from qahc_env.scenario.settings import PLUG_FLOW, UPWIND, keys_for

JUDGING_STEP = 60  # s: the hydraulic step of a verdict, unless one is stated
_ONLY_IF_THE_USERS = ("hydraulic_step", "chlorine.band", "byproducts.limit")  # a built-in task states every key
_OF_CHLORINE = (
    "chlorine.band", "chlorine.source", "chlorine.initial", "chlorine.bulk_decay", "chlorine.wall_decay",
    "tanks.initial_chlorine", "byproducts.source_organic_matter",
)  # fmt: skip
_MOST_CELLS = 512  # in one pipe


def keys_of_a_plan(inputs: Inputs) -> tuple[Document, list[str]]:
    """The document, and notes on it. Chlorine moves by plug flow, and only boosters that are named dose it."""
    document = inputs.document
    notes, unread = [], document.stated(keys_for(Use.EPISODES))
    if inputs.name in BUILT_IN:
        document = document.without([key for key in _ONLY_IF_THE_USERS if not document.is_overridden(key)])
    document = document.without(unread)
    keys = document.settings()
    if keys.chlorine.dosing != "setpoint":
        notes.append(f"A plan's boosters top the water up to a set point, though dosing is {keys.chlorine.dosing!r}.")
    if keys.chlorine.transport == UPWIND:
        notes.append("Chlorine moves by plug flow in a plan, though the scenario's transport is upwind.")
    if unread:
        notes.append(f"These keys are for episodes, and do not change a plan: {', '.join(unread)}.")
    changes: dict[str, Any] = {"observe": ["clock"], "chlorine": {"dosing": "setpoint", "transport": PLUG_FLOW}}
    if keys.chlorine.boosters is None:
        changes["chlorine"]["boosters"] = []
    if keys.age.limit:
        if keys.age.enabled is False:
            raise document.error("age.limit", "age cannot be limited while age.enabled is false")
        changes["age"] = {"enabled": True}
    return document.overridden(changes), notes


def as_judged(document: Document, links: int) -> Document:
    """With the fine steps of a verdict. The lowest chlorine lies in thin slugs, which only many cells keep."""
    keys = document.settings()
    changes: dict[str, Any] = {"hydraulic_step": keys.hydraulic_step or JUDGING_STEP}
    if document.stated(["chlorine.band", "age.limit", "byproducts.limit"]) and keys.chlorine.cells is None:
        changes["chlorine"] = {"cells": max(min(_MOST_CELLS, CELL_BUDGET // links), 4)}
    return document.overridden(changes)


def with_levels(document: Document, tank_levels: Any) -> Document:
    """Tanks that `tank_levels` does not name keep the level that they have."""
    if tank_levels is None:
        return document
    if hasattr(tank_levels, "keys"):
        tank_levels = document.settings().tanks.initial_level | dict(tank_levels)
    return document.overridden(settings_as_toml({"tanks": {"initial_level": tank_levels}}))


def has_chlorine_data(inputs: Inputs) -> bool:
    """Whether the file or the scenario speaks of chlorine. Otherwise any figure of it would be invented."""
    is_stated = inputs.document.stated(_OF_CHLORINE) or inputs.document.settings().chlorine.boosters
    return inputs.network.options.has_chlorine or bool(is_stated)
