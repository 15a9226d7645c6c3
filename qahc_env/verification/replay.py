"""Run an .inp file in EPANET and record what our simulator records."""

from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.epanet import codes, write
from qahc_env.epanet.codes import Link, Node, Option, Time
from qahc_env.epanet.library import Project, ToolkitError, open_project
from qahc_env.epanet.read import chlorine_unit
from qahc_env.epanet.text import InpText
from qahc_env.simulator.trace import Trace
from qahc_env.verification.differences import KnownDifference
from qahc_env.verification.project_index import ProjectIndex
from qahc_env.verification.referee import PlainReferee, Referee, pattern_clock


class _Supply(NamedTuple):
    """What each junction is given, in m3/s, up to a time."""

    until: int
    delivered: np.ndarray


def replay(
    text: InpText, network: nw.Network, hours: int, chlorine: bool = True, band: tuple[float, float] = nw.USUAL_BAND
) -> tuple[Trace, list[KnownDifference]]:
    """EPANET's run of `text`, at the nodes of `network`. Without `chlorine`, the trace has none and no compliance."""
    stalled: set[int] = set()
    may_starve = True
    while True:
        with open_project(text) as project:
            run = _Run(project, network, hours)
            referee = Referee(project, run.where, stalled, may_starve)
            try:
                run.hydraulics(referee, save=chlorine)
            except ToolkitError:
                if not may_starve:
                    raise
                may_starve = False  # EPANET cannot solve a network in which every junction is starved
                continue
            if referee.stalled == stalled:
                if chlorine:
                    run.chlorine(*band)
                charge = [KnownDifference("demand_charge", True)] if project.option(Option.DEMAND_CHARGE) else []
                return run.trace, referee.differences + charge
            stalled = referee.stalled


def replay_plainly(text: InpText, network: nw.Network, hours: int) -> Trace:
    """The hydraulics that EPANET gives with none of its faults compensated."""
    with open_project(text) as project:
        run = _Run(project, network, hours)
        run.hydraulics(PlainReferee(project, run.where), save=False)
        return run.trace


class _Run:
    def __init__(self, project: Project, network: nw.Network, hours: int) -> None:
        self.project, self.where, self.trace = project, ProjectIndex(project, network), Trace(network)
        self.seconds = hours * nw.HOUR
        self.supplies: list[_Supply] = []
        project.set_time(Time.REPORT_START, 0)
        project.set_time(Time.DURATION, self.seconds)
        project.set_time(Time.REPORT_STEP, network.options.report_step)
        for option, value in (
            (Option.ACCURACY, min(write.ACCURACY, project.option(Option.ACCURACY))),
            (Option.TRIALS, write.TRIALS),
            (Option.EXTRA_TRIALS, write.EXTRA_TRIALS),
            (Option.QUALITY_TOLERANCE, write.QUALITY_TOLERANCE / (chlorine_unit(project) or 1)),
        ):
            project.call("setoption", option, float(value))

    def hydraulics(self, referee: PlainReferee, save: bool) -> None:
        project, where, trace, peak = self.project, self.where, self.trace, 0.0
        bottoms = project.values(Node.ELEVATION)[where.tanks]
        referee.start(save)
        while True:
            time = referee.solve()
            trace.unconverged += codes.UNBALANCED in project.warnings
            if time % nw.HOUR == 0:
                trace.levels.append((project.values(Node.HEAD)[where.tanks] - bottoms) * where.units.length)
            power = np.array(self._of_pumps(Link.POWER_USED))
            requested = np.maximum(project.values(Node.REQUESTED_DEMAND)[where.junctions], 0) * where.units.flow
            delivered = (project.values(Node.DELIVERED_DEMAND)[where.junctions] * where.units.flow).clip(0, requested)
            if not (seconds := referee.advance(time)):
                break
            peak = max(peak, float(power.sum()))
            trace.energy_kwh += float(power.sum()) * seconds / nw.HOUR
            trace.energy_cost += float(power @ self._prices(time)) * seconds / nw.HOUR
            trace.requested += float(requested.sum()) * seconds
            trace.delivered += float(delivered.sum()) * seconds
            if save:
                self.supplies.append(_Supply(time + seconds, delivered))
        project.call("closeH")
        trace.energy_cost += project.option(Option.DEMAND_CHARGE) * peak

    def _of_pumps(self, what: Link) -> list[float]:
        return [self.project.call("getlinkvalue", link + 1, what, returns="d") for link in self.where.pumps.tolist()]

    def _prices(self, time: int) -> np.ndarray:
        project, period = self.project, pattern_clock(self.project, time)[0]
        prices = np.array([price or project.option(Option.PRICE) for price in self._of_pumps(Link.PRICE)])
        for pump, own_pattern in enumerate(self._of_pumps(Link.PRICE_PATTERN)):
            if pattern := int(own_pattern or project.option(Option.PRICE_PATTERN)):
                length = project.call("getpatternlen", pattern, returns="i")
                prices[pump] *= project.call("getpatternvalue", pattern, period % length + 1, returns="d")
        return prices

    def chlorine(self, lowest: float, highest: float) -> None:
        """On the saved hydraulics: with rules, stepping both at once shifts the result."""
        project, where, trace, unit = self.project, self.where, self.trace, chlorine_unit(self.project)
        project.set_time(Time.HYDRAULIC_STEP, write.QUALITY_STEP)  # the quality step may not exceed it
        project.set_time(Time.QUALITY_STEP, write.QUALITY_STEP)
        project.call("openQ")
        project.call("initQ", 0)
        trace.chlorine.append(project.values(Node.INITIAL_QUALITY)[where.nodes] * unit)
        time, supplies = 0, iter(self.supplies)
        supply = next(supplies)
        while time < self.seconds:
            project.call("runQ", returns="l")
            end = self.seconds - project.call("stepQ", returns="l")
            quality = project.values(Node.QUALITY) * unit
            compliant = ((quality >= lowest) & (quality <= highest))[where.junctions]
            if end // nw.HOUR > time // nw.HOUR:
                trace.chlorine.append(quality[where.nodes])
            while time < end:
                supply = supply if time < supply.until else next(supplies)
                seconds = min(end, supply.until) - time
                trace.compliant += float(supply.delivered @ compliant) * seconds
                time += seconds
        project.call("closeQ")
