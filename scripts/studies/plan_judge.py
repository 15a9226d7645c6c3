"""Run a schedule in plain EPANET on the user's own file. Of the product, this uses only the handle on the library."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qahc_env.formats.epanet.codes import SHUT, UNBALANCED, Count, Link, Node, Option, Time
from qahc_env.formats.epanet.library import Project, open_project
from qahc_env.formats.epanet.text import InpText
from studies import plan_judge_links as links
from studies.plan_judge_links import FileUnits, LinkOrder
from studies.plan_judge_time import DAY, HOUR, FileClock, WallClock
from studies.plan_judge_water import (
    RESERVOIR,
    TANK,
    TrackedWater,
    WaterDrawn,
    base_demands,
    follow,
    node_ids,
    node_kinds,
)

FIELD_STEP = 60  # s
_TRIALS = 500.0  # Net6's own 40 are too few for a moment in which several pumps start
_SETTLING_DAYS, _SETTLING_STEP = 28, 300  # as the manual defines settled water
_SAME_LEVEL = 1e-3  # m

Schedule = Mapping[str, Sequence[float]]  # by id and step


@dataclass(frozen=True)
class Conditions:
    """The keywords of `judge`, in SI."""

    step: int = HOUR  # between decisions
    hydraulic_step: int = FIELD_STEP
    price_step: int = HOUR
    valves: Schedule = field(default_factory=dict)  # 1 is open and 0 is shut
    settings: Schedule = field(default_factory=dict)  # of the valves that are given one
    unplanned_steps: Collection[int] = ()  # in which the file's controls work the links after all
    start: int | None = None  # seconds after midnight. By default the file's own
    clock_jumps: Mapping[int, int] = field(default_factory=dict)  # as in `WallClock`
    levels: Mapping[str, float] = field(default_factory=dict)  # at the start. By default the file's initial ones
    bypasses: Sequence[str] = ()  # pipes that become check valves
    demand_factor: float = 1.0  # from the start on
    repeats: bool = False  # so that the last moment is the next day's first, and does not count
    water: TrackedWater | None = None


class Judgement(NamedTuple):
    """By id, in m, m3, m3/s and kW. A row of an array is one of EPANET's steps."""

    cost: float  # of energy, without any demand charge
    lowest_pressure: dict[str, float]
    lowest_level: dict[str, float]
    highest_level: dict[str, float]
    final_level: dict[str, float]
    floor_level: dict[str, float]  # the file's limits
    top_level: dict[str, float]
    final_volume: dict[str, float]
    consumers: list[str]
    lowest_flow: dict[str, float]
    highest_flow: dict[str, float]
    running_flow: dict[str, float]  # the least of each pump while it is switched on
    peak_power: float
    unbalanced_steps: int  # in which EPANET did not converge. The judge goes on, whatever the file says
    times: np.ndarray  # s at which each step begins, and the last ends
    is_on: dict[str, np.ndarray]  # by pump, as is the next
    lifts: dict[str, np.ndarray]
    supplied: dict[str, np.ndarray]  # by reservoir
    water: WaterDrawn | None


class _Solution(NamedTuple):
    """In the file's units."""

    time: int
    is_unbalanced: bool
    heads: np.ndarray
    inflows: np.ndarray
    flows: np.ndarray
    is_on: np.ndarray  # by pump, as are the next two
    power: np.ndarray
    tariffs: np.ndarray  # the file's


def judge(path: Path, speeds: Schedule, hours: int, prices: Any = None, **conditions: Any) -> Judgement:
    """`prices` are by `price_step`, if they replace the file's. Links that are not scheduled keep their controls."""
    given = Conditions(**conditions)
    with _opened(path, given) as project:
        first = _file_time_of_start(project, given)
        begins = _settling_seconds(first) if given.water and given.water.initial is None else 0
        jumps = {begins + at: jump for at, jump in given.clock_jumps.items()}
        clock = FileClock(project, WallClock(first - begins, begins + hours * HOUR, jumps))
        levels = _levels(project, Node.INITIAL_LEVEL) | dict(given.levels)
        if not begins:
            _set_levels(project, levels)
        _begin(project, is_saved=given.water is not None)
        orders = _orders_by_step(project, speeds, given)
        if begins:
            _run_as_written(project, clock, begins, _SETTLING_STEP)
            _check_arrived_at(project, levels)
        for link, order in _orders_at(path, given, first).items():
            order.give(project, link)
        if not given.unplanned_steps:
            links.release(project, orders)
        _scale_demand(project, given.demand_factor)
        solutions = list(_run_by_orders(project, clock, orders, begins, given))
        judgement = _judgement(project, solutions, given, prices)
        project.call("closeH")
        return judgement._replace(water=follow(project, given.water, begins, given.step) if given.water else None)


