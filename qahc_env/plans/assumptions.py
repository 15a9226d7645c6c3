"""What a plan takes for granted of its start, its water and its pumps, in an operator's words."""

from collections.abc import Iterator

import numpy as np

from qahc_env.errors import listed
from qahc_env.network.clock_spans import clock_time, parse_span
from qahc_env.physics.as_written import ASSUMED_START, NO_CHLORINE_DATA
from qahc_env.plans.limits import MOST_NAMED
from qahc_env.plans.start import Start
from qahc_env.plans.water import SETTLING_DAYS
from qahc_env.scenario import elements
from qahc_env.scenario.key_types import EVERY
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.params_and_state import Limits
from qahc_env.verification.differences import KnownDifference

_NAMES = {"chlorine": "chlorine", "organic_matter": "organic matter", "thm": "THM", "age": "age"}


def start_notes(start: Start, scenario: Scenario, is_continued: bool) -> Iterator[str]:
    if is_continued:
        yield "The plan goes on from the saved state."
        return
    as_written, given = scenario.inputs.network, scenario.settings.tanks.initial_level
    if start is None and scenario.clock.date:
        yield f"The plan starts on {scenario.clock.date}, the first day of the series."
    if scenario.clock.second != (own := as_written.options.clock_start):
        yield f"Links start as the file leaves them when it is run from {clock_time(own // 60)}."
    if any(low != high for low, high in given.values()):
        yield "A tank with a range of levels starts in the middle of it."
    if EVERY not in given and (tanks := [name for name in as_written.tank_ids if name not in given]):
        yield f"These tanks start at the file's levels: {listed(tanks, MOST_NAMED)}."


def water_notes(scenario: Scenario, shown: list[str], settled: list[str], limits: Limits) -> Iterator[str]:
    """The scenario's notices, and those on quality. `shown` and `settled` are substances."""
    for notice in scenario.notices:
        if "chlorine" in shown or not notice.startswith(NO_CHLORINE_DATA):
            yield notice.replace(ASSUMED_START, "")  # a plan's water is settled, stated or saved
    if settled:
        dosed = f", with boosters at {scenario.settings.chlorine.setpoint:g} mg/L" if len(scenario.boosters) else ""
        names = ", ".join(_NAMES[name] for name in settled)
        yield f"The water starts as {SETTLING_DAYS} days of the file's own operation leave it{dosed} ({names})."
    if "chlorine" in shown and not np.isfinite(limits.lowest_chlorine):
        yield "Chlorine is no limit without chlorine.band."
    if "thm" in shown and not np.isfinite(limits.thm):
        yield "THM is no limit without byproducts.limit."
    if len(scenario.boosters) and not scenario.inputs.document.stated(["chlorine.price"]):
        yield f"Chlorine costs {scenario.settings.chlorine.price:g} a kg (chlorine.price)."


def pump_notes(scenario: Scenario) -> list[str]:
    network, stated = scenario.network, scenario.settings.pumps.min_speed
    speeds = zip(scenario.pump_ids, scenario.min_speed, scenario.max_speed, strict=True)
    assumed = [(name, low, high) for name, low, high in speeds if not {name, EVERY} & set(stated)]
    unplanned = np.setdiff1d(range(len(network.pumps)), scenario.pumps)
    others = {network.pump_ids[pump]: elements.is_retired(scenario.inputs.network, pump) for pump in unplanned}
    groups = {
        "These pumps are on or off, at one speed (pumps.min_speed)": [
            f"{name} at {high:g}" for name, low, high in assumed if low == high
        ],
        "These pumps may take any speed between those in the file": [name for name, low, high in assumed if low < high],
        elements.OF_RETIRED_PUMPS: [name for name, is_retired in others.items() if is_retired],
        "These pumps are not planned, and run as the file has them": [name for name in others if not others[name]],
    }
    return [f"{what}: {listed(names, MOST_NAMED)}." for what, names in groups.items() if names]


def switching_notes(scenario: Scenario, is_continued: bool) -> Iterator[str]:
    keys, clock = scenario.settings, scenario.clock
    if not len(scenario.pumps):
        return
    for pump, texts in (keys.pumps.out_of_service or {}).items():
        outside = [text for text in texts if not clock.touched_by(parse_span(text)).any()]
        yield from (f"Pump {pump}'s outage {text} lies outside these hours." for text in outside)
    if keys.pumps.max_starts is None:
        yield f"A pump may start in any {clock.step_name} (pumps.max_starts)."
    if keys.plan.repeats and is_continued:
        yield "The plan repeats, so its starts count round its own hours, and not from the saved state."
    if keys.plan.repeats or is_continued:
        return
    if keys.plan.running is None:
        yield "Every pump has rested until the start, so one that runs at once has started (plan.running)."
    elif scenario.switching.limits_switches:
        yield "The pumps have been as in plan.running for a day or more, so each may switch at once."


def notes_on_the_verdict(scenario: Scenario, may_fill: bool, faults: list[KnownDifference]) -> Iterator[str]:
    if scenario.settings.tanks.may_fill is None and len(scenario.network.tanks):
        if may_fill:
            yield "A tank fills under the file's controls, so all are taken to shut when full (tanks.may_fill)."
        else:
            yield "No tank fills under the file's controls, so the plan fills none if it can help it (tanks.may_fill)."
    if scenario.has_byproducts:
        yield "An .inp cannot hold by-products, so neither the export nor EPANET's replay has THM or chlorine."
    yield from {fault.key: str(fault) for fault in faults}.values()
