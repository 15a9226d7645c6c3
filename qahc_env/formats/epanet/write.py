"""Write a network as an .inp file that EPANET 2.3, wntr and our reader all open."""

import statistics
from collections.abc import Iterable, Iterator
from pathlib import PurePath
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.portable import portable
from qahc_env.formats.epanet.text import padded
from qahc_env.formats.epanet.units import DIFFUSIVITY, GPM, KW_PER_HP, LPS, METRES, PSI, VISCOSITY, Units
from qahc_env.formats.epanet.write_controls import STATUS_WORDS, Fields, control_rows, rule_rows, spelled_id, time_rows
from qahc_env.network.chemistry import MIXED, MIXING_NAMES, TWO_COMPARTMENTS

QUALITY_STEP = 10  # s
QUALITY_TOLERANCE = 1e-4  # mg/L
AGE_TOLERANCE = 0.005  # h
ACCURACY = 1e-4  # at a finer one EPANET often fails to converge
TRIALS, EXTRA_TRIALS = 500, 10  # as pumps with steep curves start, as on Net6, EPANET can need over 200

_LEAST_PRESSURE_RANGE = 0.100001  # EPANET wants 0.1 of the file's unit between no supply and full supply
_FACTORS_PER_LINE = 6
_SOURCE_WORDS = ("CONCEN", "MASS", "SETPOINT", "FLOWPACED")


def network_text(network: nw.Network) -> str:
    """A file holds one quality: the network's chlorine if it has any, or else its age if that is computed."""
    return _Writer(portable(network)).text()


def tanks_text(network: nw.Network) -> str:
    """The tanks alone, with their curves and units, digit for digit as `network_text` has them."""
    writer = _Writer(network)
    tanks, curves = ("".join(map(_line, rows)) for rows in (writer.tanks(), writer.curve_rows))
    return f"[TANKS]\n{tanks}[CURVES]\n{curves}[OPTIONS]\nUNITS {'LPS' if writer.units.metric else 'GPM'}\n"


def _line(row: Fields) -> str:
    fields = (value if isinstance(value, str) else f"{value + 0.0:.11g}" for value in row)
    return padded(" " + " ".join(fields)) + "\n"