def settled_levels(path: Path, **conditions: Any) -> dict[str, float]:
    """Where the tanks stand at the start, once the water has settled under the file's own controls."""
    given = Conditions(**conditions)
    with _opened(path, given) as project:
        first = _file_time_of_start(project, given)
        seconds = _settling_seconds(first)
        clock = FileClock(project, WallClock(first - seconds, seconds, {}))
        _begin(project)
        _run_as_written(project, clock, seconds, _SETTLING_STEP)
        return _levels(project, Node.HEAD)


@contextlib.contextmanager
def _opened(path: Path, given: Conditions) -> Iterator[Project]:
    with open_project(InpText.read(path)) as project:
        if project.option(Option.EXTRA_TRIALS) < 0:  # the full Richmond would halt, even under its own controls
            project.call("setoption", Option.EXTRA_TRIALS, 10.0)
        project.call("setoption", Option.TRIALS, max(project.option(Option.TRIALS), _TRIALS))
        for name in given.bypasses:
            links.make_check_valve(project, name)
        yield project


def _file_time_of_start(project: Project, given: Conditions) -> int:
    return 0 if given.start is None else (given.start - project.time(Time.CLOCK_START)) % DAY


def _settling_seconds(first: int) -> int:
    return _SETTLING_DAYS * DAY + first


def _begin(project: Project, is_saved: bool = False) -> None:
    project.call("openH")
    project.call("initH", int(is_saved))


def _orders_at(path: Path, given: Conditions, first: int) -> dict[int, LinkOrder]:
    """How the file's controls and rules leave its links, from its time 0 up to this one."""
    with _opened(path, given) as project:
        switched = links.switched_links(project)
        clock = FileClock(project, WallClock(0, first, {}))
        _begin(project)
        _run_as_written(project, clock, first, FIELD_STEP)
        return {link: links.order_in_force(project, link) for link in switched}


def _orders_by_step(project: Project, speeds: Schedule, given: Conditions) -> dict[int, list[LinkOrder]]:
    orders = {}
    for name, values in speeds.items():
        orders[links.link_index(project, name)] = [LinkOrder(speed > 0, speed) for speed in values]
    for name, values in given.valves.items():
        link = links.link_index(project, name)
        orders[link] = [LinkOrder(value > 0, links.order_in_force(project, link).setting) for value in values]
    for name, values in given.settings.items():
        link = links.link_index(project, name)
        orders[link] = [links.order_of_setting(project, link, value) for value in values]
    return orders


def _run_as_written(project: Project, clock: FileClock, seconds: int, hydraulic_step: int) -> None:
    clock.set(0)
    time = 0
    while time < seconds:
        project.call("runH", returns="l")
        time += _advance(project, min(hydraulic_step, clock.until_next_change(time), seconds - time))


def _run_by_orders(
    project: Project, clock: FileClock, orders: dict[int, list[LinkOrder]], begins: int, given: Conditions
) -> Iterator[_Solution]:
    pumps, end = _pumps(project), project.time(Time.DURATION)
    time = begins
    while True:
        clock.set(time)
        decision, past = divmod(min(time, end - 1) - begins, given.step)
        if past == 0 and given.unplanned_steps:
            links.enable_controls(project, orders, decision in given.unplanned_steps)
        if past == 0 and decision not in given.unplanned_steps:
            for link, by_step in orders.items():
                by_step[decision].give(project, link)
        project.warnings.clear()
        project.call("runH", returns="l")
        yield _Solution(
            time - begins,
            UNBALANCED in project.warnings,
            project.values(Node.HEAD),
            project.values(Node.NET_INFLOW),
            project.values(Link.FLOW),
            (project.values(Link.STATE)[pumps] != SHUT) & (project.values(Link.SETTING)[pumps] > 0),
            project.values(Link.POWER_USED)[pumps],
            _tariffs(project, pumps, clock.period(time)),
        )
        if time == end:
            project.call("nextH", returns="l")  # completes the saved hydraulics
            project.set_time(Time.HYDRAULIC_STEP, given.hydraulic_step)  # which caps the quality step
            return
        time += _advance(project, min(given.hydraulic_step, clock.until_next_change(time), given.step - past))


def _advance(project: Project, most_seconds: int) -> int:
    project.set_time(Time.HYDRAULIC_STEP, most_seconds)
    return project.call("nextH", returns="l")


def _pumps(project: Project) -> np.ndarray:
    return np.flatnonzero([links.link_kind(project, link) == links.PUMP for link in project.indices(Count.LINKS)])


def _tariffs(project: Project, pumps: np.ndarray, period: int) -> np.ndarray:
    prices = []
    for link in (pumps + 1).tolist():
        price = project.call("getlinkvalue", link, Link.PRICE, returns="d") or project.option(Option.PRICE)
        own_pattern = project.call("getlinkvalue", link, Link.PRICE_PATTERN, returns="d")
        if pattern := int(own_pattern or project.option(Option.PRICE_PATTERN)):
            length = project.call("getpatternlen", pattern, returns="i")
            price *= project.call("getpatternvalue", pattern, period % length + 1, returns="d")
        prices.append(price)
    return np.array(prices)


