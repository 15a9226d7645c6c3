"""The water that an operation leaves in the network once it has gone on for long."""

import dataclasses

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.run import NetworkRun
from qahc_env.scenario.key_types import EVERY
from qahc_env.scenario.reuse import for_trial, reused
from qahc_env.scenario.settings import PLUG_FLOW, ScenarioKeys
from qahc_env.scenario.survey import from_the_start

_DECIMALS = 2  # so that the last bits of a solver do not change a fingerprint


def warmed_up(
    network: nw.Network, settings: ScenarioKeys, cells: np.ndarray, boosters: np.ndarray, usual_demand: np.ndarray
) -> nw.Network:
    """Each junction and tank starts with its mean over the second half of a run under the file's own controls."""
    keys = settings.chlorine
    if not keys.warm_up:
        return network
    trial, is_plug_flow = for_trial(network, keys.warm_up), keys.transport == PLUG_FLOW
    means = _means(trial, cells, boosters, usual_demand, keys.warm_up, keys.step, keys.setpoint, is_plug_flow)

    def mean(name: str, as_given: np.ndarray, by_id: dict[str, float] | None = None) -> np.ndarray:
        """Sources, and what the scenario states, stay as they are."""
        is_stated = [bool({node, EVERY} & set(by_id or ())) for node in network.node_ids]
        is_kept = is_stated | (network.nodes.kind == nw.RESERVOIR)
        return np.where(is_kept, as_given, means[name])

    if (age := network.chemistry.age) is not None:
        network = network.with_chemistry(age=mean("age", age, settings.age.initial))
    if (byproducts := network.chemistry.byproducts) is not None:
        matter = mean("organic_matter", byproducts.organic_matter, settings.byproducts.initial_organic_matter)
        thm = mean("thm", byproducts.thm, settings.byproducts.initial_thm)
        network = network.with_chemistry(byproducts=dataclasses.replace(byproducts, organic_matter=matter, thm=thm))
    return network.changed("nodes", chlorine=mean("chlorine", network.nodes.chlorine))


@reused
def _means(
    network: nw.Network,
    cells: np.ndarray,
    boosters: np.ndarray,
    usual_demand: np.ndarray,
    hours: int,
    quality_step: int,
    setpoint: float,
    is_plug_flow: bool,
) -> dict[str, np.ndarray]:
    """By substance and node."""
    run = NetworkRun(network, cells, boosters=boosters, quality_step=quality_step, plug_flow=is_plug_flow)
    state = next(steps := run.steps(hours))
    state.doses[:] = setpoint
    substances = {name: getattr(state, name).node for name in ("chlorine", "organic_matter", "thm", "age")}
    sums, first = {name: np.zeros_like(nodes) for name, nodes in substances.items()}, hours // 2
    factors = from_the_start(network, usual_demand)
    for hour in range(hours):
        state.hydraulics.demand_factor = factors[hour % 24]
        next(steps)
        if hour >= first:
            sums = {name: sums[name] + nodes for name, nodes in substances.items()}
    return {name: (total / (hours - first)).round(_DECIMALS) for name, total in sums.items()}
