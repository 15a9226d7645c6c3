"""The table of a scenario's commands: what each entry of the action works, and how it comes to a value."""

from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.errors import InputError, suggest
from qahc_env.network.operation import Course
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.actuators import ACTUATORS, ALWAYS_ON
from qahc_env.task.params_and_state import COMMAND

_ROUNDING = 1e-6


class CommandTable:
    """By entry of the action: `names`, `kinds` and `commands`, which `entries` has as columns.

    A *value* is in its element's own unit, such as a relative speed. Arrays of values or actions may have leading axes.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._rows = [(kind, command) for kind in ACTUATORS for command in kind.facts.commands(scenario)]
        self.commands = [command for _, command in self._rows]
        self.names = [f"{kind.name}:{command.id}" for kind, command in self._rows]
        self.kinds = np.array([kind.name for kind, _ in self._rows], str)
        rows = [(kind.number, *command[1:]) for kind, command in self._rows]
        self.entries = nw.rows_table(rows, COMMAND)
        self.links = np.array([command.link for command in self.commands if command.link != nw.NONE], int)
        self.is_switched = self.entries["on_from"] != ALWAYS_ON
        self.is_variable = self.entries["highest"] > self.entries["lowest"]
        self.is_optional = np.array([bool(kind.facts.keys) for kind, _ in self._rows], bool)
        self.optional_keys = {key for kind, _ in self._rows for key in kind.facts.keys}

    def __reduce__(self) -> tuple[Any, ...]:
        return CommandTable, (self._scenario,)  # its actuators cannot be pickled

    def action_for(self, speeds: Any, doses: Any = None, valves: Any = None, **others: Any) -> np.ndarray:
        """The action for the values of each kind, which are checked."""
        given = {"speeds": speeds, "doses": doses, "valves": valves, **others}
        if "dose" not in self.kinds and doses is not None and np.size(doses):
            dosing = self._scenario.dosing
            raise InputError(f"doses go with dosing='agent' and with no other, and here dosing is {dosing!r}")
        parts = [self._checked(kind.name, kind.facts.noun, given.pop(f"{kind.name}s", None)) for kind in ACTUATORS]
        if given:
            raise InputError(f"action_for has no argument {min(given)!r}. {suggest(min(given), ['doses', 'valves'])}")
        try:
            leading = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
        except ValueError:
            shapes = " and ".join(str(part.shape) for part in parts if part.shape[-1])
            raise InputError(f"speeds, doses and valves must have the same leading axes, not shapes {shapes}") from None
        return self.nearest_action(np.concatenate([np.broadcast_to(x, (*leading, x.shape[-1])) for x in parts], -1))

    def nearest_action(self, values: np.ndarray) -> np.ndarray:
        on_from, low, high = (self.entries[name] for name in ("on_from", "lowest", "highest"))
        share = np.divide(values - low, high - low, out=np.ones(np.shape(values)), where=high > low)
        return np.where(values > 0, on_from + (1 - on_from) * np.clip(share, 0, 1), -1.0).astype(np.float32)

    def with_usual(self, actions: np.ndarray) -> np.ndarray:
        """These actions, with each optional command as the file starts it."""
        return np.where(self.is_optional, self.nearest_action(self.entries.usual), actions)

    def read(self, state: SimulatorState) -> np.ndarray:
        """The values in force, whether an action or the file's controls set them."""
        return np.array([kind.facts.read(self._scenario, state, command) for kind, command in self._rows])

    def is_commanded(self, state: SimulatorState) -> np.ndarray:
        """By entry: false where it has been handed back to the file's controls."""
        return (self.entries.link == nw.NONE) | (state.hydraulics.commanded[self.entries.link] > 0)

    def courses(self, values: np.ndarray, among: np.ndarray) -> list[Course]:
        """What an export says of the entries `among`. `values` has a row for each step."""
        rows = zip(self._rows, values.T, among, strict=True)
        return [kind.facts.export(self._scenario, command, own) for (kind, command), own, is_in in rows if is_in]

    def by_id(self, values: np.ndarray) -> dict[str, dict[str, list[float]]]:
        """The columns of `values`, by kind and id."""
        columns: dict[str, dict[str, list[float]]] = {"speed": {}}
        for (kind, command), own in zip(self._rows, values.T.tolist(), strict=True):
            columns.setdefault(kind.name, {})[command.id] = own
        return columns

    def _checked(self, kind: str, noun: str, given: Any) -> np.ndarray:
        commands = [command for own, command in self._rows if own.name == kind]
        each = f"one entry for each {noun} ({', '.join(command.id for command in commands) or 'there is none'})"
        if given is None:
            if np.isnan(usual := np.array([command.usual for command in commands])).any():
                raise InputError(f"{kind}s must be given, with {each}")
            return usual
        try:
            values = np.atleast_1d(np.asarray(given, float))
        except (TypeError, ValueError):
            raise InputError(f"{kind}s must be numbers, not {given!r:.80}") from None
        if values.shape[-1] != len(commands):
            raise InputError(f"{kind}s must have {each}, not {values.shape[-1]}")
        on_from, low, high = np.reshape([(own.on_from, own.lowest, own.highest) for own in commands], (-1, 3)).T
        may_be_off = on_from != ALWAYS_ON
        is_allowed = ((values == 0) & may_be_off) | ((values >= low - _ROUNDING) & (values <= high + _ROUNDING))
        if not is_allowed.all():
            *index, at = np.argwhere(~is_allowed)[0]
            span = f"{low[at]:g}" if low[at] == high[at] else f"{low[at]:g} to {high[at]:g}"
            span = f"0 or {span}" if may_be_off[at] else span
            cause = f"{values[*index, at]:g} is out of range for {noun} {commands[at].id}, which takes {span}"
            raise InputError(f"{kind}s: {cause}")
        return values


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
