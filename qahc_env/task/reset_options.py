"""The options of `reset`, which replace parts of the episode that was drawn."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env.errors import InputError, Notice, suggest
from qahc_env.network import RESERVOIR
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.physics.trace import tank_levels
from qahc_env.physics.transport.grid import Substance
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.params_and_state import TaskParams, TaskState
from qahc_env.task.physics import Physics
from qahc_env.task.step import begin

OPTIONS = ("tank_levels", "chlorine", "prices", "demand_factors", "start_from")

_LEVEL_ROUNDING = 1e-4  # m: a level that went through a float32 observation may lie this far outside its tank


class ResetOptions:
    """The options for copy `copy` of `copies`. All are checked on construction, before any state is changed."""

    def __init__(self, scenario: Scenario, options: Any, copy: int = 0, copies: int = 1) -> None:
        if not isinstance(options, Mapping):
            raise InputError(f"reset options must be a dict, not {options!r:.60}")
        for key in options:
            if key not in OPTIONS:
                raise InputError(f"reset has no option {key!r}. {suggest(str(key), OPTIONS)}")
        self._scenario, given = scenario, {key: value for key, value in options.items() if value is not None}
        self._earlier = self._state_of(given["start_from"], copy, copies) if "start_from" in given else None
        self._levels = self._checked_levels(given["tank_levels"]) if "tank_levels" in given else None
        self._chlorine = self._checked_chlorine(given["chlorine"]) if "chlorine" in given else None
        self._prices = self._checked_prices(given["prices"]) if "prices" in given else None
        self._demand = self._checked_demand(given["demand_factors"]) if "demand_factors" in given else None

    def apply(self, task: TaskParams, state: TaskState) -> None:
        """Apply the options to a state that has just been reset."""
        episode, hydraulics = state.episode, state.simulator.hydraulics
        if earlier := self._earlier:
            episode.levels = tank_levels(self._scenario.network, earlier.simulator)
            for name in _substances(self._scenario):
                getattr(state.simulator, name).node = getattr(earlier.simulator, name).node
            hydraulics.status = earlier.simulator.hydraulics.status
            hydraulics.setting = earlier.simulator.hydraulics.setting
        for target, values in ((episode.levels, self._levels), (state.chlorine.node, self._chlorine)):
            if values is not None:
                np.copyto(target, values, where=~np.isnan(values))
        if self._prices is not None:
            episode.price_factors, episode.tariff = self._prices, np.ones(1)
            hydraulics.ignores_tariffs = True
        if self._demand is not None:
            episode.demand_factors, episode.hidden.district_factors = self._demand, np.ones(1)
        begin(task, state)
        if earlier:
            kept = min(state.start_times.shape[1], earlier.start_times.shape[1])  # they may have another step
            state.start_times[:, :kept] = earlier.start_times[:, :kept] - earlier.simulator.hydraulics.time
            for name in _substances(self._scenario):
                self._carry_over(task, name, getattr(state.simulator, name), getattr(earlier.simulator, name))

    def _carry_over(self, task: TaskParams, name: str, substance: Substance, earlier: Substance) -> None:
        """Restore the earlier water in pipes and tanks, except where an option has set what `begin` fills them from."""
        network, simulator = self._scenario.network, task.simulator
        is_kept = np.ones(len(network.nodes), bool)
        if name == "chlorine" and self._chlorine is not None:
            is_kept = np.isnan(self._chlorine)
        cells = (simulator.age.grid if name == "age" else simulator.grid).links.cells
        np.copyto(substance.cell, earlier.cell, where=is_kept[network.links.end].repeat(cells))
        if self._levels is not None:  # the layers of a tank do not fit another level
            is_kept[network.tanks.node] &= np.isnan(self._levels)
        tanks = (simulator.age if name == "age" else simulator.chlorine).tanks
        np.copyto(substance.stored, earlier.stored, where=is_kept[tanks["node"]].repeat(tanks["stored"]))
        substance.fill = earlier.fill

    def _state_of(self, physics: Any, copy: int, copies: int) -> TaskState:
        if not isinstance(physics, Physics):
            raise _error("start_from", f"it takes what physics() returns, not {physics!r:.60}")
        theirs, state = physics._scenario, physics._state
        self._check_same_water(theirs)
        shown = {name: getattr(physics, name) for name in ("levels", *_substances(theirs))}
        if np.ndim(physics.hour):
            if len(physics.hour) != copies:
                raise _error("start_from", f"it is of {len(physics.hour)} copies, and this environment has {copies}")
            state, shown = state.at(copy), {name: values[copy] for name, values in shown.items()}
        own = {name: getattr(state.simulator, name).node for name in _substances(theirs)}
        own["levels"] = tank_levels(theirs.network, state.simulator)
        edited = [name for name in shown if not np.array_equal(shown[name], own[name])]
        if "levels" in edited or "chlorine" in edited:
            raise _error("start_from", "its levels or chlorine have been edited. Give them as tank_levels or chlorine")
        if edited:
            raise _error("start_from", f"its {edited[0]} has been edited. A scenario's keys set that at the start")
        return state

    def _check_same_water(self, theirs: Scenario) -> None:
        ours, remedy = self._scenario, "Give tank_levels and chlorine"
        if theirs.transport != ours.transport:
            raise _error("start_from", f"its transport is {theirs.transport}, and ours is {ours.transport}. {remedy}")
        if missing := set(_substances(ours)) - set(_substances(theirs)):
            raise _error("start_from", f"it has no {min(missing)}, which this scenario computes. {remedy}")
        is_same = theirs is ours or theirs.inputs.network.digest() == ours.inputs.network.digest()
        if ours.is_plug_flow or "age" in _substances(ours):
            is_same &= theirs.network.chemistry.mixing == ours.network.chemistry.mixing
        is_same &= theirs.network.valves == ours.network.valves  # or a shut pipe would have no one to open it
        if not (is_same and np.array_equal(theirs.cells, ours.cells)):
            raise _error("start_from", f"it is of another network, chlorine grid or set of valves. {remedy}")

    def _checked_levels(self, given: Any) -> np.ndarray:
        ids, tanks = self._scenario.network.tank_ids, self._scenario.network.tanks
        levels = _by_element("tank_levels", given, ids, "tank")
        allowed = np.clip(levels, tanks.min_level, tanks.max_level)
        if (is_outside := np.abs(levels - allowed) > _LEVEL_ROUNDING).any():
            at = int(is_outside.argmax())
            span = f"{tanks.min_level[at]:g} to {tanks.max_level[at]:g} m above its bottom"
            raise _error("tank_levels", f"{levels[at]:g} is outside tank {ids[at]}, whose levels are {span}")
        return allowed

    def _checked_chlorine(self, given: Any) -> np.ndarray:
        network = self._scenario.network
        chlorine = _by_element("chlorine", given, network.node_ids, "node")
        _check_range("chlorine", chlorine, 0, limits.CONCENTRATION)
        if (chlorine >= network.chlorine_ceiling).any():
            raise _error("chlorine", f"the file's Michaelis-Menten decay holds only below {network.chlorine_ceiling:g}")
        if not hasattr(given, "items") and np.ndim(given) == 0:  # one number leaves the sources as they are
            chlorine[network.nodes.kind == RESERVOIR] = np.nan
        return chlorine

    def _checked_prices(self, given: Any) -> np.ndarray:
        """Past the last price, the last day of them repeats."""
        prices, count = self._by_hour("prices", given), self._scenario.hours + PRICE_HOURS
        _check_range("prices", prices, -limits.AMOUNT, limits.AMOUNT)
        return np.append(prices, np.resize(prices[-24:], count - len(prices)))

    def _checked_demand(self, given: Any) -> np.ndarray:
        """Past the last factor, it is held."""
        scenario, factors = self._scenario, self._by_hour("demand_factors", given)
        _check_range("demand_factors", factors, 0, limits.FACTOR)
        count = scenario.hours + 1
        return np.append(factors, factors[-1])[:count] * scenario.usual(scenario.demand)[:count]

    def _by_hour(self, option: str, given: Any) -> np.ndarray:
        hours, values = self._scenario.hours, _numbers(option, given)
        if values.ndim == 0:
            return np.full(hours, values)
        if values.ndim > 1 or len(values) < hours:
            wanted = f"one number, or one for each of the episode's {hours} hours"
            raise _error(option, f"it takes {wanted}, not shape {values.shape}")
        values = values[self._first_value(option, getattr(given, "index", None)) :]
        if len(values) > hours + PRICE_HOURS:
            unused = len(values) - hours - PRICE_HOURS
            message = f"reset option {option}: the last {unused} values lie more than a day past the episode's end"
            warnings.warn(f"{message}, and are not used", Notice, stacklevel=2)
        return values[: hours + PRICE_HOURS]

    def _first_value(self, option: str, times: Any) -> int:
        """Where the episode begins in a pandas Series: at the first value for its starting time of day."""
        times = times.to_timestamp() if hasattr(times, "to_timestamp") else times
        kind = getattr(getattr(times, "dtype", None), "kind", "")
        if kind in ("M", "m") and (times[1:] - times[:-1] != np.timedelta64(1, "h")).any():
            raise _error(option, 'its times are not an hour apart and in order. Try .resample("h").mean()')
        hour, minute = divmod(self._scenario.network.options.clock_start // 60, 60)
        if kind != "M":
            return 0
        starts = np.flatnonzero((times.hour == hour) & (times.minute == minute))
        if not len(starts) or len(times) - starts[0] < self._scenario.hours:
            needed = f"{self._scenario.hours} hours from {hour:02}:{minute:02}, when the episode starts"
            raise _error(option, f"its times do not cover {needed}. To use its values as they come, pass .to_numpy()")
        return int(starts[0])


def _substances(scenario: Scenario) -> list[str]:
    """The substances that the scenario computes, as both a state and `Physics` name them."""
    byproducts = ["organic_matter", "thm"] if scenario.has_byproducts else []
    age = [] if scenario.network.chemistry.age is None else ["age"]
    return ["chlorine", *byproducts, *age]


def _error(option: str, cause: str) -> InputError:
    return InputError(f"reset option {option}: {cause}")


def _numbers(option: str, given: Any) -> np.ndarray:
    try:
        values = np.asarray(given)
    except (TypeError, ValueError, RuntimeError):
        values = None
    if values is None or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise _error(option, f"it takes finite numbers, not {given!r:.60}")
    return values.astype(float)


def _by_element(option: str, given: Any, ids: Sequence[str], kind: str) -> np.ndarray:
    """From one number, one for each element, or a dict or Series by id. An element that is not given is NaN."""
    values = np.full(len(ids), np.nan)
    if not hasattr(given, "items"):
        numbers = _numbers(option, given)
        if numbers.shape not in ((), values.shape):
            wanted = f"one number, a dict by id, or one for each of the {len(ids)} {kind}s"
            raise _error(option, f"it takes {wanted}, not shape {numbers.shape}")
        values[:] = numbers
        return values
    position = {name: at for at, name in enumerate(ids)}
    for name, value in given.items():
        if str(name) not in position:
            raise _error(option, f"the network has no {kind} {str(name)!r}. {suggest(str(name), ids)}")
        if (number := _numbers(option, value)).ndim:
            raise _error(option, f"{kind} {name} takes one number, not {value!r:.60}")
        values[position[str(name)]] = number
    return values


def _check_range(option: str, values: np.ndarray, lowest: float, highest: float) -> None:
    outside = values[(values < lowest) | (values > highest)]
    if len(outside):
        raise _error(option, f"{outside[0]:g} is outside {lowest:g} to {highest:g}")