def _levels(project: Project, what: Node) -> dict[str, float]:
    values = project.values(what) - (project.values(Node.ELEVATION) if what == Node.HEAD else 0)
    return _of_tanks(project, values * FileUnits.of(project).length)


def _of_tanks(project: Project, by_node: np.ndarray) -> dict[str, float]:
    ids = node_ids(project)
    return {ids[tank]: float(by_node[tank]) for tank in np.flatnonzero(node_kinds(project) == TANK)}


def _set_levels(project: Project, levels: Mapping[str, float]) -> None:
    floors, tops = project.values(Node.MIN_LEVEL), project.values(Node.MAX_LEVEL)
    before = _levels(project, Node.INITIAL_LEVEL)
    for name, level in levels.items():
        if abs(level - before[name]) > 1e-9:
            node = project.call("getnodeindex", name.encode(), returns="i")
            within = np.clip(level / FileUnits.of(project).length, floors[node - 1] + 1e-9, tops[node - 1] - 1e-9)
            project.call("setnodevalue", node, Node.INITIAL_LEVEL, float(within))


def _check_arrived_at(project: Project, levels: Mapping[str, float]) -> None:
    """EPANET's transport keeps its own account of a tank's volume, which a level that is set would not change."""
    if any(abs(level - levels[name]) > _SAME_LEVEL for name, level in _levels(project, Node.HEAD).items()):
        raise NotImplementedError("The judge can follow settled water only from `settled_levels`")


def _scale_demand(project: Project, factor: float) -> None:
    """Inflows stay as they are."""
    for node in project.indices(Count.NODES):
        for category, demand in enumerate(base_demands(project, node), 1):
            if demand > 0 and factor != 1:
                project.call("setbasedemand", node, category, factor * demand)


def _judgement(project: Project, solutions: list[_Solution], given: Conditions, prices: Any) -> Judgement:
    units = FileUnits.of(project)
    nodes, pumps = node_ids(project), _pumps(project)
    link_ids = [project.call("getlinkid", link, returns="s") for link in project.indices(Count.LINKS)]
    pump_ids = [link_ids[pump] for pump in pumps]
    times, is_unbalanced, heads, *of_steps = (np.array(column) for column in zip(*solutions, strict=True))
    inflows, flows, is_on, power, tariffs = (column[:-1] for column in of_steps)
    seconds, flows = np.diff(times), flows * units.flow
    if prices is not None:
        edges = given.price_step * np.arange(len(prices) + 1)
        accrued = np.interp(times, edges, given.price_step * np.cumsum([0, *prices]))
        tariffs = (np.diff(accrued) / seconds)[:, None]
    pressures = (heads - project.values(Node.ELEVATION)) * units.length
    ends = np.array([project.call("getlinknodes", pump + 1, returns="ii") for pump in pumps.tolist()], int)
    suction, delivery = ends.reshape(-1, 2).T - 1
    lifts = (heads[:-1, delivery] - heads[:-1, suction]) * units.length
    reservoirs = np.flatnonzero(node_kinds(project) == RESERVOIR)

    def by_id(ids: list[str], values: np.ndarray) -> dict[str, float]:
        return dict(zip(ids, values.tolist(), strict=True))

    return Judgement(
        cost=float(seconds @ (power * tariffs).sum(axis=1)) / HOUR,
        lowest_pressure=by_id(nodes, (pressures[:-1] if given.repeats else pressures).min(axis=0)),
        lowest_level=_of_tanks(project, pressures.min(axis=0)),
        highest_level=_of_tanks(project, pressures.max(axis=0)),
        final_level=_of_tanks(project, pressures[-1]),
        floor_level=_levels(project, Node.MIN_LEVEL),
        top_level=_levels(project, Node.MAX_LEVEL),
        final_volume=_of_tanks(project, project.values(Node.VOLUME) * units.length**3),
        consumers=[name for node, name in enumerate(nodes, 1) if max(base_demands(project, node), default=0) > 0],
        lowest_flow=by_id(link_ids, flows.min(axis=0)),
        highest_flow=by_id(link_ids, flows.max(axis=0)),
        running_flow=by_id(pump_ids, flows[:, pumps].min(axis=0, where=is_on, initial=np.inf)),
        peak_power=float(power.sum(axis=1).max()),
        unbalanced_steps=int(is_unbalanced.sum()),
        times=times,
        is_on=dict(zip(pump_ids, is_on.T, strict=True)),
        lifts=dict(zip(pump_ids, lifts.T, strict=True)),
        supplied={nodes[node]: (-inflows[:, node]).clip(min=0) * units.flow * seconds for node in reservoirs},
        water=None,
    )
