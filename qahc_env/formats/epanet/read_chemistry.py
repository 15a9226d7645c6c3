"""Read a file's reaction orders, tank models and water age."""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet import codes
from qahc_env.formats.epanet.codes import Link, Node, Option
from qahc_env.formats.epanet.library import Project
from qahc_env.formats.epanet.lines import in_sections
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.units import wall_rate_unit
from qahc_env.network.chemistry import MICHAELIS_MENTEN, MIXED, Chemistry, TankMixing


class ChemistryReader:
    """`unit` is the file's unit of its chemical in mg/L, or 0 without one. `length` is its unit of length in m."""

    def __init__(self, project: Project, text: InpText, unit: float, length: float) -> None:
        self._project, self._text, self._length = project, text, length
        self._tanks = np.flatnonzero(project.values(Node.DIAMETER) > 0)  # the getters give a reservoir a rate too
        # Under Age, Trace or None, rates of decay are chlorine's, in mg/L. Rates of growth cannot be.
        self._unit = unit or (0.0 if self._has_growth() else 1.0)
        reactions = self._reactions() if self._unit else {}
        is_age = project.call("getqualinfo", returns="issi")[0] == codes.AGE
        age = project.values(Node.INITIAL_QUALITY) if is_age else None
        mixing = tuple(self._mixing(node + 1) for node in self._tanks.tolist())
        mixing = mixing if any(tank.model != MIXED for tank in mixing) else ()
        self.chemistry = Chemistry(**reactions, mixing=mixing, age=age)

    def bulk_decay(self) -> np.ndarray:
        """By link."""
        return self._decay(Link.BULK_RATE) * self._concentration_factor(self.chemistry.bulk_order)

    def tank_decay(self) -> np.ndarray:
        """By node."""
        return self._decay(Node.BULK_RATE) * self._concentration_factor(self.chemistry.tank_order)

    def wall_decay(self) -> np.ndarray:
        """By link."""
        return self._decay(Link.WALL_RATE) * wall_rate_unit(self.chemistry.wall_order, self._length, self._unit)

    def _has_growth(self) -> bool:
        values = self._project.values
        rates = values(Link.BULK_RATE), values(Link.WALL_RATE), values(Node.BULK_RATE)[self._tanks]
        return bool((np.concatenate(rates) > 0).any())

    def _decay(self, rate: Link | Node) -> np.ndarray:
        return self._project.values(rate) * (-1 / nw.DAY if self._unit else 0.0)

    def _concentration_factor(self, order: float) -> float:
        return np.power(self._unit, 1 - max(order, 0.0))

    def _reactions(self) -> dict[str, Any]:
        """An order or a limit that acts on nothing is left at its default."""
        project, figures, is_limitable = self._project, {}, False
        for name, option, rates in (
            ("bulk", Option.BULK_ORDER, project.values(Link.BULK_RATE)),
            ("wall", Option.WALL_ORDER, project.values(Link.WALL_RATE)),
            ("tank", Option.TANK_ORDER, project.values(Node.BULK_RATE)[self._tanks]),
        ):
            order = project.option(option)
            if not rates.any():
                continue
            is_limitable |= name != "wall" and order != 0
            if order != 1:
                figures[f"{name}_order"] = MICHAELIS_MENTEN if order < 0 else order
        limit = project.option(Option.LIMITING_POTENTIAL)
        if limit and is_limitable:
            figures["limiting_potential"] = limit * self._unit
        return figures

    def _mixing(self, index: int) -> TankMixing:
        call = self._project.call
        model, share = (call("getnodevalue", index, code, returns="d") for code in (Node.MIXING_MODEL, Node.MIX_SHARE))
        tank = call("getnodeid", index, returns="s")
        if not model:
            return TankMixing()
        if 0 < share <= 1:
            return TankMixing(int(model), share)
        line = [line for line in in_sections(self._text.lines, "MIXING") if line.word(0) == tank][-1]
        cause = f"the inlet zone of tank {tank} must be a fraction of its volume from 0 to 1, not {share:g}"
        raise self._text.error(line, cause)
