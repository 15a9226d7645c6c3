"""The limits on pressures, tank levels and water quality that a plan must keep."""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.physics.hydraulics import HEAD_TOLERANCE
from qahc_env.plans.operating_limits import operating_limits
from qahc_env.scenario.key_types import AS_AT_START, EVERY
from qahc_env.scenario.scenario import Inputs, Scenario
from qahc_env.scenario.settings import ScenarioKeys
from qahc_env.task.params_and_state import Limits

MOST_NAMED = 8  # elements, in one assumption
_BELOW_START = 0.01  # m: a default reserve lies at least so far below where a tank starts, or is refilled from
_NEARLY_DRY = 0.001  # m above its floor


def limits_of(scenario: Scenario) -> tuple[Limits, list[str]]:
    """The limits, and what was assumed for them."""
    network, settings = scenario.network, scenario.settings
    pressure, of_pressure = _pressures(network, scenario.required_pressure, scenario.inputs, settings)
    reserve, of_reserve = _reserves(network, scenario.safe_levels, [*scenario.pump_links, *network.valves], settings)
    final_level, of_final_level = _final_levels(network, scenario.inputs, settings)
    limits = Limits(
        pressure=pressure,
        reserve=reserve,
        ceiling=np.full(len(reserve), np.inf),
        final_level=final_level,
        **operating_limits(scenario),
        **_quality(scenario),
        repeats=bool(scenario.switching.cycle),
        is_used=True,
    )
    return limits, [*of_pressure, *of_reserve, *of_final_level, *_of_the_margin(scenario)]


def dry_levels(network: nw.Network) -> np.ndarray:
    """The level at which each tank counts as dry. One that starts so has none."""
    levels = network.tanks.min_level + _NEARLY_DRY
    return np.where(network.tanks.level > levels, levels, -np.inf)


def full_levels(network: nw.Network) -> np.ndarray:
    return network.tanks.max_level - HEAD_TOLERANCE


def _of_the_margin(scenario: Scenario) -> list[str]:
    network, margin = scenario.network, scenario.settings.plan.demand_margin
    assumed = f"With {100 * margin:g} % more or less demand, pressures hold and no tank runs dry (plan.demand_margin)"
    if empty := [name for name, dry in zip(network.tank_ids, dry_levels(network), strict=True) if np.isinf(dry)]:
        assumed += f", but for those that start empty: {listed(empty, MOST_NAMED)}"
    return [f"{assumed}."] if margin else []


def _quality(scenario: Scenario) -> dict[str, Any]:
    document, settings = scenario.inputs.document, scenario.settings
    lowest, highest = settings.chlorine.band if document.stated(["chlorine.band"]) else (-np.inf, np.inf)
    thm = settings.byproducts.limit if document.stated(["byproducts.limit"]) else np.inf
    if np.isfinite(thm) and not scenario.has_byproducts:
        cause = "THM is not computed, so it cannot be limited. Give byproducts.source_organic_matter"
        raise document.error("byproducts.limit", cause)
    return {"lowest_chlorine": lowest, "highest_chlorine": highest, "age": settings.age.limit or np.inf, "thm": thm}


def consumers_of(network: nw.Network) -> np.ndarray:
    """By node, whether it is a consumer."""
    return np.isin(np.arange(len(network.nodes)), network.consumers)


def _pressures(
    network: nw.Network, required: np.ndarray, inputs: Inputs, settings: ScenarioKeys
) -> tuple[np.ndarray, list[str]]:
    given, is_consumer = dict(settings.pressure.minimum or {}), consumers_of(network)
    for_all, junctions = given.pop(EVERY, None), network.node_ids[: network.junction_count]
    limits = np.where(is_consumer, required if for_all is None else for_all, -np.inf)
    at_junctions = limits[: len(junctions)]
    at_junctions[:] = inputs.document.by_id("pressure.minimum", given, junctions, "junction", at_junctions)
    is_assumed = is_consumer & (for_all is None) & ~np.isin(network.node_ids, list(given))
    if not is_assumed.any():
        return limits, []
    usual = required.max()
    assumed = f"{'Every other' if given else 'Every'} consumer keeps {usual:g} m (pressure.minimum)"
    if len(low := np.flatnonzero(is_assumed & (required < usual))):
        lowest_first = low[np.argsort(required[low])]
        named = listed([f"{network.node_ids[node]} {required[node]:.2f} m" for node in lowest_first], MOST_NAMED)
        assumed += f", but those that the file's own controls leave below it may go 1 m lower than there: {named}"
    return limits, [f"{assumed}."]


def _reserves(
    network: nw.Network, safe_levels: np.ndarray, planned: list[int], settings: ScenarioKeys
) -> tuple[np.ndarray, list[str]]:
    """By default, a tank may go as low as it starts, and as low as a control that is left in force lets it."""
    tanks, given = network.tanks, settings.tanks.safe_level
    controls = network.controls[(network.controls.kind == nw.BELOW) & ~np.isin(network.controls.link, planned)]
    refilled_at = [controls.threshold[controls.node == node].min(initial=np.inf) for node in tanks.node]
    usual_low = np.minimum(tanks.level, refilled_at - network.nodes.elevation[tanks.node]) - _BELOW_START
    is_assumed = (EVERY not in given) & ~np.isin(network.tank_ids, list(given))
    reserves = np.where(is_assumed, np.clip(usual_low, tanks.min_level, safe_levels), safe_levels)
    if not is_assumed.any():
        return reserves, []
    assumed = f"{'Every other' if given else 'Every'} tank keeps a tenth of its range in reserve (tanks.safe_level)"
    if lowered := [f"{network.tank_ids[at]} {reserves[at]:.2f} m" for at in np.flatnonzero(reserves < safe_levels)]:
        assumed += f", but less where it starts lower or the file refills it from lower: {listed(lowered, MOST_NAMED)}"
    return reserves, [f"{assumed}."]


def _final_levels(network: nw.Network, inputs: Inputs, settings: ScenarioKeys) -> tuple[np.ndarray, list[str]]:
    tanks, given = network.tanks, settings.tanks.final_level or {}
    numbers = {name: np.nan if level == AS_AT_START else level for name, level in given.items()}
    levels = inputs.document.by_id("tanks.final_level", numbers, network.tank_ids, "tank", tanks.level)
    if (is_above := levels > tanks.max_level + 1e-6).any():
        at = int(is_above.argmax())
        cause = f"{levels[at]:g} m is above the top of tank {network.tank_ids[at]}, {tanks.max_level[at]:g} m"
        raise inputs.document.error("tanks.final_level", cause)
    is_stated = EVERY in given or len(given) == len(tanks)
    assumed = f"{'Every other' if given else 'Every'} tank ends no lower than it began (tanks.final_level)."
    return np.where(np.isnan(levels), tanks.level, levels), [] if is_stated else [assumed]
