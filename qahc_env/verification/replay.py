"""Run an .inp file in EPANET and record what our simulator records."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet import codes, write
from qahc_env.formats.epanet.codes import Link, Node, Option, Time
from qahc_env.formats.epanet.library import Project, ToolkitError, open_project
from qahc_env.formats.epanet.read import chlorine_unit
from qahc_env.formats.epanet.text import InpText
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW
from qahc_env.verification.differences import KnownDifference
from qahc_env.verification.directions import keep_directions
from qahc_env.verification.history import EpanetTrace, Spell
from qahc_env.verification.layered_tanks import LayeredTanks
from qahc_env.verification.project_index import ProjectIndex
from qahc_env.verification.referee import PlainReferee, Referee, pump_prices
from qahc_env.verification.replay_quality import Supply, quality_steps, replay_quality

Progress = Callable[[str], None]  # called with what is being done now


def quietly(doing: str) -> None:
    pass


def replay(
    text: InpText,
    network: nw.Network,
    hours: int,
    quality: bool = True,
    band: tuple[float, float] = nw.USUAL_BAND,
    progress: Progress = quietly,
    quality_step: int = write.QUALITY_STEP,
) -> tuple[EpanetTrace, list[KnownDifference]]:
    """EPANET's run of `text`, at the nodes of `network`. With `quality`, it has the text's chlorine or age too."""
    stalled: set[int] = set()
    may_starve = True
    while True:
        with open_project(text) as project:
            run = _Replay(project, network, hours, progress)
            referee = Referee(project, run.where, stalled, may_starve)
            try:
                run.hydraulics(referee, save=quality)
            except ToolkitError:
                if not may_starve:
                    raise
                may_starve = False  # EPANET cannot solve a network in which every junction is starved
                continue
            if referee.stalled == stalled:
                known = referee.differences
                if quality:
                    known += _fix_quality(project, run)
                    steps = quality_steps(project, run.supplies, run.layered, quality_step)
                    known += replay_quality(project, run.where, steps, run.trace, band, run.report)
                charge = [KnownDifference("demand_charge", True)] if project.option(Option.DEMAND_CHARGE) else []
                return run.trace, known + charge
            stalled = referee.stalled


def replay_plainly(text: InpText, network: nw.Network, hours: int) -> EpanetTrace:
    """The hydraulics that EPANET gives with none of its faults compensated, beyond what `text` itself does."""
    with open_project(text) as project:
        run = _Replay(project, network, hours, quietly)
        run.hydraulics(PlainReferee(project, run.where), save=False)
        return run.trace


def _fix_quality(project: Project, run: "_Replay") -> list[KnownDifference]:
    where, layered = run.where, run.layered
    was_turned, was_stilled = keep_directions(project, where)
    found = (
        KnownDifference("reversal", True, list(where.link_ids[was_turned])),
        KnownDifference("still_zone", True, list(where.link_ids[was_stilled])),
        KnownDifference("layered_tank", True, list(where.node_ids[layered.nodes[layered.would_err]])),
    )
    return [difference for difference in found if difference.ids]


class _Flows(NamedTuple):
    """One solution, in SI units and in the network's order."""

    by_link: np.ndarray
    speeds: np.ndarray  # by pump, as is the next
    lifts: np.ndarray
    inflows: np.ndarray  # by node


