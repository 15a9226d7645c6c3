"""Run a schedule in EPANET alone, on the user's own file with its own accuracy and steps."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from qahc_env.formats.epanet.codes import Count, Link, Node, Time
from qahc_env.formats.epanet.library import Project, open_project
from qahc_env.formats.epanet.text import InpText
from qahc_env.network import HOUR, PUMP
from qahc_env.verification.referee import pump_prices


class Judgement(NamedTuple):
    """In the file's units, and by id."""

    cost: float
    lowest_pressure: dict[str, float]
    lowest_level: dict[str, float]
    highest_level: dict[str, float]
    final_level: dict[str, float]


def judge(path: Path, speeds: dict[str, list[float]], hours: int, prices: np.ndarray | None = None) -> Judgement:
    """It is handed the speeds, and hourly prices if they replace the file's. Other pumps keep their controls."""
    with open_project(InpText.read(path)) as project:
        links = {name: project.call("getlinkindex", name.encode(), returns="i") for name in speeds}
        _release(project, list(links.values()))
        kinds = [project.call("getlinktype", at, returns="i") for at in project.indices(Count.LINKS)]
        pumps = np.flatnonzero(np.equal(kinds, PUMP))
        project.set_time(Time.DURATION, hours * HOUR)
        project.call("openH")
        project.call("initH", 0)
        time, step = 0, 1
        cost, pressures = 0.0, []
        while step:
            if time % HOUR == 0 and time < hours * HOUR:
                for name, link in links.items():
                    project.call("setlinkvalue", link, Link.SETTING, float(speeds[name][time // HOUR]))
            project.call("runH", returns="l")
            pressures.append(project.values(Node.HEAD) - project.values(Node.ELEVATION))
            power = project.values(Link.POWER_USED)[pumps]
            step = project.call("nextH", returns="l")
            if step:
                price = pump_prices(project, pumps, time) if prices is None else prices[time // HOUR]
                cost += float(np.sum(power * price)) * step / HOUR
            time += step
        ids = [project.call("getnodeid", node, returns="s") for node in project.indices(Count.NODES)]
        tanks = np.flatnonzero(project.values(Node.DIAMETER) > 0)

    def of_tanks(values: np.ndarray) -> dict[str, float]:
        return {ids[tank]: float(values[tank]) for tank in tanks}

    lowest = np.min(pressures, axis=0)
    by_node = dict(zip(ids, lowest.tolist(), strict=True))
    return Judgement(cost, by_node, of_tanks(lowest), of_tanks(np.max(pressures, axis=0)), of_tanks(pressures[-1]))


def _release(project: Project, links: list[int]) -> None:
    """From the file's simple controls and speed patterns."""
    for control in reversed(project.indices(Count.CONTROLS)):
        if project.call("getcontrol", control, returns="iidid")[1] in links:
            project.call("deletecontrol", control)
    for link in links:
        project.call("setlinkvalue", link, Link.SPEED_PATTERN, 0.0)
