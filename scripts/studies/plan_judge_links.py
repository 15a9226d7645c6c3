"""How the judge works an open file's links by hand, and the units that it takes."""

import ctypes
from collections.abc import Collection
from typing import NamedTuple

from qahc_env.formats.epanet.codes import CHECK_VALVE_PIPE, MISSING, SHUT, Count, Link, Option
from qahc_env.formats.epanet.library import Project

PIPE, PUMP, PRV, PSV, PBV, FCV = range(1, 7)
_STATUS = 11  # a property of links
_FOOT = 0.3048
_IN_A_CFS = (1, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699.0, 2.4466, 101.94, 2446.6, 0.028317)  # by flow unit
_FIRST_METRIC_UNIT = 5
_IN_A_FOOT = (0.4333, 0.4333 * 6.895, _FOOT, 0.4333 * 0.068948, 1)  # by pressure unit: psi, kPa, m, bar and ft


class FileUnits(NamedTuple):
    """In SI. The factors are EPANET's own, which are rounded."""

    length: float
    flow: float
    pressure: float

    @classmethod
    def of(cls, project: Project) -> "FileUnits":
        flow = project.call("getflowunits", returns="i")
        pressure = _FOOT / _IN_A_FOOT[int(project.option(Option.PRESSURE_UNITS))]
        return cls(1.0 if flow >= _FIRST_METRIC_UNIT else _FOOT, _FOOT**3 / _IN_A_CFS[flow], pressure)


class LinkOrder(NamedTuple):
    """What a link has been told, whatever the heads make of it."""

    is_open: bool
    setting: float | None = None  # in the file's units

    def give(self, project: Project, link: int) -> None:
        if self.is_open and self.setting is not None:
            project.call("setlinkvalue", link, Link.SETTING, float(self.setting))
        else:
            project.call("setlinkvalue", link, _STATUS, float(self.is_open))


def link_index(project: Project, name: str) -> int:
    return project.call("getlinkindex", name.encode(), returns="i")


def link_kind(project: Project, link: int) -> int:
    return project.call("getlinktype", link, returns="i")


def order_in_force(project: Project, link: int) -> LinkOrder:
    kind, setting = link_kind(project, link), project.call("getlinkvalue", link, Link.SETTING, returns="d")
    if kind > PIPE and 0 < setting < MISSING and (kind != PUMP or not _is_shut(project, link)):
        return LinkOrder(True, setting)
    return LinkOrder(not _is_shut(project, link))


def _is_shut(project: Project, link: int) -> bool:
    return project.call("getlinkvalue", link, Link.STATE, returns="d") == SHUT


def order_of_setting(project: Project, link: int, setting: float) -> LinkOrder:
    """For a valve, from SI."""
    units = FileUnits.of(project)
    unit = {PRV: units.pressure, PSV: units.pressure, PBV: units.pressure, FCV: units.flow}
    return LinkOrder(True, setting / unit.get(link_kind(project, link), 1.0))


def switched_links(project: Project) -> set[int]:
    """Those that a control or a rule works."""
    links = {project.call("getcontrol", control, returns="iidid")[1] for control in project.indices(Count.CONTROLS)}
    for rule in project.indices(Count.RULES):
        links |= {link for actions in _actions_of(project, rule).values() for link, _, _ in actions}
    return links


def release(project: Project, links: Collection[int]) -> None:
    """From the file's controls, rules and speed patterns."""
    for control in reversed(project.indices(Count.CONTROLS)):
        if project.call("getcontrol", control, returns="iidid")[1] in links:
            project.call("deletecontrol", control)
    for rule in reversed(project.indices(Count.RULES)):
        _release_from_rule(project, rule, links)
    for link in links:
        if link_kind(project, link) == PUMP:
            project.call("setlinkvalue", link, Link.SPEED_PATTERN, 0.0)


def enable_controls(project: Project, links: Collection[int], is_enabled: bool) -> None:
    """For links that go back to the file's controls later."""
    for rule in project.indices(Count.RULES):
        if any(link in links for actions in _actions_of(project, rule).values() for link, _, _ in actions):
            raise NotImplementedError("The judge cannot hand a link back to a rule")
    for control in project.indices(Count.CONTROLS):
        if project.call("getcontrol", control, returns="iidid")[1] in links:
            project.call("setcontrolenabled", control, int(is_enabled))


def make_check_valve(project: Project, name: str) -> None:
    link = link_index(project, name)
    release(project, [link])
    project.call("setlinkvalue", link, Link.INITIAL_STATUS, 1.0)
    project.call("setlinktype", ctypes.byref(ctypes.c_int(link)), CHECK_VALVE_PIPE, 0)


def _actions_of(project: Project, rule: int) -> dict[str, list[tuple[int, int, float]]]:
    _, thens, elses, _ = project.call("getrule", rule, returns="iiid")
    return {
        branch: [project.call(f"get{branch}action", rule, action, returns="iid") for action in range(1, count + 1)]
        for branch, count in (("then", thens), ("else", elses))
    }


def _release_from_rule(project: Project, rule: int, links: Collection[int]) -> None:
    """EPANET cannot delete one action, so it becomes a copy of one that stays."""
    branches = _actions_of(project, rule)
    staying = {branch: [each for each in actions if each[0] not in links] for branch, actions in branches.items()}
    if not any(staying.values()):
        project.call("deleterule", rule)
        return
    for branch, actions in branches.items():
        if actions and not staying[branch]:
            raise NotImplementedError("The judge cannot take away one whole branch of a rule and keep the other")
        for number, action in enumerate(actions, 1):
            if action[0] in links:
                project.call(f"set{branch}action", rule, number, *staying[branch][0])