class _Replay:
    def __init__(self, project: Project, network: nw.Network, hours: int, progress: Progress) -> None:
        self.project, self.where = project, ProjectIndex(project, network)
        self.seconds, self._step = hours * nw.HOUR, network.options.control_step
        self.trace = EpanetTrace(network, self.seconds // self._step)
        self._elevations, self._progress = project.values(Node.ELEVATION), progress
        self.supplies: list[Supply] = []
        self.layered = LayeredTanks(project)
        self._closable, self._least_lifts = network.switched_links, network.least_lifts
        self._shut_since = np.full(len(self._closable), np.nan)
        project.set_time(Time.REPORT_START, 0)
        project.set_time(Time.DURATION, self.seconds)
        project.set_time(Time.REPORT_STEP, network.options.report_step)
        unit = chlorine_unit(project)
        for option, value in (
            (Option.ACCURACY, min(write.ACCURACY, project.option(Option.ACCURACY))),
            (Option.TRIALS, write.TRIALS),
            (Option.EXTRA_TRIALS, write.EXTRA_TRIALS),
            (Option.QUALITY_TOLERANCE, write.QUALITY_TOLERANCE / unit if unit else write.AGE_TOLERANCE),
        ):
            project.call("setoption", option, float(value))

    def hydraulics(self, referee: PlainReferee, save: bool) -> None:
        project, where = self.project, self.where
        trace, peak = self.trace, 0.0
        referee.start(save)
        while True:
            time = referee.solve()
            self._note_moment(time)
            self._note_self_shut_links(time)
            power, idle = project.values(Link.POWER_USED)[where.pumps], self._idle_junctions()
            requested = np.maximum(project.values(Node.REQUESTED_DEMAND)[where.junctions], 0) * where.units.flow
            delivered = (project.values(Node.DELIVERED_DEMAND)[where.junctions] * where.units.flow).clip(0, requested)
            flows = self._flows()
            spills = self.layered.note_spills(is_last=time >= self.seconds)
            if not (seconds := referee.advance(time)):
                break
            step, rise = time // self._step, max(power.sum() - peak, 0.0)
            peak += rise
            self._note_flows(step, seconds, flows)
            trace.power[step] = max(trace.power[step], power.sum())
            trace.demand_charge[step] += project.option(Option.DEMAND_CHARGE) * rise
            trace.pump_kwh[step] += power * seconds / nw.HOUR
            trace.pump_cost[step] += power * pump_prices(project, where.pumps, time) * seconds / nw.HOUR
            trace.requested += float(requested.sum()) * seconds
            trace.delivered += float(delivered.sum()) * seconds
            if save:
                self.supplies.append(Supply(time + seconds, delivered, where.supplied(delivered), idle, spills))
        project.call("closeH")
        trace.energy_kwh = float(trace.pump_kwh.sum())
        trace.energy_cost = float(trace.pump_cost.sum() + trace.demand_charge.sum())
        trace.unconverged = int(trace.unbalanced.sum())

    def _note_moment(self, time: int) -> None:
        trace, step = self.trace, time // self._step
        pressure = ((self.project.values(Node.HEAD) - self._elevations) * self.where.units.length)[self.where.nodes]
        levels, ending = pressure[trace.network.tanks.node], (time - 1) // self._step
        trace.unbalanced[step] += codes.UNBALANCED in self.project.warnings
        trace.lowest_pressure[step] = np.minimum(trace.lowest_pressure[step], pressure)
        if time:
            trace.lowest_level[ending] = np.minimum(trace.lowest_level[ending], levels)
            trace.highest_level[ending] = np.maximum(trace.highest_level[ending], levels)
        if time % self._step == 0:
            trace.levels.append(levels)
            self.report("hydraulics", time)

    def _flows(self) -> _Flows:
        project, where = self.project, self.where
        pumps, heads = where.links[self.trace.network.pumps.link], project.values(Node.HEAD) * where.units.length
        return _Flows(
            by_link=project.values(Link.FLOW)[where.links] * where.units.flow,
            speeds=project.values(Link.SETTING)[pumps],
            lifts=heads[where.ends[pumps, 1]] - heads[where.ends[pumps, 0]],
            inflows=project.values(Node.NET_INFLOW)[where.nodes] * where.units.flow,
        )

    def _note_flows(self, step: int, seconds: int, flows: _Flows) -> None:
        trace, network = self.trace, self.trace.network
        trace.lowest_flow[step] = np.minimum(trace.lowest_flow[step], flows.by_link)
        trace.highest_flow[step] = np.maximum(trace.highest_flow[step], flows.by_link)
        is_running, running_flow = flows.speeds > 0, trace.running_flow[step]
        np.minimum(running_flow, flows.by_link[network.pumps.link], out=running_flow, where=is_running)
        trace.circulating[step] += seconds / 60 * (is_running & (flows.lifts < self._least_lifts * flows.speeds**2))
        trace.supplied[step] += seconds * np.maximum(-flows.inflows, 0) * (network.nodes.kind == nw.RESERVOIR)

    def report(self, what: str, time: int) -> None:
        self._progress(f"EPANET's {what}, {time // nw.HOUR} of {self.seconds // nw.HOUR} h")

    def _note_self_shut_links(self, time: int) -> None:
        """A valve that was told to close has lost its setting, and one that shut itself has not."""
        if not len(self._closable):
            return
        links = self.where.links[self._closable]
        state, setting = self.project.values(Link.STATE)[links], self.project.values(Link.SETTING)[links]
        is_shut = (state < codes.SHUT) | ((state == codes.SHUT) & self.where.is_regulator[links] & (setting > 0))
        for at in np.flatnonzero((state > codes.SHUT) & (self._shut_since < time)):
            self.trace.self_shut.setdefault(int(self._closable[at]), []).append(Spell(self._shut_since[at], time))
        self._shut_since = np.where(is_shut, np.fmin(self._shut_since, time), np.nan)

    def _idle_junctions(self) -> np.ndarray:
        where = self.where
        if not len(where.pipeless):
            return where.pipeless
        is_moving = np.abs(self.project.values(Link.FLOW)) * where.units.flow >= LEAST_DOSED_FLOW
        is_passed = np.zeros(len(where.node_ids), bool)
        is_passed[where.ends[is_moving]] = True
        return where.pipeless[~is_passed[where.pipeless]]
