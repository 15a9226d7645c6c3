"""Step EPANET's hydraulics: plainly, or steering it round its known faults."""

import ctypes

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet import codes
from qahc_env.formats.epanet.codes import Count, Link, Node, Option, Time
from qahc_env.formats.epanet.library import Project
from qahc_env.formats.epanet.units import KW_PER_HP
from qahc_env.physics.hydraulics import HIGHEST_LIFT
from qahc_env.physics.hydraulics.conditions import CUT_OFF_PRESSURE
from qahc_env.physics.hydraulics.energy import WATER_WEIGHT
from qahc_env.verification.differences import KnownDifference
from qahc_env.verification.project_index import ProjectIndex

_LIFTS = np.geomspace(HIGHEST_LIFT, 0.5, 400)  # m: chords between them miss a constant power by under 0.02 %
_FIXED_DEMANDS, _PRESSURE_DRIVEN = (0, 0.0, 0.1, 0.5), (1, 0.0, 0.1, 0.5)
_STARTING_LIFT = 200.0
_ROUNDING_SECONDS = 10  # of a tank's highest inflow: more than EPANET's whole seconds lose in a few fillings
_LEVEL_ROUNDING, _LEVEL_NUDGE = 1e-10, 1e-8  # in the file's units


class PlainReferee:
    """EPANET as it is."""

    def __init__(self, project: Project, where: ProjectIndex) -> None:
        self.project, self.where = project, where

    def start(self, save: bool) -> None:
        self.project.call("openH")
        self.project.call("initH", int(save))

    def solve(self) -> int:
        """Returns the time."""
        self.project.warnings.clear()
        return self.project.call("runH", returns="l")

    def advance(self, time: int) -> int:
        """Returns the length of the step, which is 0 at the end."""
        return self.project.call("nextH", returns="l")


