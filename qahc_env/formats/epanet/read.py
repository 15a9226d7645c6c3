"""Read an .inp file, through the EPANET library, into a `Network`."""

from pathlib import Path
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.packed import table
from qahc_env.formats.epanet import codes
from qahc_env.formats.epanet.chemical import milligrams_per_litre, molar_unit
from qahc_env.formats.epanet.codes import Count, Link, Node, Option, Time
from qahc_env.formats.epanet.library import Project, ToolkitError, open_project
from qahc_env.formats.epanet.read_chemistry import read_chemistry
from qahc_env.formats.epanet.read_controls import read_controls, read_rules
from qahc_env.formats.epanet.rule_lines import check_premises, idle_actions
from qahc_env.formats.epanet.screen import check_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.units import DIFFUSIVITY, KW_PER_HP, VISCOSITY, Units


def read_network(source: Path | InpText) -> nw.Network:
    text = source if isinstance(source, InpText) else InpText.read(source)
    with open_project(text) as project, np.errstate(all="ignore"):  # check_network refuses what is not finite
        network = _Reader(project, text).network()
    check_network(network, text)
    return network


def file_units(project: Project) -> Units:
    return Units(
        project.call("getflowunits", returns="i"),
        int(project.option(Option.PRESSURE_UNITS)),
        project.option(Option.SPECIFIC_GRAVITY),
        int(project.option(Option.HEAD_LOSS)),
    )


def chlorine_unit(project: Project) -> float:
    """The file's unit of quality in mg/L, or 0 where its quality is no chemical. See `restate` for the label."""
    kind, _, label, _ = project.call("getqualinfo", returns="issi")
    return (milligrams_per_litre(label) or 1.0) if kind == codes.CHEMICAL else 0.0


