"""The lines of [TIMES], [CONTROLS] and [RULES], and the spelling of ids, numbers and times."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.portable import fitting_id
from qahc_env.formats.epanet.read_controls import RULE_TOLERANCE, premise_unit
from qahc_env.formats.epanet.units import Units

Fields = tuple[Any, ...]

STATUS_WORDS = ("CLOSED", "OPEN", "ACTIVE")
_VARIABLES = "DEMAND HEAD HEAD LEVEL PRESSURE FLOW STATUS SETTING POWER TIME CLOCKTIME FILLTIME DRAINTIME".split()  # noqa: SIM905
_NODE_WORDS = ("JUNCTION", "RESERVOIR", "TANK")
_RELATIONS = ("=", "<>", "<=", ">=", "<", ">")
_TOLERANCE_SIDE = {nw.LESS: 1, nw.AT_LEAST: 1, nw.AT_MOST: -1, nw.GREATER: -1}
_LINK_VARIABLES = (nw.FLOW, nw.STATUS, nw.SETTING, nw.POWER)


def spelled_id(name: str) -> str:
    name = fitting_id(name)
    return f'"{name}"' if len(name.split()) != 1 else name


def duration(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def event_time(seconds: float) -> str:
    """EPANET drops the fraction from the time of a control or rule, and so reads 4:06:00 as 4:05:59.

    Such a time is given in decimal hours, a quarter of a second late.
    """
    whole = round(seconds)
    return duration(whole) if _as_epanet_reads(duration(whole)) == whole else f"{(whole + 0.25) / nw.HOUR:.6f}"


def event_clock_time(seconds: float) -> str:
    """wntr takes no decimal hours on a control's clock, so there minutes are carried into the seconds."""
    whole = round(seconds) % nw.DAY
    for start in range(whole - whole % 60, -1, -60):
        for spell in (clock_time, duration):
            minutes, _, half_of_day = spell(start).rpartition(":00")
            if _as_epanet_reads(time := f"{minutes}:{whole - start:02}{half_of_day}") == whole:
                return time
    return event_time(whole)


def _as_epanet_reads(time: str) -> int | None:
    """The seconds that EPANET reads this time as, or None if it refuses it."""
    digits, _, half_of_day = time.partition(" ")
    hour, minute, second = map(int, digits.split(":"))
    hours = hour + minute / 60 + second / 3600
    if half_of_day and hours >= 13:
        return None
    if half_of_day == "PM" and hour != 12:
        hours += 12
    elif half_of_day == "AM" and hour == 12:
        hours -= 12
    return int(hours * nw.HOUR)


def clock_time(seconds: float) -> str:
    afternoon, seconds = divmod(round(seconds) % nw.DAY, 12 * nw.HOUR)
    return f"{duration(seconds if seconds >= nw.HOUR else seconds + 12 * nw.HOUR)} {'PM' if afternoon else 'AM'}"


def time_rows(options: nw.Options, quality_step: int) -> Iterator[Fields]:
    yield "DURATION", duration(options.duration)
    yield "HYDRAULIC TIMESTEP", duration(options.hydraulic_step)
    yield "QUALITY TIMESTEP", duration(quality_step)
    yield "PATTERN TIMESTEP", duration(options.pattern_step)
    yield "PATTERN START", duration(options.pattern_start)
    yield "REPORT TIMESTEP", duration(options.report_step)
    yield "RULE TIMESTEP", duration(options.rule_step)
    yield "START CLOCKTIME", clock_time(options.clock_start)


def control_rows(network: nw.Network, units: Units) -> Iterator[Fields]:
    for control in network.controls:
        command = ("LINK", spelled_id(network.link_ids[control.link]), _command(network, units, control)[1])
        if control.kind == nw.AT_TIME:
            yield *command, "AT TIME", event_time(control.threshold)
        elif control.kind == nw.AT_CLOCK_TIME:
            yield *command, "AT CLOCKTIME", event_clock_time(control.threshold)
        else:
            node = network.nodes[control.node]
            level = (control.threshold - node.elevation) / (units.length if node.kind else units.pressure)
            side = "ABOVE" if control.kind == nw.ABOVE else "BELOW"
            yield *command, "IF NODE", spelled_id(network.node_ids[control.node]), side, level


def rule_rows(network: nw.Network, units: Units) -> Iterator[Fields]:
    for number, rule in enumerate(network.rules, 1):
        actions = network.actions[rule.first_action : rule.action_end]
        if not len(actions):
            continue
        yield "RULE", number
        for index, premise in enumerate(network.premises[rule.first_premise : rule.premise_end]):
            yield "IF" if index == 0 else "OR" if premise.is_or else "AND", *_premise(network, units, premise)
        if not actions.when.any():
            yield "THEN", _link(network, _idle_link(network)), "STATUS IS ACTIVE"
        for word, chosen in (("THEN", actions[actions.when]), ("ELSE", actions[~actions.when])):
            for index, action in enumerate(chosen):
                what, value = ("STATUS", "OPEN") if action.only_if_closed else _command(network, units, action)
                yield "AND" if index else word, _link(network, action.link), what, "IS", value
        yield "PRIORITY", rule.priority


def _idle_link(network: nw.Network) -> int:
    """A rule must have a THEN. STATUS IS ACTIVE does nothing, but would outrank another action on the same link."""
    contested = np.isin(np.arange(len(network.links)), network.actions.link)
    return int(np.argmin(contested + 2 * network.links.check_valve))


def _command(network: nw.Network, units: Units, command: Any) -> tuple[str, str | float]:
    kind = network.links.kind[command.link]
    if command.status == nw.ACTIVE or (kind == nw.PUMP and command.status == nw.OPEN):
        return "SETTING", command.setting / units.setting(kind)
    return "STATUS", STATUS_WORDS[command.status]


def _link(network: nw.Network, link: int) -> str:
    word = {nw.PIPE: "PIPE", nw.PUMP: "PUMP"}.get(network.links.kind[link], "VALVE")
    return f"{word} {spelled_id(network.link_ids[link])}"


def _premise(network: nw.Network, units: Units, premise: Any) -> Fields:
    variable, index = premise.variable, premise.index
    link_kind = nw.PIPE
    if index == nw.NONE:
        subject = "SYSTEM"
    elif variable in _LINK_VARIABLES:
        subject, link_kind = _link(network, index), network.links.kind[index]
    else:
        subject = f"{_NODE_WORDS[network.nodes.kind[index]]} {spelled_id(network.node_ids[index])}"
    if variable == nw.STATUS:
        return subject, "STATUS", "IS" if premise.relation == nw.EQUAL else "NOT", STATUS_WORDS[int(premise.value)]
    if variable in (nw.TIME, nw.CLOCK_TIME):
        value = event_time(premise.value)
    elif variable in (nw.FILL_TIME, nw.DRAIN_TIME):
        value = premise.value / nw.HOUR
    else:
        # EPANET's tolerance is in the file's units, so with other units the threshold moves to act at the same reading.
        unit, side = premise_unit(variable, link_kind, units), _TOLERANCE_SIDE.get(premise.relation, 0)
        value = (premise.value + side * (premise.tolerance - RULE_TOLERANCE * unit)) / unit
    return subject, _VARIABLES[variable], _RELATIONS[premise.relation], value