class _Writer:
    def __init__(self, network: nw.Network) -> None:
        self.network, self.options = network, network.options
        self.nodes, self.links = [*map(spelled_id, network.node_ids)], [*map(spelled_id, network.link_ids)]
        # EPANET 2.3 misreads a pump's power in a metric file, and only there.
        flow, pressure = (GPM, PSI) if network.pumps.power.any() else (LPS, METRES)
        self.units = Units(flow, pressure, self.options.specific_gravity, self.options.head_loss)
        self.age = None if self.options.has_chlorine else network.chemistry.age
        self.curve_rows: list[Fields] = []
        self.pattern_ids: dict[int, str] = {}

    def text(self) -> str:
        network = self.network
        name = "".join(letter if letter.isprintable() else " " for letter in PurePath(network.name).name)
        # The curves and patterns are gathered as the sections before them are written.
        sections: dict[str, Iterable[Fields]] = {
            "TITLE": [("Written by QAHC from", name[:55])],
            "JUNCTIONS": (
                (self.nodes[at], row.elevation / self.units.length) for at, row in self.nodes_of(nw.JUNCTION)
            ),
            "RESERVOIRS": self.reservoirs(),
            "TANKS": self.tanks(),
            "PIPES": self.pipes(),
            "PUMPS": self.pumps(),
            "VALVES": self.valves(),
            "DEMANDS": self.demands(),
            "EMITTERS": self.emitters(),
            "LEAKAGE": self.leakage(),
            "STATUS": self.statuses(),
            "CONTROLS": control_rows(network, self.units),
            "RULES": rule_rows(network, self.units),
            "ENERGY": self.energy(),
            "QUALITY": self.initial_quality(),
            "SOURCES": self.sources() if self.options.has_chlorine else (),
            "REACTIONS": self.reactions(),
            "MIXING": self.mixing(),
            "CURVES": self.curve_rows,
            "PATTERNS": self.patterns(),
            "TIMES": time_rows(self.options, QUALITY_STEP),
            "OPTIONS": self.settings(),
            "COORDINATES": (
                (node, *xy) for node, xy in zip(self.nodes, network.coordinates, strict=True) if np.isfinite(xy).all()
            ),
        }
        bodies = {name: "".join(map(_line, rows)) for name, rows in sections.items()}
        return "".join(f"[{name}]\n{body}\n" for name, body in bodies.items() if body) + "[END]\n"

    def nodes_of(self, node_kind: int) -> Iterator[tuple[int, Any]]:
        return ((at, row) for at, row in enumerate(self.network.nodes) if row.kind == node_kind)

    def pattern(self, index: int, use: str, *keyword: str) -> Fields:
        """The fields that name a pattern: none if there is no pattern."""
        return () if index == nw.NONE else (*keyword, self.pattern_ids.setdefault(index, f"{use}{index + 1}"))

    def curve(self, index: int, use: str, x_unit: float, y_unit: float) -> str:
        name = f"{use}{index + 1}"
        self.curve_rows += [(name, x / x_unit, y / y_unit) for x, y in self.network.curves[index]]
        return name

    def ends(self, link: int) -> Fields:
        row = self.network.links[link]
        return self.links[link], self.nodes[row.start], self.nodes[row.end]

    def reservoirs(self) -> Iterator[Fields]:
        for at, row in self.nodes_of(nw.RESERVOIR):
            yield self.nodes[at], row.elevation / self.units.length, *self.pattern(row.head_pattern, "head")

    def tanks(self) -> Iterator[Fields]:
        length = self.units.length
        for tank in self.network.tanks:
            sizes = (self.network.nodes.elevation[tank.node], tank.level, tank.min_level, tank.max_level, tank.diameter)
            curve = "*" if tank.curve == nw.NONE else self.curve(tank.curve, "volume", length, length**3)
            rest = (curve, "YES") if tank.overflows else () if curve == "*" else (curve,)
            yield self.nodes[tank.node], *np.divide(sizes, length), tank.min_volume / length**3, *rest

    def pipes(self) -> Iterator[Fields]:
        units = self.units
        for at in np.flatnonzero(self.network.links.kind == nw.PIPE).tolist():
            pipe = self.network.links[at]
            sizes = pipe.length / units.length, pipe.diameter / units.diameter, pipe.roughness / units.roughness
            yield *self.ends(at), *sizes, pipe.minor_loss, "CV" if pipe.check_valve else STATUS_WORDS[pipe.status]

    def pumps(self) -> Iterator[Fields]:
        for pump in self.network.pumps:
            link = self.network.links[pump.link]
            if link.curve == nw.NONE:
                law: Fields = ("POWER", pump.power / KW_PER_HP)
            else:
                law = ("HEAD", self.curve(link.curve, "pump", self.units.flow, self.units.length))
            speed = ("SPEED", link.setting) if link.status == nw.OPEN and link.setting != 1 else ()
            yield *self.ends(pump.link), *law, *speed, *self.pattern(pump.speed_pattern, "speed", "PATTERN")

    def valves(self) -> Iterator[Fields]:
        units = self.units
        for at in np.flatnonzero(self.network.links.kind > nw.PUMP).tolist():
            valve = self.network.links[at]
            setting, rest = valve.setting / units.setting(valve.kind), []
            if valve.kind == nw.GPV:
                setting = self.curve(valve.curve, "loss", units.flow, units.length)
            elif valve.curve != nw.NONE:
                rest = [self.curve(valve.curve, "opening", 1.0, 1.0)]
            kind = nw.LINK_KIND_NAMES[valve.kind]
            yield *self.ends(at), valve.diameter / units.diameter, kind, setting, valve.minor_loss, *rest

    def statuses(self) -> Iterator[Fields]:
        for name, link in zip(self.links, self.network.links, strict=True):
            if link.kind != nw.PIPE and link.status != (nw.OPEN if link.kind in (nw.PUMP, nw.GPV) else nw.ACTIVE):
                yield name, STATUS_WORDS[link.status]

    def demands(self) -> Iterator[Fields]:
        for node, base, pattern in self.network.demands.tolist():
            yield self.nodes[node], base / self.units.flow, *self.pattern(pattern, "demand")

    def emitters(self) -> Iterator[Fields]:
        unit = self.units.flow / self.units.emitter_pressure**self.options.emitter_exponent
        return ((self.nodes[at], row.emitter / unit) for at, row in self.nodes_of(nw.JUNCTION) if row.emitter)

    def leakage(self) -> Iterator[Fields]:
        for name, pipe in zip(self.links, self.network.links, strict=True):
            if pipe.leak_area or pipe.leak_expansion:
                unit = 1e-6 * pipe.length / self.units.length / 100
                yield name, pipe.leak_area / unit, pipe.leak_expansion / unit

    def energy(self) -> Iterator[Fields]:
        pumps = self.network.pumps
        yield "GLOBAL EFFICIENCY", self.options.efficiency * 100
        yield "DEMAND CHARGE", self.options.demand_charge
        one_tariff = len({(pump.price, pump.price_pattern) for pump in pumps}) == 1
        for pump in pumps[:1] if one_tariff else pumps:
            owner = "GLOBAL" if one_tariff else f"PUMP {self.links[pump.link]}"
            yield owner, "PRICE", pump.price
            if pump.price_pattern != nw.NONE:
                yield owner, *self.pattern(pump.price_pattern, "price", "PATTERN")
        for pump in pumps[pumps.efficiency_curve != nw.NONE]:
            curve = self.curve(pump.efficiency_curve, "efficiency", self.units.flow, 0.01)
            yield "PUMP", self.links[pump.link], "EFFIC", curve

    def initial_quality(self) -> Iterator[Fields]:
        values = self.network.nodes.chlorine if self.options.has_chlorine else self.age
        if values is not None:
            yield from ((name, value) for name, value in zip(self.nodes, values, strict=True) if value)

    def sources(self) -> Iterator[Fields]:
        for node, kind, strength, pattern in self.network.sources.tolist():
            unit = 1 / 60_000 if kind == nw.MASS else 1.0  # mg/min
            yield self.nodes[node], _SOURCE_WORDS[kind], strength / unit, *self.pattern(pattern, "dose")

    def reactions(self) -> Iterator[Fields]:
        links, chemistry = self.network.links, self.network.chemistry
        pipes = np.flatnonzero(links.kind == nw.PIPE)
        yield "ORDER BULK", chemistry.bulk_order
        yield "ORDER WALL", chemistry.wall_order
        yield "ORDER TANK", chemistry.tank_order
        if chemistry.limiting_potential:
            yield "LIMITING POTENTIAL", chemistry.limiting_potential
        wall_unit = self.units.wall_rate(chemistry.wall_order, chlorine=1.0)
        for place, decay in (("BULK", links.bulk_decay), ("WALL", links.wall_decay / wall_unit)):
            usual = statistics.mode(decay[pipes].tolist() or [0.0])
            yield "GLOBAL", place, -usual * nw.DAY
            yield from ((place, self.links[at], -decay[at] * nw.DAY) for at in pipes[decay[pipes] != usual])
        yield from (("TANK", self.nodes[tank.node], -tank.decay * nw.DAY) for tank in self.network.tanks)

    def mixing(self) -> Iterator[Fields]:
        for tank, (model, inlet_share) in enumerate(self.network.chemistry.mixing):
            if model != MIXED:
                share = (inlet_share,) if model == TWO_COMPARTMENTS else ()
                yield self.nodes[self.network.tanks.node[tank]], MIXING_NAMES[model], *share

    def patterns(self) -> Iterator[Fields]:
        for index, name in self.pattern_ids.items():
            factors = self.network.patterns[index].tolist()
            for at in range(0, len(factors), _FACTORS_PER_LINE):
                yield name, *factors[at : at + _FACTORS_PER_LINE]

    def settings(self) -> Iterator[Fields]:
        options, pressure = self.options, self.units.pressure
        yield "UNITS", "LPS" if self.units.metric else "GPM"
        yield "HEADLOSS", ("H-W", "D-W", "C-M")[options.head_loss]
        yield "SPECIFIC GRAVITY", options.specific_gravity
        yield "VISCOSITY", options.viscosity / VISCOSITY
        yield "DIFFUSIVITY", options.diffusivity / DIFFUSIVITY
        yield "QUALITY", "Chlorine mg/L" if options.has_chlorine else "NONE" if self.age is None else "AGE"
        yield "TOLERANCE", QUALITY_TOLERANCE if self.age is None else AGE_TOLERANCE
        yield "ACCURACY", ACCURACY
        yield "TRIALS", TRIALS
        yield "UNBALANCED CONTINUE", EXTRA_TRIALS
        yield "EMITTER EXPONENT", options.emitter_exponent
        if options.pressure_driven:
            least = options.minimum_pressure / pressure
            yield "DEMAND MODEL", "PDA"
            yield "MINIMUM PRESSURE", least
            yield "REQUIRED PRESSURE", max(options.required_pressure / pressure, least + _LEAST_PRESSURE_RANGE)
            yield "PRESSURE EXPONENT", options.pressure_exponent
