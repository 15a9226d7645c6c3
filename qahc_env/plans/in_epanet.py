"""Replay a plan's .inp in EPANET as it is, with nothing compensated."""

import dataclasses

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet import codes
from qahc_env.formats.epanet.codes import Link, Node
from qahc_env.formats.epanet.library import open_project
from qahc_env.formats.epanet.text import InpText
from qahc_env.plans.outcome import Outcome
from qahc_env.verification.project_index import ProjectIndex
from qahc_env.verification.referee import PlainReferee, pump_prices
from qahc_env.verification.replay import replay


def replayed(ours: Outcome, text: InpText) -> Outcome:
    """The outcome in EPANET. It has no age or THM, and has chlorine, at each hour's end, only if that is limited."""
    case, network, hours = ours.case, ours.case.network, ours.case.clock.hours
    energy, cost, unconverged = np.zeros((3, hours))
    pressure, level = np.full_like(ours.pressure, np.inf), np.full_like(ours.level, np.inf)
    levels = ours.levels * np.nan
    with open_project(text) as project:
        where = ProjectIndex(project, network)
        referee, elevations, seconds, peak = PlainReferee(project, where), project.values(Node.ELEVATION), 1, 0.0
        referee.start(save=False)
        while seconds:
            time = referee.solve()
            hour = min(time // nw.HOUR, hours - 1)
            above = ((project.values(Node.HEAD) - elevations) * where.units.length)[where.nodes]
            power = project.values(Link.POWER_USED)[where.pumps]
            if time < hours * nw.HOUR or not case.switching.cycle:
                pressure[hour] = np.minimum(pressure[hour], above)
                unconverged[hour] += codes.UNBALANCED in project.warnings
            if time:
                level[(time - 1) // nw.HOUR] = np.minimum(level[(time - 1) // nw.HOUR], above[network.tanks.node])
            if time % nw.HOUR == 0:
                levels[time // nw.HOUR] = above[network.tanks.node]
            if seconds := referee.advance(time):
                energy[hour] += power.sum() * seconds / nw.HOUR
                cost[hour] += power @ pump_prices(project, where.pumps, time) * seconds / nw.HOUR
                cost[hour] += network.options.demand_charge * max(power.sum() - peak, 0)
                peak = max(peak, power.sum())
    unknown = np.full_like(pressure, -np.inf)
    lowest, highest = _chlorine(ours, text)
    return dataclasses.replace(
        ours, energy=energy, cost=cost, levels=levels, unconverged=unconverged, pressure=pressure, level=level,
        lowest_chlorine=lowest, highest_chlorine=highest, age=unknown, thm=unknown,
    )  # fmt: skip


def _chlorine(ours: Outcome, text: InpText) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest chlorine by hour and node, in mg/L.

    It is replayed as in `qahc verify`, because plain EPANET mixes up the ends of a pipe whose flow stops.
    """
    case, chlorine, is_supplied = ours.case, ours.pressure, np.zeros(ours.pressure.shape, bool)
    if np.isfinite(case.limits.lowest_chlorine) and case.network.options.has_chlorine:
        trace, _ = replay(text, case.network, case.clock.hours)
        chlorine, is_supplied = np.array(trace.chlorine[1:]), np.array(trace.is_supplied)
    return np.where(is_supplied, chlorine, np.inf), np.where(is_supplied, chlorine, -np.inf)
