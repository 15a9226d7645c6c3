"""Run an .inp file in EPANET and record what our simulator records."""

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
from qahc_env.verification.epanet_trace import EpanetTrace
from qahc_env.verification.history import Spell
from qahc_env.verification.layered_tanks import LayeredTanks
from qahc_env.verification.progress import Progress, quietly
from qahc_env.verification.project_index import ProjectIndex
from qahc_env.verification.referee import PlainReferee, Referee, pump_prices
from qahc_env.verification.replay_quality import Supply, replay_quality


def replay(
    text: InpText,
    network: nw.Network,
    hours: int,
    quality: bool = True,
    band: tuple[float, float] = nw.USUAL_BAND,
    progress: Progress = quietly,
) -> tuple[EpanetTrace, list[KnownDifference]]:
    """EPANET's run of `text`, at the nodes of `network`. With `quality`, it has the text's chlorine or age too."""
    stalled: set[int] = set()
    may_starve = True
    while True:
        with open_project(text) as project:
            run = _Run(project, network, hours, progress)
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
                    known += replay_quality(project, run.where, run.supplies, run.layered, run.trace, band, run.report)
                charge = [KnownDifference("demand_charge", True)] if project.option(Option.DEMAND_CHARGE) else []
                return run.trace, known + charge
            stalled = referee.stalled


def replay_plainly(text: InpText, network: nw.Network, hours: int) -> EpanetTrace:
    """The hydraulics that EPANET gives with none of its faults compensated, beyond what `text` itself does."""
    with open_project(text) as project:
        run = _Run(project, network, hours, quietly)
        run.hydraulics(PlainReferee(project, run.where), save=False)
        return run.trace


def _fix_quality(project: Project, run: "_Run") -> list[KnownDifference]:
    where, layered = run.where, run.layered
    was_turned, was_stilled = keep_directions(project, where)
    found = (
        KnownDifference("reversal", True, list(where.link_ids[was_turned])),
        KnownDifference("still_zone", True, list(where.link_ids[was_stilled])),
        KnownDifference("layered_tank", True, list(where.node_ids[layered.nodes[layered.would_err]])),
    )
    return [difference for difference in found if difference.ids]


class _Run:
    def __init__(self, project: Project, network: nw.Network, hours: int, progress: Progress) -> None:
        self.project, self.where, self.trace = project, ProjectIndex(project, network), EpanetTrace(network)
        self.trace.pump_kwh, self.trace.pump_cost = np.zeros((2, hours, len(network.pumps)))
        self.seconds, self._progress = hours * nw.HOUR, progress
        self.supplies: list[Supply] = []
        self.layered = LayeredTanks(project)
        self._closable = network.switched_links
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
        project, where, trace, peak = self.project, self.where, self.trace, 0.0
        bottoms = project.values(Node.ELEVATION)[where.tanks]
        referee.start(save)
        while True:
            time = referee.solve()
            trace.unconverged += codes.UNBALANCED in project.warnings
            if time % nw.HOUR == 0:
                trace.levels.append((project.values(Node.HEAD)[where.tanks] - bottoms) * where.units.length)
                self.report("hydraulics", time)
            self._note_self_shut_links(time)
            power, idle = project.values(Link.POWER_USED)[where.pumps], self._idle_junctions()
            requested = np.maximum(project.values(Node.REQUESTED_DEMAND)[where.junctions], 0) * where.units.flow
            delivered = (project.values(Node.DELIVERED_DEMAND)[where.junctions] * where.units.flow).clip(0, requested)
            spills = self.layered.note_spills(is_last=time >= self.seconds)
            if not (seconds := referee.advance(time)):
                break
            peak = max(peak, float(power.sum()))
            trace.pump_kwh[time // nw.HOUR] += power * seconds / nw.HOUR
            trace.pump_cost[time // nw.HOUR] += power * pump_prices(project, where.pumps, time) * seconds / nw.HOUR
            trace.requested += float(requested.sum()) * seconds
            trace.delivered += float(delivered.sum()) * seconds
            if save:
                self.supplies.append(Supply(time + seconds, delivered, idle, spills))
        project.call("closeH")
        trace.energy_kwh = float(trace.pump_kwh.sum())
        trace.energy_cost = float(trace.pump_cost.sum()) + project.option(Option.DEMAND_CHARGE) * peak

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
