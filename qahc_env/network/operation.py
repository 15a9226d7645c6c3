"""Everything that was done to a network over an episode: enough for another simulator to run it again."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from qahc_env import limits
from qahc_env import network as nw


class ExtraDraw(NamedTuple):
    node: int
    flow: float  # m3/s
    hours: range


@dataclass(frozen=True, eq=False)
class Operation:
    network: nw.Network  # with the episode's initial levels, initial chlorine, decay rates, roughness and efficiency
    demand_factors: np.ndarray  # by hour, on every positive base demand
    price_factors: np.ndarray  # by hour, on every pump's tariff
    pumps: np.ndarray  # the commanded rows of `network.pumps`; the file's controls and speed patterns leave them alone
    speeds: np.ndarray  # by hour and commanded pump
    boosters: np.ndarray  # junctions, which have no source of the file's
    tops_up: bool  # doses are set points; otherwise they are added to the water that passes
    doses: np.ndarray  # mg/L by hour, equal part of the hour and booster
    band: tuple[float, float] = nw.USUAL_BAND  # by which its compliance was judged
    local_demand_factors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))  # by node and hour, or none
    extra_draws: tuple[ExtraDraw, ...] = ()

    @property
    def hours(self) -> int:
        return len(self.demand_factors)

    @property
    def pattern_step(self) -> int:
        """The longest period within which no pattern of the file, and nothing that was done, changes."""
        options = self.network.options
        parts = self.doses.shape[1] if np.diff(self.doses, axis=1).any() else 1
        return math.gcd(nw.HOUR, nw.HOUR // parts, options.pattern_step, options.pattern_start)

    def as_network(self) -> nw.Network:
        """A network that, run as written, does what was done: all of it is put into patterns that start at 0.

        No file can hold by-products, and chlorine would differ without them. So with by-products it has no chlorine.
        """
        network, step = self.network, self.pattern_step
        patterns = _Patterns(network, self.hours, step)
        demands, pumps, sources = network.demands, network.pumps, network.sources
        demand_rows = [
            (node, base, patterns.scaled(pattern, self._demand_factors_at(node) if base > 0 else None))
            for node, base, pattern in demands.tolist()
        ]
        demand_rows += [
            (node, flow, patterns.of_episode(np.isin(range(self.hours), hours)))
            for node, flow, hours in self.extra_draws
        ]
        # EPANET takes no negative price, but it takes a negative factor.
        price_patterns = [
            patterns.scaled(pump.price_pattern, math.copysign(1, pump.price) * self.price_factors) for pump in pumps
        ]
        speeds = dict(zip(np.asarray(self.pumps).tolist(), np.transpose(self.speeds), strict=True))
        speed_patterns = [
            patterns.of_episode(speeds[row]) if row in speeds else patterns.scaled(pump.speed_pattern)
            for row, pump in enumerate(pumps)
        ]
        kind = nw.SETPOINT if self.tops_up else nw.FLOWPACED
        source_rows = [(row.node, row.kind, row.strength, patterns.scaled(row.pattern)) for row in sources]
        source_rows += [
            (node, kind, 1.0, patterns.of_episode(self.doses[..., booster].ravel()))
            for booster, node in enumerate(self.boosters)
        ]
        result = (
            without_controls_on(network, pumps.link[list(speeds)])
            .changed("nodes", head_pattern=[patterns.scaled(pattern) for pattern in network.nodes.head_pattern])
            .changed("pumps", price=np.abs(pumps.price), price_pattern=price_patterns, speed_pattern=speed_patterns)
            .with_options(duration=self.hours * nw.HOUR, pattern_step=step, pattern_start=0)
            .with_options(has_chlorine=network.chemistry.byproducts is None)
        )
        return dataclasses.replace(
            result,
            demands=np.array(sorted(demand_rows, key=lambda row: row[0]), nw.DEMAND_ROW).view(np.recarray),
            sources=np.array(source_rows, nw.SOURCE).view(np.recarray),
            patterns=tuple(patterns.values),
        )

    def _demand_factors_at(self, node: int) -> np.ndarray:
        return self.demand_factors * (self.local_demand_factors[node] if self.local_demand_factors.size else 1.0)


def with_physics(network: nw.Network, decay: float, roughness: float, efficiency: float) -> nw.Network:
    """The network with these factors on its decay, roughness and pump efficiency, as the simulator applies them."""
    links, pumps = network.links, network.pumps
    on_roughness = 1 / roughness if network.options.head_loss == nw.HAZEN_WILLIAMS else roughness
    network = network.changed(
        "links",
        bulk_decay=links.bulk_decay * decay,
        wall_decay=links.wall_decay * decay,
        roughness=links.roughness * np.where(links.kind == nw.PIPE, on_roughness, 1.0),
    ).changed("tanks", decay=network.tanks.decay * decay)
    if (byproducts := network.chemistry.byproducts) is not None:
        network = network.with_chemistry(byproducts=dataclasses.replace(byproducts, rate=byproducts.rate * decay))
    curves = [
        curve * [1, efficiency] if at in pumps.efficiency_curve else curve for at, curve in enumerate(network.curves)
    ]
    network = network.with_options(efficiency=min(network.options.efficiency * efficiency, 1.0))
    return dataclasses.replace(network, curves=tuple(curves))


class _Patterns:
    """Patterns that span the episode at one step. Each method gives the index of one."""

    def __init__(self, network: nw.Network, hours: int, step: int) -> None:
        self.values: list[np.ndarray] = []
        self._network, self._seconds = network, hours * nw.HOUR
        self._times = np.arange(0, self._seconds, step)
        self._scaled: dict[tuple[int, bytes], int] = {}

    def of_episode(self, values: np.ndarray, times_pattern: int = nw.NONE) -> int:
        """Add a pattern that holds each of `values` for an equal part of the episode, times `times_pattern`."""
        count = (len(self.values) + 1) * len(self._times)
        limits.check(self._network.name, "pattern values to export", count, limits.RECORDED_VALUES)
        spread = np.asarray(values, float)[self._times * len(values) // self._seconds]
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


def without_controls_on(network: nw.Network, links: np.ndarray) -> nw.Network:
    kept = ~np.isin(network.actions.link, links)
    position, rules = np.append(0, np.cumsum(kept)), network.rules
    commanded = np.isin(np.arange(len(network.links)), links)
    network = network.changed(
        "rules", first_action=position[rules.first_action], action_end=position[rules.action_end]
    ).changed(
        "links",
        status=np.where(commanded, nw.OPEN, network.links.status),
        setting=np.where(commanded, 1.0, network.links.setting),
    )
    controls = network.controls[~np.isin(network.controls.link, links)]
    return dataclasses.replace(network, controls=controls, actions=network.actions[kept])
