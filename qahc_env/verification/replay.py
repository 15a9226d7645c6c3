"""The referee: run an .inp file in EPANET and record what our simulator records."""

from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.epanet import codes, write
from qahc_env.epanet.codes import Count, Link, Node, Option, Time
from qahc_env.epanet.library import Project, open_project
from qahc_env.epanet.portable import fitting_id
from qahc_env.epanet.read import chlorine_unit, file_units
from qahc_env.epanet.text import InpText
from qahc_env.epanet.units import KW_PER_HP
from qahc_env.quality.sources import COMPLIANT_HIGH, COMPLIANT_LOW, LEAST_DOSED_FLOW
from qahc_env.simulator.trace import Trace
from qahc_env.verification.differences import KnownDifference

_CHATTER = 12  # steps in one hour that end with the same tank full


class _Supply(NamedTuple):
    """What each consumer asks for and gets, in m3/s, up to a time."""

    until: int
    requested: float
    delivered: np.ndarray


def replay(
    text: InpText, network: nw.Network, hours: int, chlorine: bool = True
) -> tuple[Trace, list[KnownDifference]]:
    """EPANET's run of `text`, at the nodes of `network`. Without `chlorine`, the trace has none and no compliance."""
    with open_project(text) as project:
        run = _Replay(project, network, hours)
        run.hydraulics(save=chlorine)
        if chlorine:
            run.chlorine()
        return run.trace, run.differences


class _Replay:
    def __init__(self, project: Project, network: nw.Network, hours: int) -> None:
        self.project, self.units, self.trace = project, file_units(project), Trace(network)
        self.seconds = hours * nw.HOUR
        self.differences: list[KnownDifference] = []
        self.supplies: list[_Supply] = []
        self.node_ids = [project.call("getnodeid", at, returns="s") for at in project.indices(Count.NODES)]
        self.link_ids = [project.call("getlinkid", at, returns="s") for at in project.indices(Count.LINKS)]
        position = {fitting_id(name): at for at, name in enumerate(self.node_ids)}
        self.nodes = np.array([position[fitting_id(name)] for name in network.node_ids])
        self.tanks = self.nodes[network.tanks.node]
        node_kinds = np.array([project.call("getnodetype", at, returns="i") for at in project.indices(Count.NODES)])
        self.junctions = np.flatnonzero(node_kinds == nw.JUNCTION)
        self.link_kinds = np.array([project.call("getlinktype", i, returns="i") for i in project.indices(Count.LINKS)])
        self.pumps = np.flatnonzero(self.link_kinds == nw.PUMP)
        self._set_up()

    def _note(self, key: str, compensated: bool, ids: list[str] | None = None) -> None:
        """With `ids`, only if there are any."""
        if ids is None or ids:
            self.differences.append(KnownDifference(key, compensated, ids or ()))

    def _set_up(self) -> None:
        """The length of the run, settings that make EPANET as exact as it can be, and repairs of what it misreads."""
        project = self.project
        project.set_time(Time.REPORT_START, 0)
        project.set_time(Time.DURATION, self.seconds)
        project.set_time(Time.REPORT_STEP, self.trace.network.options.report_step)
        for option, value in (
            (Option.ACCURACY, write.ACCURACY),
            (Option.TRIALS, write.TRIALS),
            (Option.EXTRA_TRIALS, write.EXTRA_TRIALS),
            (Option.QUALITY_TOLERANCE, write.QUALITY_TOLERANCE / (chlorine_unit(project) or 1)),
        ):
            project.call("setoption", option, float(value))
        power = project.values(Link.RATED_POWER) * (project.values(Link.HEAD_CURVE) == 0) * self.units.metric
        for link in np.flatnonzero(power).tolist():
            project.call("setlinkvalue", link + 1, Link.RATED_POWER, power[link] * KW_PER_HP)
        self._note("metric_power", True, [self.link_ids[link] for link in np.flatnonzero(power)])
        obeyed = []
        for index in reversed(project.indices(Count.CONTROLS)):
            _, link, _, node, _ = project.call("getcontrol", index, returns="iidid")
            if node - 1 in self.junctions and not project.call("getcontrolenabled", index, returns="i"):
                project.call("deletecontrol", index)
                obeyed.append(self.link_ids[link - 1])
        self._note("disabled_control", True, obeyed)
        if project.time(Time.PATTERN_START):
            self._note("pattern_start", True)
        if project.option(Option.DEMAND_CHARGE):
            self._note("demand_charge", True)

    def hydraulics(self, save: bool) -> None:
        project, trace = self.project, self.trace
        longest, watch, peak = min(project.time(Time.HYDRAULIC_STEP), nw.HOUR), _Watch(self), 0.0
        bottoms = project.values(Node.ELEVATION)[self.tanks]
        project.call("openH")
        project.call("initH", int(save))
        while True:
            project.warnings.clear()
            time = project.call("runH", returns="l")
            trace.unconverged += codes.UNBALANCED in project.warnings
            if time % nw.HOUR == 0:
                trace.levels.append((project.values(Node.HEAD)[self.tanks] - bottoms) * self.units.length)
            power = np.array(
                [project.call("getlinkvalue", int(at) + 1, Link.POWER_USED, returns="d") for at in self.pumps]
            )
            requested = np.maximum(project.values(Node.REQUESTED_DEMAND)[self.junctions], 0) * self.units.flow
            delivered = np.clip(project.values(Node.DELIVERED_DEMAND)[self.junctions] * self.units.flow, 0, requested)
            # Left alone, EPANET steps over a change of pattern, and over a tank that is within a second of empty.
            step = 1 if watch.tank_runs_dry(time) else min(longest, self._pattern_clock(time)[1])
            project.set_time(Time.HYDRAULIC_STEP, step)
            if not (seconds := project.call("nextH", returns="l")):
                break
            peak = max(peak, power.sum())
            trace.energy_kwh += float(power.sum()) * seconds / nw.HOUR
            trace.energy_cost += float(power @ self._prices(time)) * seconds / nw.HOUR
            trace.requested += float(requested.sum()) * seconds
            trace.delivered += float(delivered.sum()) * seconds
            if save:
                self.supplies.append(_Supply(time + seconds, requested.sum(), delivered.astype(np.float32)))
        project.call("closeH")
        trace.energy_cost += project.option(Option.DEMAND_CHARGE) * float(peak)
        self._note("empty_tank", True, [self.node_ids[node] for node in self.tanks[watch.emptied]])
        self._note("full_tank", False, [self.node_ids[node] for node in self.tanks[watch.chattered]])
        self._note("reversal", False, [self.link_ids[link] for link in np.flatnonzero(watch.reversed & save)])
        if trace.unconverged:
            self._note("unbalanced", False)

    def _pattern_clock(self, time: int) -> tuple[int, int]:
        """The pattern period, and the seconds left of it."""
        step = self.project.time(Time.PATTERN_STEP)
        period, past = divmod(time + self.project.time(Time.PATTERN_START), step)
        return period, step - past

    def _prices(self, time: int) -> np.ndarray:
        project, period, prices = self.project, self._pattern_clock(time)[0], []
        for link in (self.pumps + 1).tolist():
            price, pattern = (
                project.call("getlinkvalue", link, at, returns="d") for at in (Link.PRICE, Link.PRICE_PATTERN)
            )
            price = price or project.option(Option.PRICE)
            if pattern := int(pattern or project.option(Option.PRICE_PATTERN)):
                length = project.call("getpatternlen", pattern, returns="i")
                price *= project.call("getpatternvalue", pattern, period % length + 1, returns="d")
            prices.append(price)
        return np.array(prices)

    def chlorine(self) -> None:
        """On the saved hydraulics: with rules, stepping both at once shifts the result."""
        project, trace, unit = self.project, self.trace, chlorine_unit(self.project)
        project.set_time(Time.HYDRAULIC_STEP, write.QUALITY_STEP)  # the quality step may not exceed it
        project.set_time(Time.QUALITY_STEP, write.QUALITY_STEP)
        project.call("openQ")
        project.call("initQ", 0)
        trace.chlorine.append(project.values(Node.INITIAL_QUALITY)[self.nodes] * unit)
        time, supplies = 0, iter(self.supplies)
        supply = next(supplies)
        while time < self.seconds:
            project.call("runQ", returns="l")
            end = self.seconds - project.call("stepQ", returns="l")
            quality = project.values(Node.QUALITY) * unit
            at_taps = quality[: len(self.junctions)]
            compliant = (at_taps >= COMPLIANT_LOW) & (at_taps <= COMPLIANT_HIGH)
            if end // nw.HOUR > time // nw.HOUR:
                trace.chlorine.append(quality[self.nodes])
            while time < end:
                supply = supply if time < supply.until else next(supplies)
                seconds = min(end, supply.until) - time
                trace.compliant += float(supply.delivered @ compliant) * seconds
                time += seconds
        project.call("closeQ")


