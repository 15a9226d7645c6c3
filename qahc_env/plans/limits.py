"""The limits on pressures, tank levels and water quality that a plan must keep."""

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import listed
from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.key_types import AS_AT_START, EVERY
from qahc_env.scenario.scenario import Inputs, Scenario
from qahc_env.scenario.settings import ScenarioKeys
from qahc_env.task.params_and_state import Limits

_PRESSURE_MARGIN = 0.04  # m
_RESERVE_MARGIN, _FINAL_MARGIN = 0.003, 0.004  # m
_CHLORINE_MARGIN = 0.001  # mg/L
MOST_NAMED = 8  # elements, in one assumption
_BELOW_START = 0.01  # m: a default reserve lies at least so far below where a tank starts, or is refilled from


def with_margins(limits: Limits, network: nw.Network, factor: float) -> Limits:
    """The limits tightened by what another solver may differ. Tank limits lie above the floor, up to the top."""
    tanks, tight = network.tanks, limits.copy()
    tight.pressure += factor * _PRESSURE_MARGIN
    tight.reserve = np.minimum(np.maximum(limits.reserve, tanks.min_level) + factor * _RESERVE_MARGIN, tanks.max_level)
    tight.final_level = np.minimum(limits.final_level + factor * _FINAL_MARGIN, tanks.max_level)
    tight.lowest_chlorine += min(factor * _CHLORINE_MARGIN, max(limits.lowest_chlorine, 0.0))
    return tight


def limits_of(scenario: Scenario) -> tuple[Limits, list[str]]:
    """The limits, and what was assumed for them."""
    network, settings = scenario.network, scenario.settings
    pressure, of_pressure = _pressures(network, scenario.required_pressure, scenario.inputs, settings)
    reserve, of_reserve = _reserves(network, scenario.safe_levels, [*scenario.pump_links, *network.valves], settings)
    final_level, of_final_level = _final_levels(network, scenario.inputs, settings)
    has_band, has_thm = (_is_users_own(scenario.inputs, key) for key in ("chlorine.band", "byproducts.limit"))
    lowest, highest = settings.chlorine.band if has_band else (-np.inf, np.inf)
    if has_thm and not network.chemistry.byproducts:
        cause = "THM is not computed, so it cannot be limited. Give byproducts.source_organic_matter"
        raise scenario.inputs.document.error("byproducts.limit", cause)
    thm = settings.byproducts.limit if has_thm else np.inf
    of_quality = [] if has_band else ["Chlorine is shown, but is no limit without chlorine.band."]
    if network.chemistry.byproducts and not has_thm:
        of_quality.append("THM is shown, but is no limit without byproducts.limit.")
    quality = {"lowest_chlorine": lowest, "highest_chlorine": highest, "age": settings.age.limit or np.inf, "thm": thm}
    limits = Limits(pressure=pressure, reserve=reserve, final_level=final_level, **quality, may_fill=True, is_used=True)
    limits.repeats = bool(scenario.switching.cycle)
    return limits, [*of_pressure, *of_reserve, *of_final_level, *of_quality]


def consumers_of(network: nw.Network) -> np.ndarray:
    """By node, whether it is a consumer."""
    return np.isin(np.arange(len(network.nodes)), network.consumers)


def _is_users_own(inputs: Inputs, key: str) -> bool:
    """A built-in task states every key, so its file does not count."""
    return inputs.document.is_overridden(key) if inputs.name in BUILT_IN else bool(inputs.document.stated([key]))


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
