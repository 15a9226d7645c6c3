"""The action: one entry in [-1, 1] for each pump, then one for each booster where the agent doses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qahc_env.errors import InputError
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.params_and_state import ACTION_ENTRY
from qahc_env.task.table import KernelTable

# The lowest fifth of the range is off, or the lower half for a pump of one speed.
# As float32, so that the action space holds the very first value that is on.
_ON_FROM = float(np.float32(-0.6))
_FIXED_ON_FROM = 0.0
_ROUNDING = 1e-6


class Entry(NamedTuple):
    """An action below `on_from` gives 0. From there up to 1, it maps linearly from `lowest` to `highest`."""

    id: str
    element: int  # what the actuator's kernel is handed
    on_from: float
    lowest: float
    highest: float


class Actuator(NamedTuple):
    """Its kernel is `(simulator state, element, value)`, and sets the value for the coming hour."""

    kind: str  # of the elements, for messages
    entries: Callable[[Scenario], list[Entry]]


ACTUATORS = KernelTable[Actuator]()


def _pumps(scenario: Scenario) -> list[Entry]:
    pumps = zip(scenario.pump_ids, scenario.pump_links, scenario.min_speed, scenario.max_speed, strict=True)
    return [Entry(name, link, _ON_FROM if high > low else _FIXED_ON_FROM, low, high) for name, link, low, high in pumps]


@ACTUATORS.add(Actuator("pump", _pumps))
def speed(state: SimulatorState, link: int, value: float) -> None:
    if state.hydraulics.commanded[link]:
        set_speed(state.hydraulics, link, value)


def _boosters(scenario: Scenario) -> list[Entry]:
    ids = scenario.node_ids(scenario.boosters) if scenario.dosing == "agent" else []
    return [Entry(name, booster, -1.0, 0.0, scenario.settings.chlorine.max_dose) for booster, name in enumerate(ids)]


@ACTUATORS.add(Actuator("booster", _boosters))
def dose(state: SimulatorState, booster: int, value: float) -> None:
    state.doses[0, booster] = value


class ActionTable:
    """The entries of one scenario's action: their `names`, and their `entries` with the columns of `Entry`."""

    def __init__(self, scenario: Scenario) -> None:
        found = [(row, entry) for row in ACTUATORS for entry in row.facts.entries(scenario)]
        self.names = [f"{row.name}:{entry.id}" for row, entry in found]
        self.entries: Any = np.array([(row.number, *entry[1:]) for row, entry in found], ACTION_ENTRY).view(np.recarray)
        self._dosing = scenario.dosing
        self._own = {row.name: [entry for owner, entry in found if owner is row] for row in ACTUATORS}

    def action_for(self, speeds: Any, doses: Any = None) -> np.ndarray:
        """The action for relative speeds (0 is off) and doses (mg/L added). Leading axes give many actions at once."""
        if not self._own["dose"] and doses is not None and np.size(doses):
            raise InputError(f"doses go with dosing='agent' and with no other, and here dosing is {self._dosing!r}")
        given = {"speed": speeds, "dose": doses}
        parts = [
            _encoded(row.name, row.facts.kind, self._own[row.name], given.get(row.name))
            for row in ACTUATORS
            if self._own[row.name] or given.get(row.name) is not None
        ]
        try:
            leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            shapes = " and ".join(str(part.shape) for part in parts)
            raise InputError(f"speeds and doses must have the same leading axes, not shapes {shapes}") from None
        parts = [np.broadcast_to(part, (*leading, part.shape[-1])) for part in parts]
        return np.concatenate(parts, axis=-1).astype(np.float32)


def _encoded(actuator: str, kind: str, entries: list[Entry], given: Any) -> np.ndarray:
    """One actuator's part of the action, for physical values that are 0 or within their entry's range."""
    what, ids = f"{actuator}s", ", ".join(entry.id for entry in entries)
    if given is None:
        raise InputError(f"{what} must be given, with one entry for each {kind} ({ids})")
    try:
        values = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {given!r:.80}") from None
    if values.shape[-1] != len(entries):
        raise InputError(f"{what} must have one entry for each {kind} ({ids}), not {values.shape[-1]}")
    on_from, low, high = np.reshape([(entry.on_from, entry.lowest, entry.highest) for entry in entries], (-1, 3)).T
    allowed = (values == 0) | ((values >= low - _ROUNDING) & (values <= high + _ROUNDING))
    if not allowed.all():
        *index, at = np.argwhere(~allowed)[0]
        span = f"{'0 or ' if low[at] else ''}{low[at]:g} to {high[at]:g}"
        raise InputError(
            f"{what}: {values[*index, at]:g} is out of range for {kind} {entries[at].id}, which takes {span}"
        )
    share = np.divide(values - low, high - low, out=np.ones_like(values), where=high > low)
    return np.where(values > 0, on_from + (1 - on_from) * np.clip(share, 0, 1), -1.0)


def checked_actions(actions: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Check only the type and the shape: kernels clip an action to the box, and refuse one that is not finite."""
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
