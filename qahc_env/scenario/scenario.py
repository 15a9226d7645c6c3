"""The scenario, with every default worked out."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qahc_env.network import HOUR, Network
from qahc_env.network.clock import PRICE_HOURS, Clock
from qahc_env.network.switching import Switching
from qahc_env.physics.linear.mpc import DOSE_SECONDS
from qahc_env.scenario.chemistry import linearised
from qahc_env.scenario.document import Document
from qahc_env.scenario.settings import DEFAULT_GROUPS, PLUG_FLOW, ScenarioKeys

if TYPE_CHECKING:
    from qahc_env.formats.series.time_series import TimeSeries


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a scenario's files hold, so that it can be built again where they are absent."""

    name: str
    document: Document
    network: Network  # as written
    paths: tuple[Path, ...]  # where all this was read from, so that no output replaces it
    prices: "TimeSeries | None" = None
    demand: "TimeSeries | None" = None
    planned: Clock | None = None  # the hours that a plan is for. A task has none


@dataclass(frozen=True, eq=False)
class Days:
    """Where a factor on the network's demand or tariff comes from: whole days of a file, or a usual day and noise."""

    usual: np.ndarray  # by hour of the clock
    train: np.ndarray  # days x 24; none without a file
    test: np.ndarray
    mean_size: float  # the long-run mean of the factor's absolute value
    is_noisy: bool


@dataclass(frozen=True, eq=False)
class OwnOperation:
    """How the network is run without a plan."""

    network: Network  # on the file's own time line, with the plan's steps, chemistry and scale of demand
    usual_demand: np.ndarray | None  # from a series: the factor by hour of the clock, on its mean day


@dataclass(frozen=True, eq=False)
class Scenario:
    """A task or a plan in full, and all that a policy may know of it. Elements are indices into `network`'s tables."""

    inputs: Inputs
    settings: ScenarioKeys
    network: Network  # as simulated: with chlorine and tariffs, and in a task pressure-driven
    own_operation: OwnOperation | None  # of a plan, whose `network` is on its own time line, with prices and demand
    clock: Clock
    pumps: np.ndarray  # the commanded ones
    min_speed: np.ndarray
    max_speed: np.ndarray
    switching: Switching
    least_flows: np.ndarray  # m3/s by pump of the network: below this a commanded one idles
    required_pressure: np.ndarray  # m by node, from which its demand counts as served
    safe_levels: np.ndarray
    start_levels: np.ndarray  # tanks x (lowest, highest)
    start_chlorine: np.ndarray  # nodes x (lowest, highest)
    boosters: np.ndarray
    sensors: np.ndarray  # of chlorine
    age_sensors: np.ndarray
    thm_sensors: np.ndarray
    pressure_sensors: np.ndarray
    flow_sensors: np.ndarray  # links
    targets: np.ndarray
    target_weights: np.ndarray
    peak_flow: np.ndarray  # by link, in ordinary operation
    cells: np.ndarray  # by link
    gramian_cells: np.ndarray
    tank_energy: np.ndarray  # kWh that pumping 1 m3 into each tank takes at full speed
    pumping_energy: float  # the same for 1 m3 of demand
    prices: Days
    demand: Days
    districts: np.ndarray  # by node, where demand varies by district; or else empty
    tariff: np.ndarray  # by hour, before the episode's factor: the mean over the pumps
    step_prices: np.ndarray  # likewise by step of a plan; in a task, empty
    demand_rates: np.ndarray  # m3/h by step, before the episode's factor
    mean_price: float  # the long-run mean absolute price of a kWh
    water_price: float  # of a kWh in stored water at the usual prices and load, in a continuing task
    water_price_ratio: float  # the same, over the mean of the prices in view
    notices: tuple[str, ...]  # what was assumed about the files

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)

    @property
    def name(self) -> str:
        return self.inputs.name

    @property
    def hours(self) -> int:
        return self.settings.hours

    @property
    def is_plan(self) -> bool:
        return self.inputs.planned is not None

    @property
    def currency(self) -> str | None:
        """That of the prices, where the scenario or their series names one."""
        return self.settings.prices.currency or (self.inputs.prices.unit if self.inputs.prices else None)

    @property
    def is_continuing(self) -> bool:
        """An episode is a slice of an operation that goes on."""
        return self.settings.continuing

    def weight(self, term: str) -> float:
        """The weight of this penalty in the score."""
        return getattr(self.settings.score, term)

    @property
    def district_count(self) -> int:
        return int(self.districts.max(initial=-1)) + 1

    @cached_property
    def district_shares(self) -> np.ndarray:
        """Each district's share of the mean demand."""
        if not self.district_count:
            return np.zeros(0)
        demands, means = self.network.demands, np.array([*map(np.mean, self.network.patterns), 1.0])
        totals = np.bincount(self.districts[demands.node], (demands["base"] * means[demands.pattern]).clip(min=0))
        return totals / (totals.sum() or 1.0)

    @property
    def dosing(self) -> str:
        return self.settings.chlorine.dosing

    @property
    def doses_per_step(self) -> int:
        return self.clock.step // DOSE_SECONDS if self.dosing == "mpc" else 1

    @property
    def transport(self) -> str:
        return self.settings.chlorine.transport

    @property
    def is_plug_flow(self) -> bool:
        return self.transport == PLUG_FLOW

    @property
    def has_byproducts(self) -> bool:
        return self.network.chemistry.byproducts is not None

    @property
    def first_order_network(self) -> Network:
        """For the linear models: the network with the rates that its chemistry comes to at the set point."""
        return linearised(self.network, self.settings.chlorine.setpoint)

    @property
    def band(self) -> tuple[float, float]:
        lowest, highest = self.settings.chlorine.band
        return lowest, highest

    @property
    def pump_links(self) -> np.ndarray:
        return self.network.pumps.link[self.pumps]

    @property
    def pump_ids(self) -> list[str]:
        return [self.network.link_ids[link] for link in self.pump_links]

    def within_range(self, speeds: np.ndarray) -> np.ndarray:
        """These speeds, with that of each running pump clipped to its range."""
        return np.where(speeds > 0, np.clip(speeds, self.min_speed, self.max_speed), 0.0)

    def node_ids(self, nodes: np.ndarray) -> list[str]:
        return [self.network.node_ids[node] for node in nodes]

    def usual(self, days: Days) -> np.ndarray:
        """The noise-free factor in each hour of an episode, and of the day after it."""
        return days.usual[(self.clock.second // HOUR + np.arange(self.hours + PRICE_HOURS)) % 24]

    @property
    def nominal_demand(self) -> np.ndarray:
        """m3 by hour, without noise."""
        return self.demand_rates.reshape(-1, self.clock.steps_per_hour).mean(axis=1) * self.usual(self.demand)

    @property
    def nominal_volume(self) -> float:
        return float(self.nominal_demand[: self.hours].sum())

    @property
    def reference_cost(self) -> float:
        """That of pumping the nominal volume or, where that is free, of dosing it to the set point."""
        chlorine = self.settings.chlorine
        per_m3 = self.pumping_energy * self.mean_price or chlorine.setpoint * chlorine.price / 1000
        return self.nominal_volume * per_m3


def usual_groups(scenario: Scenario) -> list[str]:
    """What a built-in task of this kind observes."""
    if not scenario.is_continuing:
        return list(DEFAULT_GROUPS)
    return [*DEFAULT_GROUPS, "starts", "thm"] if scenario.has_byproducts else [*DEFAULT_GROUPS, "starts"]
