"""The kinds of element that an action works. Each is declared once: what it takes, does, shows and exports."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.network.operation import Course, SourcePattern, SpeedPattern, TimedControls
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.scenario.elements import valve_ranges
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.table import KernelTable

ALWAYS_ON = -1.0
# The lowest fifth of the range is off, or the lower half for an element that is either on or off.
# As float32, so that the action space holds the very first value that is on.
_VARIABLE_ON_FROM, _SWITCH_ON_FROM = float(np.float32(-0.6)), 0.0
_PLANNED_PER_UNIT = 100  # the speeds and set points that an operator can set


class Command(NamedTuple):
    """An entry of the action. Below `on_from` its value is 0, and from there up to 1 it goes from lowest to highest."""

    id: str
    element: int
    on_from: float
    lowest: float
    highest: float
    link: int = nw.NONE  # that it takes from the file's controls
    usual: float = math.nan  # its value as the file starts, if an action may leave it out
    grain: int = 0  # values are rounded to one part in this many, unless it is 0
    constant: float = math.nan  # for its actuator: the setting of an open valve that has no range


class Actuator(NamedTuple):
    """Its kernel is `(simulator state, command, value)`, and sets the value for the coming step."""

    noun: str  # of the elements, for messages
    commands: Callable[[Scenario], list[Command]]
    read: Callable[[Scenario, SimulatorState, Command], float]  # the value in force, whoever set it
    export: Callable[[Scenario, Command, np.ndarray], Course]  # of its value in each step
    keys: tuple[str, ...] = ()  # that ask for it, if most baselines are to leave it to the file


ACTUATORS = KernelTable[Actuator]()


def _pumps(scenario: Scenario) -> list[Command]:
    grain = _PLANNED_PER_UNIT if scenario.is_plan else 0
    pumps = zip(scenario.pump_ids, scenario.pump_links, scenario.min_speed, scenario.max_speed, strict=True)
    return [
        Command(name, link, _VARIABLE_ON_FROM if high > low else _SWITCH_ON_FROM, low, high, link, grain=grain)
        for name, link, low, high in pumps
    ]


def _running_speed(scenario: Scenario, state: SimulatorState, pump: Command) -> float:
    return 0.0 if pump.link == state.hydraulics.failed_link else state.hydraulics.setting[pump.link]


@ACTUATORS.add(Actuator("pump", _pumps, _running_speed, lambda _, pump, speeds: SpeedPattern(pump.link, speeds)))
def speed(state: SimulatorState, pump: Any, value: float) -> None:
    set_speed(state.hydraulics, pump.link, value)


def _boosters(scenario: Scenario) -> list[Command]:
    ids = scenario.node_ids(scenario.boosters) if scenario.dosing == "agent" else []
    return [Command(name, at, ALWAYS_ON, 0.0, scenario.settings.chlorine.max_dose) for at, name in enumerate(ids)]


def _added(scenario: Scenario, booster: Command, doses: np.ndarray) -> Course:
    return SourcePattern(scenario.boosters[booster.element], nw.FLOWPACED, doses)


def _dose_in_force(scenario: Scenario, state: SimulatorState, booster: Command) -> float:
    return state.doses[0, booster.element]


@ACTUATORS.add(Actuator("booster", _boosters, _dose_in_force, _added))
def dose(state: SimulatorState, booster: Any, value: float) -> None:
    state.doses[0, booster.element] = value


def _setpoints(scenario: Scenario) -> list[Command]:
    """A plan's boosters. They have a range, up to the top of the band, only where the band is one of its limits."""
    chlorine, ids = scenario.settings.chlorine, scenario.node_ids(scenario.boosters) if scenario.is_plan else []
    has_band = "band" in chlorine.model_fields_set
    low, high = (0.0, chlorine.band[1]) if has_band else (chlorine.setpoint, chlorine.setpoint)
    grain = _PLANNED_PER_UNIT if has_band else 0
    return [Command(name, at, ALWAYS_ON, low, high, grain=grain) for at, name in enumerate(ids)]


def _topped_up(scenario: Scenario, booster: Command, setpoints: np.ndarray) -> Course:
    return SourcePattern(scenario.boosters[booster.element], nw.SETPOINT, setpoints)


@ACTUATORS.add(Actuator("booster", _setpoints, _dose_in_force, _topped_up))
def setpoint(state: SimulatorState, booster: Any, value: float) -> None:
    state.doses[0, booster.element] = value


def _valves(scenario: Scenario) -> list[Command]:
    network, commands = scenario.network, []
    ranges = valve_ranges(network, scenario.inputs.document, scenario.settings)
    for link, (low, high) in zip(network.valves, ranges.tolist(), strict=True):
        name, first = network.link_ids[link], network.links[link]
        if math.isnan(low):
            command = Command(name, link, _SWITCH_ON_FROM, 1.0, 1.0, link, constant=_setting_when_open(network, link))
        else:
            command = Command(name, link, ALWAYS_ON, low, high, link, grain=_grain_of(scenario, high - low))
        commands.append(command._replace(usual=_valve_value(network, command, first.status, first.setting)))
    return commands


def _setting_when_open(network: nw.Network, link: int) -> float:
    """As the file first has it open, or else as [VALVES] gives it. NaN if it is then fully open."""
    controls, actions = network.controls, network.actions
    for told in (network.links[link], *controls[controls.link == link], *actions[actions.link == link]):
        if told.status != nw.CLOSED:
            return told.setting if told.status == nw.ACTIVE else math.nan
    return math.nan if network.links.kind[link] in (nw.PIPE, nw.GPV) else network.written_settings[link]


def _grain_of(scenario: Scenario, span: float) -> int:
    """A plan's settings are round numbers, of which a range has a hundred or more."""
    return 10 ** max(2 - math.floor(math.log10(span)), 0) if scenario.is_plan and span > 1e-9 else 0


def _valve_value(network: nw.Network, valve: Command, status: int, setting: float) -> float:
    """A valve with a range stands at the nearer end of it, where the file shuts it or opens it fully."""
    if valve.on_from != ALWAYS_ON:
        return float(status != nw.CLOSED)
    if status >= nw.ACTIVE:
        return min(max(setting, valve.lowest), valve.highest)
    if network.links.kind[valve.link] in (nw.PRV, nw.FCV, nw.PCV):  # a higher setting lets more water through
        return valve.highest if status == nw.OPEN else valve.lowest
    return valve.lowest if status == nw.OPEN else valve.highest


def _position(scenario: Scenario, state: SimulatorState, valve: Command) -> float:
    hydraulics = state.hydraulics
    return _valve_value(scenario.network, valve, hydraulics.status[valve.link], hydraulics.setting[valve.link])


@kernel
def _status_and_setting(on_from: float, open_setting: float, value: float) -> tuple[int, float]:
    if on_from == ALWAYS_ON:
        return nw.ACTIVE, value
    if value == 0:
        return nw.CLOSED, 0.0
    return (nw.OPEN, 0.0) if math.isnan(open_setting) else (nw.ACTIVE, open_setting)


def _switched(scenario: Scenario, valve: Command, values: np.ndarray) -> Course:
    return TimedControls(valve.link, np.array([_status_and_setting(valve.on_from, valve.constant, x) for x in values]))


@ACTUATORS.add(Actuator("valve", _valves, _position, _switched, ("valves.controlled", "valves.setting")))
def valve(state: SimulatorState, command: Any, value: float) -> None:
    status, setting = _status_and_setting(command.on_from, command.constant, value)
    state.hydraulics.status[command.link], state.hydraulics.setting[command.link] = status, setting
