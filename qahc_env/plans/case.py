"""What a plan is made for: a scenario that starts at a given time, with an engineer's defaults, and its limits."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.network.clock_spans import clock_time, parse_span
from qahc_env.plans.limits import MOST_NAMED, limits_of
from qahc_env.plans.start import Start, clock_of
from qahc_env.scenario import elements
from qahc_env.scenario.build import build_scenario
from qahc_env.scenario.document import Document
from qahc_env.scenario.key_types import EVERY, Use
from qahc_env.scenario.load import read_inputs
from qahc_env.scenario.python_values import settings_as_toml
from qahc_env.scenario.scenario import Inputs, Scenario
from qahc_env.scenario.settings import PLUG_FLOW, UPWIND, keys_for
from qahc_env.task.params_and_state import Limits
from qahc_env.task.recording import check_recordable

_NO_FLOW = 1e-6  # m3/s


class Case(NamedTuple):
    scenario: Scenario
    limits: Limits
    assumptions: tuple[str, ...]


def load_case(task: Any, start: Start, hours: int | None, tank_levels: Any, settings: Mapping[str, Any] | None) -> Case:
    file, model = (task, None) if isinstance(task, str | Path) else (None, task)
    inputs = read_inputs(file, model, settings_as_toml(settings))
    document, of_keys = _keys_of_a_plan(inputs.document, hours, tank_levels)
    clock = clock_of(start, dataclasses.replace(inputs, document=document))
    document = document.overridden({"hours": clock.hours})
    return _case_of(dataclasses.replace(inputs, document=document, planned=clock), start, of_keys)


def by_the_hour(case: Case) -> Case:
    """The same case with hourly decisions, and hydraulic steps that are no longer than its own."""
    inputs, clock = case.scenario.inputs, case.scenario.clock
    keys = {"step": nw.HOUR}
    if case.scenario.network.options.hydraulic_step > clock.step:
        keys["hydraulic_step"] = clock.step
    document, hours = inputs.document.overridden(keys), dataclasses.replace(clock, step=nw.HOUR)
    return _case_of(dataclasses.replace(inputs, document=document, planned=hours), None, [])


def _case_of(inputs: Inputs, start: Start, of_keys: list[str]) -> Case:
    scenario = build_scenario(inputs)
    if not len(scenario.pumps):
        cause = "there is no pump to plan: none is named, or the file has none in use"
        raise inputs.document.error("pumps.controlled", cause)
    check_recordable(scenario)
    scenario, of_switching = _with_switching(scenario)
    limits, of_limits = limits_of(scenario)
    assumptions = (
        *_start_notes(start, scenario),
        *scenario.notices,
        *_pump_notes(scenario),
        *of_switching,
        *of_limits,
        "Water that is stored beyond those levels earns nothing.",
        *of_keys,
    )
    least_flows = np.where(scenario.least_flows > 0, _NO_FLOW, 0.0)
    return Case(dataclasses.replace(scenario, least_flows=least_flows), limits, assumptions)


def _keys_of_a_plan(document: Document, hours: int | None, tank_levels: Any) -> tuple[Document, list[str]]:
    """Chlorine moves by plug flow, and only boosters that the scenario names dose it, to their set point."""
    notes, unread = [], document.stated(keys_for(Use.EPISODES))
    document = document.without(unread)
    keys = document.settings()
    if keys.chlorine.dosing != "setpoint":
        notes.append(f"A plan sets no doses: boosters hold their set point, though dosing is {keys.chlorine.dosing!r}.")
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
    if hours is not None:
        changes["hours"] = hours
    if tank_levels is not None:
        is_by_id = hasattr(tank_levels, "keys")
        changes["tanks"] = {"initial_level": keys.tanks.initial_level | dict(tank_levels) if is_by_id else tank_levels}
    return document.overridden(settings_as_toml(changes)), notes


def _with_switching(scenario: Scenario) -> tuple[Scenario, list[str]]:
    """The scenario with its pumps' past and their outages, and what was assumed for them.

    By default no pump is running before the start, so that a limit on starts holds whether or not one was.
    """
    document, keys = scenario.inputs.document, scenario.settings
    clock, ids = scenario.clock, scenario.pump_ids
    if keys.plan.repeats and clock.hours % 24:
        raise document.error("plan.repeats", f"only whole days can repeat, and the plan has {clock.hours} hours")
    if keys.plan.repeats and keys.plan.running is not None:
        raise document.error("plan.running", "where a plan repeats, its own last step says which pumps are running")
    before, unavailable = np.zeros((1, len(ids)), bool), np.zeros((clock.steps, len(ids)), bool)
    before[0, document.indices("plan.running", keys.plan.running or [], ids, "controlled pump")] = True
    outages, assumed = keys.pumps.out_of_service or {}, []
    if unplanned := set(outages) & set(scenario.network.pump_ids) - set(ids):
        cause = f"pump {min(unplanned)} is not planned. To plan it, list it in pumps.controlled"
        raise document.error("pumps.out_of_service", cause)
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
        scenario.switching,
        before=before,
        unavailable=unavailable if unavailable.any() else unavailable[:0],
        cycle=clock.steps if keys.plan.repeats else 0,
    )
    if keys.pumps.max_starts is None:
        assumed.append(f"A pump may start in any {clock.step_name} (pumps.max_starts).")
    if not keys.plan.repeats and keys.plan.running is None:
        assumed.append("Every pump has rested until the start, so one that runs at once has started (plan.running).")
    elif not keys.plan.repeats and switching.limits_switches:
        assumed.append("The pumps have been as in plan.running for a day or more, so each may switch at once.")
    return dataclasses.replace(scenario, switching=switching), assumed


def _start_notes(start: Start, scenario: Scenario) -> Iterator[str]:
    as_written, given = scenario.inputs.network, scenario.settings.tanks.initial_level
    if start is None and scenario.clock.date:
        yield f"The plan starts on {scenario.clock.date}, the first day of the series."
    if scenario.clock.second != (own := as_written.options.clock_start):
        yield f"The file's clock starts at {clock_time(own // 60)}, so its patterns and controls are moved on."
    if any(low != high for low, high in given.values()):
        yield "A tank with a range of levels starts in the middle of it."
    if EVERY not in given and (tanks := [name for name in as_written.tank_ids if name not in given]):
        yield f"These tanks start at the file's levels: {listed(tanks, MOST_NAMED)}."


def _pump_notes(scenario: Scenario) -> list[str]:
    network, stated = scenario.network, scenario.settings.pumps.min_speed
    speeds = zip(scenario.pump_ids, scenario.min_speed, scenario.max_speed, strict=True)
    assumed = [(name, low, high) for name, low, high in speeds if not {name, EVERY} & set(stated)]
    unplanned = np.setdiff1d(range(len(network.pumps)), scenario.pumps)
    others = {network.pump_ids[pump]: elements.is_retired(network, pump) for pump in unplanned}
    groups = {
        "These pumps are on or off, at one speed (pumps.min_speed)": [
            f"{name} at {high:g}" for name, low, high in assumed if low == high
        ],
        "These pumps may take any speed between those in the file": [name for name, low, high in assumed if low < high],
        elements.OF_RETIRED_PUMPS: [name for name, is_retired in others.items() if is_retired],
        "These pumps are not planned, and run as the file has them": [name for name in others if not others[name]],
    }
    return [f"{what}: {listed(names, MOST_NAMED)}." for what, names in groups.items() if names]
