"""The quality of all the water in a network at one moment, by id, so that it fits any grid of cells."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.transport.grid import Substance
from qahc_env.physics.transport.plug_flow.build import plug_cell_counts, stored_counts
from qahc_env.scenario.key_types import EVERY
from qahc_env.scenario.scenario import Scenario
from qahc_env.scenario.timeline import before_the_start

SUBSTANCES = ("chlorine", "organic_matter", "thm", "age")
SETTLING_DAYS = 28
_SETTLING_STEP, _SETTLING_CELLS = 60.0, 96  # s, and the most in a pipe
_SETTLING_HYDRAULIC_STEP = 300
_DECIMALS = 5
_Amount = Annotated[float, Field(ge=0, le=limits.AMOUNT)]


class SavedPart(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Cells(SavedPart):
    """A pipe's cells from its first node on, or the zones or layers of a tank, as `Substance` has them."""

    values: Annotated[list[_Amount], Field(min_length=1)]
    fill: _Amount


class Content(SavedPart):
    """One substance. An element that is left out starts as the scenario has it."""

    nodes: dict[str, _Amount]
    pipes: dict[str, Cells]
    tanks: dict[str, Cells]


Water = dict[str, Content]  # by substance


def water_of(network: nw.Network, cells: np.ndarray, state: SimulatorState) -> Water:
    substances = {name: getattr(state, name) for name in SUBSTANCES}
    return {name: _content(network, cells, each) for name, each in substances.items() if len(each.node)}


def _content(network: nw.Network, cells: np.ndarray, substance: Substance) -> Content:
    def by_id(ids: list[str], values: np.ndarray, counts: np.ndarray, fills: np.ndarray) -> dict[str, Cells]:
        parts = np.split(_rounded(values), counts.cumsum())[:-1]
        rows = zip(ids, parts, fills.clip(min=0).tolist(), strict=True)
        return {name: Cells(values=part.tolist(), fill=fill) for name, part, fill in rows if len(part)}

    of_pipes, of_tanks = np.split(substance.fill, [len(cells)])
    return Content(
        nodes=dict(zip(network.node_ids, _rounded(substance.node).tolist(), strict=True)),
        pipes=by_id(list(network.link_ids), substance.cell, cells, of_pipes),
        tanks=by_id(network.tank_ids, substance.stored, stored_counts(network), of_tanks),
    )


def _rounded(values: np.ndarray) -> np.ndarray:
    return values.clip(min=0).round(_DECIMALS)


def pour(water: Water, network: nw.Network, cells: np.ndarray, state: SimulatorState) -> None:
    """Put this water into the state. Reservoirs keep their own."""
    for name, content in water.items():
        if len((substance := getattr(state, name)).node):
            for node in np.flatnonzero(network.nodes.kind != nw.RESERVOIR):
                substance.node[node] = content.nodes.get(network.node_ids[node], substance.node[node])
            _pour_into_pipes(content, network, cells, substance)
            _pour_into_tanks(content, network, substance)


def _pour_into_pipes(content: Content, network: nw.Network, cells: np.ndarray, substance: Substance) -> None:
    for link, own in enumerate(np.split(substance.cell, cells.cumsum())[:-1]):
        if (given := content.pipes.get(network.link_ids[link])) is None:
            continue
        if len(given.values) == len(own):
            own[:], substance.fill[link] = given.values, min(given.fill, 1.0)
        else:  # each cell takes the water at its middle
            middles = np.linspace(0, len(given.values) - 1, len(own)) + 1 - given.fill
            own[:], substance.fill[link] = np.take(given.values, middles.astype(int), mode="clip"), 0.5


def _pour_into_tanks(content: Content, network: nw.Network, substance: Substance) -> None:
    for tank, own in enumerate(np.split(substance.stored, stored_counts(network).cumsum())[:-1]):
        given = content.tanks.get(network.tank_ids[tank])
        if given is not None and len(given.values) == len(own):
            own[:], substance.fill[len(network.links) + tank] = given.values, given.fill % len(own)
        else:
            own[:] = substance.node[network.tanks.node[tank]]


def unstated_nodes(scenario: Scenario) -> dict[str, np.ndarray]:
    """For each substance that is computed: by node, whether the scenario leaves its start open."""
    keys, network = scenario.settings, scenario.network

    def left_open(given: Mapping[str, object]) -> np.ndarray:
        return ~np.isin(network.node_ids, list(given)) & (EVERY not in given) & (network.nodes.kind != nw.RESERVOIR)

    is_tank = network.nodes.kind == nw.TANK
    nodes = {"chlorine": np.where(is_tank, left_open(keys.tanks.initial_chlorine), left_open(keys.chlorine.initial))}
    if scenario.has_byproducts:
        nodes["organic_matter"] = left_open(keys.byproducts.initial_organic_matter)
        nodes["thm"] = left_open(keys.byproducts.initial_thm)
    if network.chemistry.age is not None:
        nodes["age"] = left_open(keys.age.initial)
    return nodes


def settled_water(scenario: Scenario, wanted: dict[str, np.ndarray]) -> Water:
    """What weeks of the file's own operation leave at the `wanted` nodes, and in the pipes that end at them."""
    network, seconds = before_the_start(scenario, SETTLING_DAYS)
    network = network.with_options(hydraulic_step=max(network.options.hydraulic_step, _SETTLING_HYDRAULIC_STEP))
    cells = plug_cell_counts(network, scenario.peak_flow, _SETTLING_STEP, _SETTLING_CELLS)
    run = NetworkRun(network, cells, boosters=scenario.boosters, quality_step=_SETTLING_STEP, plug_flow=True)
    run.state.doses[:] = scenario.settings.chlorine.setpoint
    state = next(each for each in run.steps(seconds // nw.HOUR + 1) if each.hydraulics.time >= seconds)
    water = water_of(network, cells, state)
    return {name: _only_at(water[name], network, nodes) for name, nodes in wanted.items()}


def _only_at(content: Content, network: nw.Network, is_wanted: np.ndarray) -> Content:
    """As in EPANET, a pipe starts with the water of its second node. One that ends in a reservoir goes by its first."""
    links = network.links
    deciding = np.where(network.nodes.kind[links.end] == nw.RESERVOIR, links.start, links.end)
    nodes, pipes = set(np.array(network.node_ids)[is_wanted]), set(np.array(network.link_ids)[is_wanted[deciding]])
    return Content(
        nodes={name: value for name, value in content.nodes.items() if name in nodes},
        pipes={name: cells for name, cells in content.pipes.items() if name in pipes},
        tanks={name: cells for name, cells in content.tanks.items() if name in nodes},
    )