class _Watch:
    """Looks at each solution for the events at which EPANET goes wrong."""

    def __init__(self, run: _Replay) -> None:
        self.run, project = run, run.project
        self.least = project.values(Node.MIN_VOLUME)[run.tanks]
        self.top = (project.values(Node.ELEVATION) + project.values(Node.MAX_LEVEL))[run.tanks]
        self.emptied, self.chattered = np.zeros((2, len(run.tanks)), bool)
        self.was_full, self.fillings = np.zeros(len(run.tanks), bool), np.zeros(len(run.tanks), int)
        self.direction = np.zeros(len(run.link_kinds))
        self.stopped, self.reversed = np.zeros((2, len(run.link_kinds)), bool)

    def tank_runs_dry(self, time: int) -> bool:
        run, values = self.run, self.run.project.values
        flow = values(Link.FLOW) * run.units.flow * (run.link_kinds == nw.PIPE)
        moving = np.abs(flow) >= LEAST_DOSED_FLOW
        self.reversed |= self.stopped & moving & (flow * self.direction < 0)
        self.stopped, self.direction = ~moving, np.where(moving, flow, self.direction)
        full = values(Node.HEAD)[run.tanks] >= self.top - 1e-6
        self.fillings = self.fillings * (time % nw.HOUR > 0) + (full & ~self.was_full)
        self.was_full, self.chattered = full, self.chattered | (self.fillings > _CHATTER)
        outflow = -values(Node.NET_INFLOW)[run.tanks] * run.units.flow
        left = (values(Node.VOLUME)[run.tanks] - self.least) * run.units.length**3
        dry = (left > 0) & (left < outflow)
        self.emptied |= dry
        return bool(dry.any())
