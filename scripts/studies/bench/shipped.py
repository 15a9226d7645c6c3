"""Every shipped network with pumps beside EPANET, to find those on which we are slow."""

import statistics
import sys
from pathlib import Path
from typing import NamedTuple

from ours import COPIES, Workload
from speeds import BASELINE, FULL, HEADLINE, LIGHT, started
from timing import Race

from qahc_env.formats.epanet.read import read_network
from studies.manual import markdown_table
from studies.stress_hydraulics import pumped_networks

_COPIES_OF_LARGE = 8  # a batch of the usual size would take minutes
_LARGE = 200  # nodes
_SECONDS, _ROUNDS = 1, 3  # of a race, at the least
_SHOWN = 8


class Lead(NamedTuple):
    """How many times as fast as EPANET at 5 min."""

    full: float
    light: float
    name: str
    nodes: int
    solves_per_step: float


def shipped_table() -> str:
    leads = sorted(map(_lead_on, pumped_networks()))
    rows = [
        [lead.name, f"{lead.nodes:,}", f"{lead.solves_per_step:.1f}", f"{lead.full:.1f}", f"{lead.light:.1f}"]
        for lead in leads[:_SHOWN]
    ]
    for title, of_all in (("Geometric mean", statistics.geometric_mean), ("Lowest", min)):
        figures = (of_all([lead.full for lead in leads]), of_all([lead.light for lead in leads]))
        rows.append([f"{title} of all {len(leads)}", "", "", *(f"{figure:.1f}" for figure in figures)])
    return markdown_table(["Times EPANET at 5 min", "Nodes", "Solves per hour", FULL, LIGHT], rows)


def _lead_on(path: Path) -> Lead:
    workload = Workload(path, 1, _COPIES_OF_LARGE if len(read_network(path).nodes) > _LARGE else COPIES)
    with started(workload, HEADLINE) as contestants:
        race = Race({name: contestant.run for name, contestant in contestants.items()}, _SECONDS, _ROUNDS)
    ratios = race.ratio(FULL, BASELINE), race.ratio(LIGHT, BASELINE)
    lead = Lead(*ratios, path.stem, len(workload.scenario.network.nodes), workload.solves_per_step)
    print(lead, file=sys.stderr)
    return lead
