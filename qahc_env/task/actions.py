"""An action: one entry in [-1, 1] for each pump, then one for each booster where the agent doses."""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Floats, Ints, Packed
from qahc_env.errors import InputError
from qahc_env.hydraulics.controls import set_speed
from qahc_env.scenario.scenario import Scenario
from qahc_env.simulator.params_and_state import SimulatorState

# The lowest fifth of the range is off, or the lower half for a pump of one speed.
# As float32, so that the action space holds the very first value that is on.
_ON_FROM = float(np.float32(-0.6))
_FIXED_ON_FROM = 0.0
_ROUNDING = 1e-6


class Actuators(Packed):
    links: Ints
    on_from: Floats
    min_speed: Floats
    max_speed: Floats
    doses: int  # how many entries follow those of the pumps
    max_dose: float


def build_actuators(scenario: Scenario) -> Actuators:
    return Actuators(
        links=scenario.pump_links,
        on_from=_on_from(scenario),
        min_speed=scenario.min_speed,
        max_speed=scenario.max_speed,
        doses=len(_dosed_ids(scenario)),
        max_dose=scenario.settings.chlorine.max_dose,
    )


def action_names(scenario: Scenario) -> list[str]:
    return [f"speed:{pump}" for pump in scenario.pump_ids] + [f"dose:{node}" for node in _dosed_ids(scenario)]


def action_for(scenario: Scenario, speeds: Any, doses: Any = None) -> np.ndarray:
    """The action for relative speeds (0 is off) and doses (mg/L added). Leading axes give many actions at once."""
    low, high, on_from = scenario.min_speed, scenario.max_speed, _on_from(scenario)
    speeds = _amounts("speeds", speeds, "pump", scenario.pump_ids, low, high)
    share = np.divide(speeds - low, high - low, out=np.ones_like(speeds), where=high > low)
    pumps = np.where(speeds > 0, on_from + (1 - on_from) * np.clip(share, 0, 1), -1.0)
    boosters, most = _dosed_ids(scenario), scenario.settings.chlorine.max_dose
    if not boosters:
        if doses is not None and np.size(doses):
            raise InputError(f"doses go with dosing='agent' and with no other, and here dosing is {scenario.dosing!r}")
        return pumps.astype(np.float32)
    dosed = 2 * np.minimum(_amounts("doses", doses, "booster", boosters, 0.0, most) / most, 1) - 1
    return np.concatenate([pumps, np.broadcast_to(dosed, (*pumps.shape[:-1], len(boosters)))], -1).astype(np.float32)


def checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Kernels clip an action to the box, and refuse one that is not finite."""
    try:
        array = np.asarray(actions)
    except (TypeError, ValueError, RuntimeError):
        array = None
    if array is None or array.dtype.kind not in "fiub":
        raise InputError(f"an action must be numbers of shape {shape}, not {actions!r:.80}")
    if array.shape != shape:
        raise InputError(f"an action must have shape {shape}, not {array.shape}")
    return array


def not_finite(actions: np.ndarray) -> InputError:
    at = tuple(np.argwhere(~np.isfinite(actions))[0].tolist())
    return InputError(f"an action must be finite, but its entry {list(at)} is {actions[at]}")


@kernel
def apply_action(actuators: Actuators, action: np.ndarray, simulator: SimulatorState) -> None:
    for pump, link in enumerate(actuators.links):
        if simulator.hydraulics.commanded[link]:
            on_from, low = actuators.on_from[pump], actuators.min_speed[pump]
            share = (min(action[pump], 1.0) - on_from) / (1 - on_from)
            set_speed(
                simulator.hydraulics, link, low + share * (actuators.max_speed[pump] - low) if share >= 0 else 0.0
            )
    for booster in range(actuators.doses):
        share = (min(max(action[len(actuators.links) + booster], -1.0), 1.0) + 1) / 2
        simulator.doses[0, booster] = share * actuators.max_dose


def _on_from(scenario: Scenario) -> np.ndarray:
    return np.where(scenario.max_speed > scenario.min_speed, _ON_FROM, _FIXED_ON_FROM)


def _dosed_ids(scenario: Scenario) -> list[str]:
    return scenario.node_ids(scenario.boosters) if scenario.dosing == "agent" else []


def _amounts(what: str, given: Any, kind: str, ids: list[str], low: Any, high: Any) -> np.ndarray:
    """Each is 0, or within its range."""
    if given is None:
        raise InputError(f"{what} must be given, with one entry for each {kind} ({', '.join(ids)})")
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {given!r:.80}") from None
    if values.shape[-1] != len(ids):
        raise InputError(f"{what} must have one entry for each {kind} ({', '.join(ids)}), not {values.shape[-1]}")
    allowed = (values == 0) | ((values >= low - _ROUNDING) & (values <= high + _ROUNDING))
    for *index, at in np.argwhere(~allowed)[:1]:
        lowest, highest = (np.broadcast_to(bound, len(ids))[at] for bound in (low, high))
        span = f"{'0 or ' if lowest else ''}{lowest:g} to {highest:g}"
        raise InputError(f"{what}: {values[*index, at]:g} is out of range for {kind} {ids[at]}, which takes {span}")
    return values