class Referee(PlainReferee):
    """EPANET, steered round its known faults.

    `stalled` are the constant-power pumps that stood still in an earlier run. Each gets a head curve of its power.
    """

    def __init__(self, project: Project, where: ProjectIndex, stalled: set[int], may_starve: bool) -> None:
        super().__init__(project, where)
        self.stalled, self._may_starve = set(stalled), may_starve
        self._power = project.values(Link.RATED_POWER) * KW_PER_HP  # in kW, whatever the units: see `read`
        self._found: dict[tuple[str, bool], dict[str, None]] = {}
        self._longest_step = project.time(Time.HYDRAULIC_STEP)
        self._pressure_driven = project.call("getdemandmodel", returns="iddd")[0]
        self._elevation = project.values(Node.ELEVATION)
        self._least_volume = project.values(Node.MIN_VOLUME)[where.tanks]
        self._spills = project.values(Node.CAN_OVERFLOW)[where.tanks] > 0
        self._highest = project.values(Node.MAX_LEVEL)[where.tanks]
        self._can_shut = ~self._spills & (self._highest > project.values(Node.MIN_LEVEL)[where.tanks])
        self._lost, self._peak_inflow = np.zeros((2, len(where.tanks)))

    @property
    def differences(self) -> list[KnownDifference]:
        return [KnownDifference(key, compensated, list(ids)) for (key, compensated), ids in self._found.items()]

    def _note(self, key: str, compensated: bool, ids: np.ndarray) -> None:
        if len(ids):
            self._found.setdefault((key, compensated), {}).update(dict.fromkeys(ids))

    def start(self, save: bool) -> None:
        project, where = self.project, self.where
        if where.units.metric:
            self._note("metric_power", True, where.link_ids[where.constant_power])
            for link in where.constant_power.tolist():
                project.call("setlinkvalue", link + 1, Link.RATED_POWER, self._power[link])
        self._screen_controls()
        if project.time(Time.PATTERN_START):
            self._found["pattern_start", True] = {}
        self._note("stalled_pump", True, where.link_ids[sorted(self.stalled)])
        # EPANET starts a pump in the middle of its curve, and from too high a flow it ends up running backwards.
        curves = {link: self._add_curve(link) for link in self.stalled}
        for link, curve in curves.items():
            self._set_curve(curve, self._power[link], _LIFTS[_LIFTS > _STARTING_LIFT])
        super().start(save)
        for link, curve in curves.items():
            self._set_curve(curve, self._power[link], _LIFTS)

    def _screen_controls(self) -> None:
        project, where = self.project, self.where
        for index in reversed(project.indices(Count.CONTROLS)):
            _, link, _, node, _ = project.call("getcontrol", index, returns="iidid")
            if node and project.call("getnodetype", node, returns="i") == nw.RESERVOIR:
                self._note("reservoir_control", False, where.node_ids[[node - 1]])
            if 0 < node <= where.junctions.stop and not project.call("getcontrolenabled", index, returns="i"):
                project.call("deletecontrol", index)
                self._note("disabled_control", True, where.link_ids[[link - 1]])
            elif 0 < node <= where.junctions.stop and project.call("getlinktype", link, returns="i") == nw.GPV:
                self._note("gpv_control", False, where.link_ids[[link - 1]])

    def _add_curve(self, link: int) -> int:
        self.project.call("addcurve", name := f"~power~{link}".encode())
        curve = self.project.call("getcurveindex", name, returns="i")
        self.project.call("setheadcurveindex", link + 1, curve)
        return curve

    def _set_curve(self, curve: int, power: float, lifts: np.ndarray) -> None:
        flows = np.append(0, power / WATER_WEIGHT / lifts) / self.where.units.flow
        heads = np.append(2 * HIGHEST_LIFT, lifts) / self.where.units.length
        axes = [ctypes.c_void_p(axis.ctypes.data) for axis in (flows, heads)]
        self.project.call("setcurve", curve, *axes, len(flows))

    def solve(self) -> int:
        project, where = self.project, self.where
        time = super().solve()
        self._shut_full_tanks()
        if not self._pressure_driven:
            self._starve_what_is_cut_off()
        if codes.UNBALANCED in project.warnings:
            self._found["unbalanced", False] = {}
        sucking = project.values(Node.EMITTER_FLOW) * project.values(Node.DELIVERED_DEMAND) < 0
        self._note("backflow", False, where.node_ids[sucking])
        flow = project.values(Link.FLOW) * where.units.flow
        for link in where.constant_power.tolist():
            speed = project.call("getlinkvalue", link + 1, Link.SETTING, returns="d")
            if speed > 0 and flow[link] * WATER_WEIGHT * HIGHEST_LIFT < self._power[link] * speed**3:
                self.stalled.add(link)
        return time

    def _shut_full_tanks(self) -> None:
        """Where a full tank's head has rounded to just below its maximum, lower that and solve this moment again."""
        project, tanks = self.project, self.where.tanks
        level = (project.values(Node.HEAD) - self._elevation)[tanks]
        overfills = self._can_shut & (np.abs(level - self._highest) < _LEVEL_ROUNDING)
        overfills &= project.values(Node.NET_INFLOW)[tanks] > 0
        if not overfills.any():
            return
        self._highest[overfills] -= _LEVEL_NUDGE
        for node, highest in zip((tanks[overfills] + 1).tolist(), self._highest[overfills].tolist(), strict=True):
            # EPANET takes no maximum below the level at the start.
            if project.call("getnodevalue", node, Node.INITIAL_LEVEL, returns="d") > highest - _LEVEL_ROUNDING:
                project.call("setnodevalue", node, Node.INITIAL_LEVEL, highest)
            project.call("setnodevalue", node, Node.MAX_LEVEL, highest)
        super().solve()
        has_shut = overfills & (project.values(Node.NET_INFLOW)[tanks] <= 0)
        self._note("never_full", True, self.where.node_ids[tanks[has_shut]])

    def _starve_what_is_cut_off(self) -> None:
        """Solve this moment again with pressure-driven demand, if that would take water from no other junction."""
        project, where = self.project, self.where
        pressure = (project.values(Node.HEAD) - self._elevation) * where.units.length
        dry = (pressure < 0) & (project.values(Node.REQUESTED_DEMAND) > 0)
        cut_off = dry & (pressure < -CUT_OFF_PRESSURE)
        compensated = bool(self._may_starve and cut_off.any() and (dry == cut_off).all())
        self._note("cut_off", compensated, where.node_ids[cut_off])
        if compensated:
            project.call("setdemandmodel", *_PRESSURE_DRIVEN)
            super().solve()

    def advance(self, time: int) -> int:
        project, where = self.project, self.where
        inflow = project.values(Node.NET_INFLOW)[where.tanks] * where.units.flow / where.units.length**3
        volume = project.values(Node.VOLUME)[where.tanks]
        # Left alone, EPANET steps over a change of pattern, and over a tank that is within a second of empty.
        nearly_dry = (volume > self._least_volume) & (volume + inflow < self._least_volume)
        self._note("empty_tank", True, where.node_ids[where.tanks[nearly_dry]])
        step = 1 if nearly_dry.any() else min(self._longest_step, nw.HOUR, pattern_clock(project, time)[1])
        project.set_time(Time.HYDRAULIC_STEP, step)
        seconds = super().advance(time)
        if not self._pressure_driven:
            project.call("setdemandmodel", *_FIXED_DEMANDS)
        self._lost += np.maximum(volume + inflow * seconds - project.values(Node.VOLUME)[where.tanks], 0)
        self._peak_inflow = np.maximum(self._peak_inflow, np.abs(inflow))
        losing = ~self._spills & (self._lost > _ROUNDING_SECONDS * self._peak_inflow)
        self._note("full_tank", False, where.node_ids[where.tanks[losing]])
        return seconds


def pump_prices(project: Project, pumps: np.ndarray, time: int) -> np.ndarray:
    """`pumps` are links of the project, counted from 0."""
    period, prices = pattern_clock(project, time)[0], []
    for link in (pumps + 1).tolist():
        price = project.call("getlinkvalue", link, Link.PRICE, returns="d")
        pattern = project.call("getlinkvalue", link, Link.PRICE_PATTERN, returns="d")
        prices.append(price or project.option(Option.PRICE))
        if pattern := int(pattern or project.option(Option.PRICE_PATTERN)):
            length = project.call("getpatternlen", pattern, returns="i")
            prices[-1] *= project.call("getpatternvalue", pattern, period % length + 1, returns="d")
    return np.array(prices)


def pattern_clock(project: Project, time: int) -> tuple[int, int]:
    """The pattern period, and the seconds left of it."""
    step = project.time(Time.PATTERN_STEP)
    period, past = divmod(time + project.time(Time.PATTERN_START), step)
    return period, step - past