class _Reader:
    def __init__(self, project: Project, text: InpText) -> None:
        self.project, self.text = project, text
        self.values = project.values
        self.units = file_units(project)
        self.chlorine = chlorine_unit(project)
        self.reactions = read_chemistry(project, text, self.units, self.chlorine)
        self.curves: list[np.ndarray] = []

    def network(self) -> nw.Network:
        project, text = self.project, self.text
        nodes, links = self.nodes(), self.links()
        tanks, pumps = self.tanks(nodes), self.pumps(links)
        check_premises(text)
        rules, premises, actions = read_rules(project, self.units, nodes, links)
        return nw.Network(
            name=text.name,
            node_ids=tuple(self.each(Count.NODES, "getnodeid", "s")),
            link_ids=tuple(self.each(Count.LINKS, "getlinkid", "s")),
            nodes=nodes,
            tanks=tanks,
            links=links,
            pumps=pumps,
            demands=self.demands(nodes),
            sources=self.sources(),
            controls=read_controls(project, text, self.units, nodes, links),
            rules=rules,
            premises=premises,
            actions=actions,
            patterns=tuple(self.pattern(index) for index in project.indices(Count.PATTERNS)),
            curves=tuple(self.curves),
            coordinates=np.array([self.coordinates(index) for index in project.indices(Count.NODES)]),
            options=self.options(),
            notices=(*text.notices, *idle_actions(text)),
            chemistry=self.reactions.chemistry,
            written_settings=tuple(self.settings(links.kind).tolist()),
        )

    def each(self, what: Count, getter: str, returns: str) -> list[Any]:
        return [self.project.call(getter, index, returns=returns) for index in self.project.indices(what)]

    def nodes(self) -> Any:
        units = self.units
        kinds = np.array(self.each(Count.NODES, "getnodetype", "i"))
        is_reservoir = kinds == nw.RESERVOIR
        # A tank of no diameter counts as a reservoir, at its initial level.
        elevation = self.values(Node.ELEVATION) + is_reservoir * self.values(Node.INITIAL_LEVEL)
        exponent = self.project.option(Option.EMITTER_EXPONENT)
        return table(
            nw.NODE,
            len(kinds),
            kind=kinds,
            elevation=elevation * units.length,
            head_pattern=np.where(is_reservoir, self.values(Node.PATTERN) - 1, nw.NONE),
            emitter=self.values(Node.EMITTER) * units.flow / np.power(units.emitter_pressure, exponent),
            chlorine=self.values(Node.INITIAL_QUALITY) * self.chlorine,
        )

    def tanks(self, nodes: Any) -> Any:
        at, length = np.flatnonzero(nodes.kind == nw.TANK), self.units.length
        return table(
            nw.TANK_ROW,
            len(at),
            node=at,
            level=self.values(Node.INITIAL_LEVEL)[at] * length,
            min_level=self.values(Node.MIN_LEVEL)[at] * length,
            max_level=self.values(Node.MAX_LEVEL)[at] * length,
            diameter=self.values(Node.DIAMETER)[at] * length,
            min_volume=self.values(Node.MIN_VOLUME)[at] * length**3,
            curve=[self.curve(index, length, length**3) for index in self.values(Node.VOLUME_CURVE)[at]],
            overflows=self.values(Node.CAN_OVERFLOW)[at] > 0,
            decay=self.reactions.tank_decay[at],
        )

    def settings(self, kinds: np.ndarray) -> np.ndarray:
        return self.values(Link.INITIAL_SETTING) * [self.units.setting(kind) for kind in kinds]

    def links(self) -> Any:
        units, values = self.units, self.values
        types = np.array(self.each(Count.LINKS, "getlinktype", "i"), int)
        ends = np.array(self.each(Count.LINKS, "getlinknodes", "ii"), int).reshape(-1, 2)
        kinds = np.maximum(types, nw.PIPE)
        is_pipe = kinds == nw.PIPE
        status = values(Link.INITIAL_STATUS)
        unset = is_pipe | (kinds == nw.GPV) | (status == nw.CLOSED) | ((kinds != nw.PUMP) & (status == nw.OPEN))
        length = values(Link.LENGTH) * is_pipe
        links = table(
            nw.LINK,
            len(kinds),
            kind=kinds,
            start=ends[:, 0] - 1,
            end=ends[:, 1] - 1,
            check_valve=types == codes.CHECK_VALVE_PIPE,
            length=length * units.length,
            diameter=values(Link.DIAMETER) * units.diameter,
            roughness=values(Link.ROUGHNESS) * units.roughness,
            minor_loss=values(Link.MINOR_LOSS),
            status=np.where(kinds == nw.GPV, np.minimum(status, nw.OPEN), status),
            setting=np.where(unset, 0.0, self.settings(kinds)),
            curve=nw.NONE,
            bulk_decay=self.reactions.bulk_decay * is_pipe,
            wall_decay=self.reactions.wall_decay * is_pipe,
            leak_area=values(Link.LEAK_AREA) * 1e-6 * length / 100,
            leak_expansion=values(Link.LEAK_EXPANSION) * 1e-6 * length / 100,
        )
        for kind, code, x_unit, y_unit in (
            (nw.PUMP, Link.HEAD_CURVE, units.flow, units.length),
            (nw.GPV, Link.GPV_CURVE, units.flow, units.length),
            (nw.PCV, Link.PCV_CURVE, 1.0, 1.0),
        ):
            links.curve[kinds == kind] = [self.curve(index, x_unit, y_unit) for index in values(code)[kinds == kind]]
        return links

    def pumps(self, links: Any) -> Any:
        at = np.flatnonzero(links.kind == nw.PUMP)
        price, pattern = self.values(Link.PRICE)[at], self.values(Link.PRICE_PATTERN)[at]
        return table(
            nw.PUMP_ROW,
            len(at),
            link=at,
            # In a metric file EPANET 2.3 gives the kW divided by this factor, so one conversion serves both.
            power=self.values(Link.RATED_POWER)[at] * KW_PER_HP * (links.curve[at] == nw.NONE),
            efficiency_curve=[self.curve(i, self.units.flow, 0.01) for i in self.values(Link.EFFICIENCY_CURVE)[at]],
            speed_pattern=self.values(Link.SPEED_PATTERN)[at] - 1,
            price=np.where(price > 0, price, self.project.option(Option.PRICE)),
            price_pattern=np.where(pattern > 0, pattern, self.project.option(Option.PRICE_PATTERN)) - 1,
        )

    def demands(self, nodes: Any) -> Any:
        call = self.project.call
        scale = self.units.flow * self.project.option(Option.DEMAND_MULTIPLIER)
        default_pattern = int(self.project.option(Option.DEMAND_PATTERN))
        rows = []
        for node in np.flatnonzero(nodes.kind == nw.JUNCTION).tolist():
            for category in range(1, call("getnumdemands", node + 1, returns="i") + 1):
                if base := call("getbasedemand", node + 1, category, returns="d"):
                    pattern = call("getdemandpattern", node + 1, category, returns="i") or default_pattern
                    rows.append((node, base * scale, pattern - 1))
        return nw.rows_table(rows, nw.DEMAND_ROW)

    def sources(self) -> Any:
        rows = []
        for index in self.project.indices(Count.NODES) if self.chlorine else ():
            try:
                kind, strength, pattern = (
                    self.project.call("getnodevalue", index, code, returns="d")
                    for code in (Node.SOURCE_KIND, Node.SOURCE_STRENGTH, Node.SOURCE_PATTERN)
                )
            except ToolkitError:  # the node has none
                continue
            if strength:
                unit = self.chlorine / 60_000 if kind == nw.MASS else self.chlorine  # mg/min -> g/s
                rows.append((index - 1, int(kind), strength * unit, int(pattern) - 1))
        return nw.rows_table(rows, nw.SOURCE)

    def pattern(self, index: int) -> np.ndarray:
        periods = range(1, self.project.call("getpatternlen", index, returns="i") + 1)
        return np.array([self.project.call("getpatternvalue", index, period, returns="d") for period in periods] or [1])

    def curve(self, file_index: float, x_unit: float, y_unit: float) -> int:
        """Each use gets its own copy of a curve, because the use sets the units."""
        if not (index := int(file_index)):
            return nw.NONE
        count = self.project.call("getcurvelen", index, returns="i")
        points = [self.project.call("getcurvevalue", index, point + 1, returns="dd") for point in range(count)]
        self.curves.append(np.reshape(points, (-1, 2)) * [x_unit, y_unit])
        return len(self.curves) - 1

    def coordinates(self, index: int) -> list[float]:
        try:
            return self.project.call("getcoord", index, returns="dd")
        except ToolkitError:
            return [np.nan, np.nan]

    def options(self) -> nw.Options:
        option, time = self.project.option, self.project.time
        pressure_driven, minimum, required, exponent = self.project.call("getdemandmodel", returns="iddd")
        report_step, chemical = time(Time.REPORT_STEP), self.text.chemical
        return nw.Options(
            head_loss=int(option(Option.HEAD_LOSS)),
            specific_gravity=option(Option.SPECIFIC_GRAVITY),
            viscosity=option(Option.VISCOSITY) * VISCOSITY,
            diffusivity=option(Option.DIFFUSIVITY) * DIFFUSIVITY,
            pressure_driven=bool(pressure_driven),
            minimum_pressure=minimum * self.units.pressure,
            required_pressure=required * self.units.pressure,
            pressure_exponent=exponent,
            emitter_exponent=option(Option.EMITTER_EXPONENT),
            emitter_backflow=bool(option(Option.EMITTER_BACKFLOW)),
            efficiency=option(Option.EFFICIENCY) / 100,
            demand_charge=option(Option.DEMAND_CHARGE),
            has_chlorine=chemical is not None and chemical.is_chlorine,
            has_other_chemical=chemical is not None and not chemical.is_chlorine,
            molar_unit=molar_unit(chemical.unit) if chemical else 0.0,
            duration=time(Time.DURATION),
            hydraulic_step=min(time(Time.HYDRAULIC_STEP), nw.HOUR),
            report_step=report_step if report_step > 0 and nw.HOUR % report_step == 0 else nw.HOUR,
            rule_step=max(time(Time.RULE_STEP), 1),
            pattern_step=time(Time.PATTERN_STEP),
            pattern_start=time(Time.PATTERN_START),
            clock_start=time(Time.CLOCK_START),
        )
