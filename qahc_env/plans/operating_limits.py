"""What an operator states of flows, pumps and sources, as fields of `Limits`."""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.scenario.scenario import Scenario

# In a step, or in half of a short one. A control may open a pump's bypass, and a plan can stop it only at a step's end.
_CIRCULATING_MINUTES = 5.0


def operating_limits(scenario: Scenario) -> dict[str, Any]:
    return _flows(scenario) | _pumps(scenario) | _sources(scenario)


def _flows(scenario: Scenario) -> dict[str, Any]:
    document, keys = scenario.inputs.document, scenario.settings.flow
    ids = scenario.network.link_ids
    lowest = document.by_id("flow.minimum", keys.minimum or {}, ids, "link", np.full(len(ids), -np.inf))
    highest = document.by_id("flow.maximum", keys.maximum or {}, ids, "link", np.full(len(ids), np.inf))
    if (lowest > highest).any():
        at = int((lowest > highest).argmax())
        raise document.error("flow.minimum", f"{lowest[at]:g} is above the maximum of link {ids[at]}, {highest[at]:g}")
    return {"lowest_flow": lowest, "highest_flow": highest}


def _pumps(scenario: Scenario) -> dict[str, Any]:
    document, network = scenario.inputs.document, scenario.network
    keys = scenario.settings.pumps
    needs = np.full(len(network.pumps), nw.NONE)
    for pair in (keys.needs or {}).items():
        if unplanned := set(pair) & set(network.pump_ids) - set(scenario.pump_ids):
            cause = f"pump {min(unplanned)} is not planned. To plan it, list it in pumps.controlled"
            raise document.error("pumps.needs", cause)
        pump, needed = document.indices("pumps.needs", pair, network.pump_ids, "pump")
        if pump == needed:
            raise document.error("pumps.needs", f"pump {pair[0]} cannot need itself")
        needs[pump] = needed
    is_limited = scenario.least_flows > 0
    return {
        "running_flow": np.where(is_limited, scenario.least_flows, -np.inf),
        "circulating": np.where(is_limited, min(_CIRCULATING_MINUTES, scenario.clock.step / 60 / 2), np.inf),
        "needs": needs,
        "power": keys.max_power or np.inf,
    }


def _sources(scenario: Scenario) -> dict[str, Any]:
    document, keys = scenario.inputs.document, scenario.settings.sources
    clock = scenario.clock
    reservoirs = np.flatnonzero(scenario.network.nodes.kind == nw.RESERVOIR)
    ids = scenario.node_ids(reservoirs)
    volumes = document.by_id("sources.max_volume", keys.max_volume or {}, ids, "reservoir", np.full(len(ids), np.inf))
    prices = document.by_id("sources.price", keys.price or {}, ids, "reservoir", np.zeros(len(ids)))
    is_stated, day = np.isfinite(volumes) | (prices > 0), clock.day_of_steps()
    return {
        "sources": reservoirs[is_stated],
        "daily_volume": volumes[is_stated],
        "source_price": prices[is_stated],
        "day": day,
        "day_share": np.minimum(clock.wall_hours / 24 - day, 1.0),
    }
