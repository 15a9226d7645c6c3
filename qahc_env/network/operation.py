"""Everything that was done to a network over an episode: enough for another simulator to run it again."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from qahc_env import limits
from qahc_env import network as nw


class EpisodePatterns:
    """Patterns that span an episode at one step. Each method gives the index of one."""

    def __init__(self, network: nw.Network, seconds: int, step: int, holds_the_end: bool) -> None:
        self.values: list[np.ndarray] = []
        self._network, self.seconds = network, seconds
        self._times = np.arange(0, seconds + step if holds_the_end else seconds, step)
        self._scaled: dict[tuple[int, bytes], int] = {}

    def of_episode(self, values: np.ndarray, times_pattern: int = nw.NONE) -> int:
        """Add a pattern that holds each of `values` for an equal part of the episode, times `times_pattern`."""
        count = (len(self.values) + 1) * len(self._times)
        limits.check(self._network.name, "pattern values to export", count, limits.RECORDED_VALUES)
        spread = np.asarray(values, float).take(self._times * len(values) // self.seconds, mode="clip")
        self.values.append(spread * self._network.pattern_at(times_pattern, self._times))
        return len(self.values) - 1

    def scaled(self, pattern: int, factors: np.ndarray | None = None) -> int:
        if pattern == nw.NONE and factors is None:
            return nw.NONE
        factors = np.ones(1) if factors is None else factors
        key = (pattern, factors.tobytes())
        if key not in self._scaled:
            self._scaled[key] = self.of_episode(factors, pattern)
        return self._scaled[key]


class Course(Protocol):
    """What one element was told, in a form that an .inp has. Each of `values` holds for an equal part of the time."""

    @property
    def values(self) -> np.ndarray: ...

    def written_into(self, network: nw.Network, patterns: EpisodePatterns) -> nw.Network: ...


class SpeedPattern(NamedTuple):
    link: int
    values: np.ndarray

    def written_into(self, network: nw.Network, patterns: EpisodePatterns) -> nw.Network:
        own = np.where(network.pumps.link == self.link, patterns.of_episode(self.values), network.pumps.speed_pattern)
        return without_controls_on(network, [self.link]).changed("pumps", speed_pattern=own)


class SourcePattern(NamedTuple):
    node: int  # which has no source of the file's
    kind: int
    values: np.ndarray  # mg/L

    def written_into(self, network: nw.Network, patterns: EpisodePatterns) -> nw.Network:
        rows = [*network.sources.tolist(), (self.node, self.kind, 1.0, patterns.of_episode(self.values))]
        return dataclasses.replace(network, sources=nw.rows_table(rows, nw.SOURCE))


class TimedControls(NamedTuple):
    link: int
    values: np.ndarray  # rows of a status and a setting

    def written_into(self, network: nw.Network, patterns: EpisodePatterns) -> nw.Network:
        network = without_controls_on(network, [self.link])
        status, setting = network.links.status.copy(), network.links.setting.copy()
        status[self.link], setting[self.link] = self.values[0]
        step = patterns.seconds // len(self.values)
        rows = [(nw.AT_TIME, nw.NONE, at * step, self.link, *self.values[at]) for at in _changes(self.values)]
        return network.changed("links", status=status, setting=setting).with_more_controls(rows)


class ExtraDraw(NamedTuple):
    node: int
    flow: float  # m3/s
    hours: range


@dataclass(frozen=True, eq=False)
class Operation:
    network: nw.Network  # with the episode's initial levels, initial chlorine, decay rates, roughness and efficiency
    demand_factors: np.ndarray  # by hour, on every positive base demand
    price_factors: np.ndarray  # by hour, on every pump's tariff
    courses: tuple[Course, ...]  # the file's controls, rules and speed patterns leave these elements alone
    band: tuple[float, float] = nw.USUAL_BAND  # by which its compliance was judged
    local_demand_factors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # by node and hour, or none
    extra_draws: tuple[ExtraDraw, ...] = ()

    @property
    def hours(self) -> int:
        return len(self.demand_factors)

    @property
    def pattern_step(self) -> int:
        """The longest period within which no pattern of the file, and nothing that was done, changes."""
        options, seconds = self.network.options, self.hours * nw.HOUR
        changes = [np.gcd.reduce(_changes(each.values)) * seconds // len(each.values) for each in self.courses]
        return math.gcd(nw.HOUR, options.pattern_step, options.pattern_start, *changes)

    def as_network(self, holds_the_end: bool = False) -> nw.Network:
        """A network that, run as written, does what was done: all of it is put into patterns that start at 0.

        EPANET solves the last moment too, and the patterns then begin again unless the network `holds_the_end`.
        No file can hold by-products, and chlorine would differ without them. So with by-products it has no chlorine.
        """
        network, step = self.network, self.pattern_step
        patterns = EpisodePatterns(network, self.hours * nw.HOUR, step, holds_the_end)
        demand_rows = [
            (node, base, patterns.scaled(pattern, self._demand_factors_at(node) if base > 0 else None))
            for node, base, pattern in network.demands.tolist()
        ]
        for node, flow, hours in self.extra_draws:
            demand_rows.append((node, flow, patterns.of_episode(np.isin(range(self.hours), hours))))
        pumps = network.pumps
        # EPANET takes no negative price, but it takes a negative factor.
        signs = np.copysign(1, pumps.price)
        prices = [patterns.scaled(own, signs[at] * self.price_factors) for at, own in enumerate(pumps.price_pattern)]
        speeds = [patterns.scaled(pattern) for pattern in pumps.speed_pattern]
        network = (
            network.changed("nodes", head_pattern=[patterns.scaled(pattern) for pattern in network.nodes.head_pattern])
            .changed("pumps", price=np.abs(pumps.price), price_pattern=prices, speed_pattern=speeds)
            .changed("sources", pattern=[patterns.scaled(pattern) for pattern in network.sources.pattern])
            .with_options(duration=patterns.seconds, pattern_step=step, pattern_start=0)
            .with_options(has_chlorine=network.chemistry.byproducts is None)
        )
        for course in self.courses:
            network = course.written_into(network, patterns)
        demands = nw.rows_table(sorted(demand_rows, key=lambda row: row[0]), nw.DEMAND_ROW)
        return dataclasses.replace(network, demands=demands, patterns=tuple(patterns.values))

    def _demand_factors_at(self, node: int) -> np.ndarray:
        return self.demand_factors * (self.local_demand_factors[node] if self.local_demand_factors.size else 1.0)


def _changes(values: np.ndarray) -> np.ndarray:
    """The rows that differ from the one before."""
    return np.flatnonzero(np.diff(np.reshape(values, (len(values), -1)), axis=0).any(axis=1)) + 1


def with_physics(network: nw.Network, decay: float, roughness: float, efficiency: float) -> nw.Network:
    """The network with these factors on its decay, roughness and pump efficiency, as the simulator applies them."""
    links, pumps = network.links, network.pumps
    on_roughness = 1 / roughness if network.options.head_loss == nw.HAZEN_WILLIAMS else roughness
    rough = links.roughness * np.where(links.kind == nw.PIPE, on_roughness, 1.0)
    network = network.changed("links", bulk_decay=links.bulk_decay * decay, wall_decay=links.wall_decay * decay)
    network = network.changed("links", roughness=rough).changed("tanks", decay=network.tanks.decay * decay)
    if (byproducts := network.chemistry.byproducts) is not None:
        network = network.with_chemistry(byproducts=dataclasses.replace(byproducts, rate=byproducts.rate * decay))
    is_efficiency = np.isin(range(len(network.curves)), pumps.efficiency_curve)
    curves = [curve * [1, efficiency] if is_efficiency[at] else curve for at, curve in enumerate(network.curves)]
    network = network.with_options(efficiency=min(network.options.efficiency * efficiency, 1.0))
    return dataclasses.replace(network, curves=tuple(curves))


def without_controls_on(network: nw.Network, links: np.ndarray | list[int]) -> nw.Network:
    kept = ~np.isin(network.actions.link, links)
    position, rules = np.append(0, np.cumsum(kept)), network.rules
    commanded = np.isin(np.arange(len(network.links)), links)
    network = network.changed("rules", first_action=position[rules.first_action], action_end=position[rules.action_end])
    network = network.changed("links", status=np.where(commanded, nw.OPEN, network.links.status))
    network = network.changed("links", setting=np.where(commanded, 1.0, network.links.setting))
    controls = network.controls[~np.isin(network.controls.link, links)]
    return dataclasses.replace(network, controls=controls, actions=network.actions[kept])
