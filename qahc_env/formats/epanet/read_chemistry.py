"""Read a file's reaction orders, tank models and water age."""

from typing import Any, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet import codes
from qahc_env.formats.epanet.codes import Link, Node, Option
from qahc_env.formats.epanet.library import Project
from qahc_env.formats.epanet.lines import in_sections
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.units import Units
from qahc_env.network.chemistry import MICHAELIS_MENTEN, MIXED, Chemistry, TankMixing


class FileChemistry(NamedTuple):
    chemistry: Chemistry
    bulk_decay: np.ndarray  # by link
    wall_decay: np.ndarray  # by link
    tank_decay: np.ndarray  # by node


def read_chemistry(project: Project, text: InpText, units: Units, unit: float) -> FileChemistry:
    """`unit` is the file's unit of its chemical in mg/L, or 0 without one."""
    tanks = np.flatnonzero(project.values(Node.DIAMETER) > 0)  # the getters give a reservoir a rate too
    bulk, wall = project.values(Link.BULK_RATE), project.values(Link.WALL_RATE)
    at_nodes = project.values(Node.BULK_RATE)
    # Under Age, Trace or None, rates of decay are chlorine's, in mg/L. Rates of growth cannot be.
    if not unit and not (np.concatenate([bulk, wall, at_nodes[tanks]]) > 0).any():
        unit = 1.0
    mixing = tuple(_mixing(project, text, node + 1) for node in tanks.tolist())
    is_age = project.call("getqualinfo", returns="issi")[0] == codes.AGE
    chemistry = Chemistry(
        **_reactions(project, unit, bulk=bulk, wall=wall, tank=at_nodes[tanks]) if unit else {},
        mixing=mixing if any(tank.model != MIXED for tank in mixing) else (),
        age=project.values(Node.INITIAL_QUALITY) if is_age else None,
    )
    to_decay = -1 / nw.DAY if unit else 0.0
    return FileChemistry(
        chemistry,
        bulk_decay=bulk * to_decay * np.power(unit, 1 - max(chemistry.bulk_order, 0.0)),
        wall_decay=wall * to_decay * units.wall_rate(chemistry.wall_order, unit),
        tank_decay=at_nodes * to_decay * np.power(unit, 1 - max(chemistry.tank_order, 0.0)),
    )


def _reactions(project: Project, unit: float, **rates: np.ndarray) -> dict[str, Any]:
    """An order or a limit that acts on nothing is left at its default."""
    options = {"bulk": Option.BULK_ORDER, "wall": Option.WALL_ORDER, "tank": Option.TANK_ORDER}
    orders = {place: project.option(option) for place, option in options.items() if rates[place].any()}
    figures = {f"{at}_order": MICHAELIS_MENTEN if order < 0 else order for at, order in orders.items() if order != 1}
    limit = project.option(Option.LIMITING_POTENTIAL)
    if limit and (orders.get("bulk") or orders.get("tank")):
        figures["limiting_potential"] = limit * unit
    return figures


def _mixing(project: Project, text: InpText, node: int) -> TankMixing:
    model, share = (project.call("getnodevalue", node, of, returns="d") for of in (Node.MIXING_MODEL, Node.MIX_SHARE))
    if not model:
        return TankMixing()
    if 0 < share <= 1:
        return TankMixing(int(model), share)
    tank = project.call("getnodeid", node, returns="s")
    line = [line for line in in_sections(text.lines, "MIXING") if line.word(0) == tank][-1]
    raise text.error(line, f"the inlet zone of tank {tank} must be a fraction of its volume from 0 to 1, not {share:g}")
