"""Read a project's simple controls and rules into tables. Disabled ones are left out."""

import math
from typing import Any

from qahc_env import network as nw
from qahc_env.formats.epanet import codes
from qahc_env.formats.epanet.codes import Count, Node
from qahc_env.formats.epanet.library import Project
from qahc_env.formats.epanet.lines import in_sections
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.units import Units

_RELATIONS = (*range(6), nw.EQUAL, nw.UNEQUAL, nw.LESS, nw.GREATER)  # the last four: IS, NOT, BELOW, ABOVE
_STATUSES = {codes.RULE_OPEN: nw.OPEN, codes.RULE_CLOSED: nw.CLOSED, codes.RULE_ACTIVE: nw.ACTIVE}
_ROUNDING = 1e-6  # s
RULE_TOLERANCE = 1e-3  # in the file's units


def read_controls(project: Project, text: InpText, units: Units, nodes: Any, links: Any) -> Any:
    rows = []
    for index, line in zip(project.indices(Count.CONTROLS), in_sections(text.lines, "CONTROLS"), strict=True):
        if not project.call("getcontrolenabled", index, returns="i"):
            continue
        kind, link, setting, node, threshold = project.call("getcontrol", index, returns="iidid")
        if node:
            unit = units.pressure if nodes.kind[node - 1] == nw.JUNCTION else units.length
            threshold = _bottom(project, node, units) + threshold * unit
        status = (nw.OPEN if setting > 0 else nw.CLOSED) if abs(setting) >= codes.MISSING else None
        if links.kind[link - 1] == nw.GPV:  # the getter gives the index of its curve, whatever the status
            status = nw.OPEN if line.says(2, "OPEN") else nw.CLOSED
        rows.append((kind, node - 1, threshold, link - 1, *_command(links.kind[link - 1], status, setting, units)))
    return nw.rows_table(rows, nw.CONTROL)


def read_rules(project: Project, units: Units, nodes: Any, links: Any) -> tuple[Any, Any, Any]:
    """The rules, their premises and their actions."""
    rules: list[tuple[Any, ...]] = []
    premises: list[tuple[Any, ...]] = []
    actions: list[tuple[Any, ...]] = []
    for rule in project.indices(Count.RULES):
        if not project.call("getruleenabled", rule, returns="i"):
            continue
        premise_count, then_count, else_count, priority = project.call("getrule", rule, returns="iiid")
        first_premise, first_action = len(premises), len(actions)
        premises += [_premise(project, rule, index + 1, units, nodes, links) for index in range(premise_count)]
        for when, getter, count in ((True, "getthenaction", then_count), (False, "getelseaction", else_count)):
            for index in range(count):
                link, status, setting = project.call(getter, rule, index + 1, returns="iid")
                if status != codes.RULE_ACTIVE:  # EPANET takes no action on STATUS IS ACTIVE
                    command = _command(links.kind[link - 1], _STATUSES.get(status), setting, units)
                    actions.append((when, status == codes.RULE_OPEN, link - 1, *command))
        rules.append((priority, first_premise, len(premises), first_action, len(actions)))
    return nw.rows_table(rules, nw.RULE), nw.rows_table(premises, nw.PREMISE), nw.rows_table(actions, nw.ACTION)


def premise_unit(variable: int, link_kind: int, units: Units) -> float:
    if variable in (nw.DEMAND, nw.FLOW):
        return units.flow
    if variable in (nw.HEAD, nw.GRADE, nw.LEVEL):
        return units.length
    if variable == nw.SETTING:
        return units.setting(link_kind)
    return units.pressure if variable == nw.PRESSURE else 1.0


def _premise(project: Project, rule: int, index: int, units: Units, nodes: Any, links: Any) -> tuple[Any, ...]:
    fields = project.call("getpremise", rule, index, returns="iiiiiid")
    logic, subject, element, variable, relation, status, value = fields
    variable = nw.STATUS if status in _STATUSES else variable  # as in SETTING IS OPEN
    unit = premise_unit(variable, links.kind[element - 1] if subject == codes.RULE_LINK else nw.PIPE, units)
    value = _STATUSES[status] if status in _STATUSES else value * unit
    if variable in (nw.TIME, nw.CLOCK_TIME) and math.isfinite(value):
        value = _whole_seconds(value, _RELATIONS[relation])
    elif variable in (nw.LEVEL, nw.PRESSURE):
        value -= nodes.elevation[element - 1] - _bottom(project, element, units)
    element = nw.NONE if subject == codes.RULE_SYSTEM else element - 1
    return logic == codes.RULE_OR, variable, element, _RELATIONS[relation], value, RULE_TOLERANCE * unit


def _whole_seconds(seconds: float, relation: int) -> int:
    """EPANET drops the fraction even where it is only rounding, so that `TIME > 4:06` holds at 4:06 already.

    The other relations act on a whole minute whether or not its second is lost, and keep the time that was written.
    """
    minutes = round(seconds / 60)
    is_kept = abs(seconds - 60 * minutes) < _ROUNDING and relation not in (nw.GREATER, nw.AT_MOST)
    return 60 * minutes if is_kept else math.floor(seconds)


def _bottom(project: Project, node: int, units: Units) -> float:
    """What a level counts from. For a tank without a diameter, that is not the elevation that it has as a reservoir."""
    return project.call("getnodevalue", node, Node.ELEVATION, returns="d") * units.length


def _command(link_kind: int, status: int | None, setting: float, units: Units) -> tuple[int, float]:
    """The status and setting of a link after it is given a status or, where that is None, a setting."""
    if status is not None:
        return status, float(link_kind == nw.PUMP and status == nw.OPEN)
    if link_kind in (nw.PIPE, nw.PUMP, nw.GPV):
        return nw.OPEN if setting > 0 else nw.CLOSED, setting if link_kind == nw.PUMP else 0.0
    return nw.ACTIVE, setting * units.setting(link_kind)
