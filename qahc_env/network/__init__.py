"""The frozen network: tables and ids, in SI units (m, m3/s, s, kW, mg/L)."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env.compiled.packed import record
from qahc_env.network.chemistry import MIXED, Chemistry, digest_of

MINUTE = 60
HOUR = 3600
DAY = 24 * HOUR
FOOT = 0.3048
USUAL_BAND = (0.2, 4.0)  # mg/L of chlorine within which water is compliant, unless a scenario has its own band
USUAL_TANK_HOLD = 300  # s: a tank that meets a limit stays shut until the next multiple of this
_LEAST_LIFT_SHARE, _LEAST_LIFT = 0.05, 0.1  # of the highest head on a curve; and in m, without one
NONE = -1  # in place of the index of a pattern, curve or node

# Kinds, numbered as EPANET numbers them.
JUNCTION, RESERVOIR, TANK = range(3)
PIPE, PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(1, 10)
HAZEN_WILLIAMS, DARCY_WEISBACH, CHEZY_MANNING = range(3)
CONCEN, MASS, SETPOINT, FLOWPACED = range(4)
BELOW, ABOVE, AT_TIME, AT_CLOCK_TIME = range(4)
DEMAND, HEAD, GRADE, LEVEL, PRESSURE, FLOW, STATUS, SETTING, POWER, TIME, CLOCK_TIME, FILL_TIME, DRAIN_TIME = range(13)
EQUAL, UNEQUAL, AT_MOST, AT_LEAST, LESS, GREATER = range(6)
CLOSED, OPEN, ACTIVE = range(3)  # an active valve follows its setting; an open one ignores it
THROTTLING = 3  # in a run only: a valve that follows a rule's setting, and that rules still see as open

LINK_KIND_NAMES = dict(enumerate(["pipe", "pump", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV"], PIPE))

NODE = record(
    kind=int,
    elevation=float,  # a reservoir's head
    head_pattern=int,
    emitter=float,  # outflow at 1 m of pressure
    pressure_relief=float,  # how far below the network's required pressure this node is fully served, if not below 0 m
    chlorine=float,  # at the start
)
TANK_ROW = record(
    node=int,
    level=float,  # at the start, above the bottom
    min_level=float,
    max_level=float,
    diameter=float,
    min_volume=float,
    curve=int,  # level -> volume
    overflows=bool,
    decay=float,  # positive when chlorine is lost; in 1/s, or as its order has it: see `Chemistry`
)
LINK = record(
    kind=int,
    start=int,
    end=int,
    check_valve=bool,
    length=float,
    diameter=float,
    roughness=float,
    minor_loss=float,
    status=int,
    setting=float,  # a pump's relative speed, or a valve's pressure head, flow, loss coefficient or percent open
    curve=int,  # pump: flow -> head; GPV: flow -> loss; PCV: percent open -> percent of flow
    bulk_decay=float,
    wall_decay=float,  # m/s at order 1
    leak_area=float,  # m2 over the whole pipe
    leak_expansion=float,  # m2 more for each m of pressure
)
PUMP_ROW = record(link=int, power=float, efficiency_curve=int, speed_pattern=int, price=float, price_pattern=int)
DEMAND_ROW = record(node=int, base=float, pattern=int)
SOURCE = record(node=int, kind=int, strength=float, pattern=int)  # mg/L, or g/s for MASS
CONTROL = record(kind=int, node=int, threshold=float, link=int, status=int, setting=float)  # threshold: a head or time
RULE = record(priority=float, first_premise=int, premise_end=int, first_action=int, action_end=int)
PREMISE = record(is_or=bool, variable=int, index=int, relation=int, value=float, tolerance=float)
ACTION = record(
    when=bool,  # false for an ELSE action
    only_if_closed=bool,  # STATUS IS OPEN leaves the speed of a running pump, and the setting of a valve, alone
    link=int,
    status=int,
    setting=float,
)

# Weights and scenario files hold digests of just these fields. A new field goes into stored/fingerprint.py instead.
_DIGESTED = {
    "nodes": "kind elevation head_pattern emitter pressure_relief chlorine",
    "tanks": "node level min_level max_level diameter min_volume curve overflows decay",
    "links": "kind start end check_valve length diameter roughness minor_loss status setting curve bulk_decay "
    "wall_decay leak_area leak_expansion",
    "pumps": "link power efficiency_curve speed_pattern price price_pattern",
    "demands": "node base pattern",
    "sources": "node kind strength pattern",
    "controls": "kind node threshold link status setting",
    "rules": "priority first_premise premise_end first_action action_end",
    "premises": "is_or variable index relation value tolerance",
    "actions": "when only_if_closed link status setting",
}
_DIGESTED_OPTIONS = (
    "head_loss specific_gravity viscosity diffusivity pressure_driven minimum_pressure required_pressure "
    "pressure_exponent emitter_exponent emitter_backflow efficiency demand_charge has_chlorine duration "
    "hydraulic_step report_step rule_step pattern_step pattern_start clock_start"
)


@dataclass(frozen=True)
class Options:
    head_loss: int
    specific_gravity: float
    viscosity: float  # m2/s
    diffusivity: float  # m2/s
    pressure_driven: bool
    minimum_pressure: float
    required_pressure: float
    pressure_exponent: float
    emitter_exponent: float
    emitter_backflow: bool
    efficiency: float  # of a pump without a curve, from 0 to 1
    demand_charge: float  # per peak kW
    has_chlorine: bool
    duration: int
    hydraulic_step: int
    report_step: int  # divides an hour; a hydraulic step also ends at its multiples
    rule_step: int
    pattern_step: int
    pattern_start: int
    clock_start: int
    tank_hold: int = USUAL_TANK_HOLD  # no file has this, or the next
    control_step: int = HOUR  # between decisions, and between the rows of a trace: a multiple of the report step
    has_other_chemical: bool = False  # the concentrations, sources and rates are that one's, and not chlorine's
    molar_unit: float = 0.0  # in mg/L, if the file's chemical was converted from moles

    @property
    def solves_per_hour(self) -> float:
        """The fewest hydraulic solves per hour. Tank and control events add more."""
        return HOUR / min(self.hydraulic_step, self.report_step, self.pattern_step, HOUR)


@dataclass(frozen=True, eq=False)
class Network:
    """A network as its file describes it. Junctions come first among the nodes."""

    name: str
    node_ids: tuple[str, ...]
    link_ids: tuple[str, ...]
    nodes: Any
    tanks: Any
    links: Any
    pumps: Any
    demands: Any
    sources: Any
    controls: Any
    rules: Any
    premises: Any
    actions: Any
    patterns: tuple[np.ndarray, ...]
    curves: tuple[np.ndarray, ...]  # each with one (x, y) per row
    coordinates: np.ndarray  # NaN where the file has none
    options: Options
    notices: tuple[str, ...]  # what was assumed in reading it
    chemistry: Chemistry = dataclasses.field(default_factory=Chemistry)
    written_settings: tuple[float, ...] = ()  # by link. A valve that starts shut has its own only here
    valves: tuple[int, ...] = ()  # the valves and pipes that an action works

    def __post_init__(self) -> None:
        for value in (*vars(self).values(), *self.patterns, *self.curves):
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @property
    def junction_count(self) -> int:
        return int(np.sum(self.nodes.kind == JUNCTION))

    @property
    def consumers(self) -> np.ndarray:
        """The nodes that draw water."""
        return np.unique(self.demands.node[self.demands["base"] > 0])

    @property
    def inflow_junctions(self) -> np.ndarray:
        """The junctions whose demand is ever negative."""
        patterns, demands = [*self.patterns, np.ones(1)], self.demands
        lowest, highest = (np.array([extreme(factors) for factors in patterns]) for extreme in (np.min, np.max))
        least = np.minimum(demands["base"] * lowest[demands.pattern], demands["base"] * highest[demands.pattern])
        return demands.node[least < 0]

    @property
    def tank_ids(self) -> list[str]:
        return [self.node_ids[node] for node in self.tanks.node]

    @property
    def pump_ids(self) -> list[str]:
        return [self.link_ids[link] for link in self.pumps.link]

    @property
    def switched_links(self) -> np.ndarray:
        """The links that a control or a rule acts on."""
        return np.union1d(self.controls.link, self.actions.link)

    @property
    def least_lifts(self) -> np.ndarray:
        """In m by pump at full speed. Below this it only circulates water, as it does round an open bypass."""
        curves = self.links.curve[self.pumps.link]
        return np.array([_LEAST_LIFT if at == NONE else _LEAST_LIFT_SHARE * self.curves[at][0, 1] for at in curves])

    @property
    def chlorine_ceiling(self) -> float:
        """In mg/L: the pole of a Michaelis-Menten decay, from which on its law has no meaning. Otherwise infinite."""
        chemistry = self.chemistry
        laws = (chemistry.bulk_order, self.links.bulk_decay), (chemistry.tank_order, self.tanks.decay)
        has_pole = any(order < 0 and (decay > 0).any() for order, decay in laws)
        return chemistry.limiting_potential if has_pole else math.inf

    def pattern_at(self, pattern: int, times: np.ndarray) -> np.ndarray:
        if pattern == NONE:
            return np.ones(np.shape(times))
        periods = (np.asarray(times, np.int64) + self.options.pattern_start) // self.options.pattern_step
        return np.take(self.patterns[pattern], periods % len(self.patterns[pattern]))

    def changed(self, table: str, **columns: Any) -> "Network":
        """A copy with other values in some columns of one table."""
        rows = getattr(self, table).copy()
        for name, values in columns.items():
            rows[name] = values
        return dataclasses.replace(self, **{table: rows})

    def with_more_controls(self, rows: Any) -> "Network":
        """They come after its own, and so win where two fall due together."""
        controls = np.concatenate([self.controls, np.array(rows, CONTROL)])
        return dataclasses.replace(self, controls=controls.view(np.recarray))

    def with_options(self, **options: Any) -> "Network":
        return dataclasses.replace(self, options=dataclasses.replace(self.options, **options))

    def with_chemistry(self, **fields: Any) -> "Network":
        return dataclasses.replace(self, chemistry=dataclasses.replace(self.chemistry, **fields))

    def file_digest(self) -> str:
        """The scenario key `network_digest`: `digest`, and the chemistry unless it is first-order in mixed tanks."""
        chemistry = self.chemistry
        is_plain = chemistry.is_first_order and all(mixing.model == MIXED for mixing in chemistry.mixing)
        return self.digest() if is_plain else digest_of(self.digest(), chemistry.figures())

    def digest(self) -> str:
        """A fingerprint of the ids, patterns, curves and the fields listed above. `chemistry` has its own."""
        columns = [getattr(self, table)[name] for table, names in _DIGESTED.items() for name in names.split()]
        options = [getattr(self.options, name) for name in _DIGESTED_OPTIONS.split()]
        columns += [*self.patterns, *self.curves, np.array(options)]
        return digest_of("\n".join(self.node_ids + self.link_ids), columns)


def rows_table(rows: list[Any], row: np.dtype) -> Any:
    return np.array(rows, row).view(np.recarray)
