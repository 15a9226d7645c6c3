"""Refuse a network that is too densely linked before EPANET orders its matrix, where it would stall."""

import numpy as np

from qahc_env import limits
from qahc_env.formats.epanet.lines import LINK_SECTIONS, in_sections
from qahc_env.formats.epanet.text import InpText
from qahc_env.physics.hydraulics.elimination import plan_elimination


def check_density(text: InpText) -> None:
    junctions = in_sections(text.lines, "JUNCTIONS")
    nodes = [line.word(0) for line in junctions + in_sections(text.lines, "RESERVOIRS", "TANKS")]
    index = {name: at for at, name in enumerate(nodes)}
    links = in_sections(text.lines, *LINK_SECTIONS)
    ends = np.array([[index.get(line.word(end), len(nodes)) for line in links] for end in (1, 2)], int)
    for name, count in zip(nodes, np.bincount(ends.ravel()).tolist(), strict=False):
        limits.check(text.name, f"links at node {name}", count, limits.LINKS_AT_A_NODE)
    plan_elimination(text.name, len(junctions), *ends)
