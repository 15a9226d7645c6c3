"""All that one plan leaves to the next, and its file."""

import datetime
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, ValidationError

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.formats.files import read_text
from qahc_env.network.clock import Clock
from qahc_env.network.switching import Switching
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.physics.trace import tank_levels
from qahc_env.plans.start import clock_after
from qahc_env.plans.water import Content, SavedPart, water_of
from qahc_env.scenario.scenario import Scenario
from qahc_env.stored.records import FORMATS, STATE, migrated

_STATUS_NAMES = {nw.CLOSED: "closed", nw.OPEN: "open", nw.ACTIVE: "active", nw.THROTTLING: "active"}
_STATUSES = {"closed": nw.CLOSED, "open": nw.OPEN, "active": nw.ACTIVE}
_REMEMBERED = 7 * nw.DAY  # s, or as long as the limits on switching need
_Seconds = Annotated[int, Field(ge=1, le=limits.HOURS * nw.HOUR)]


class SavedTime(SavedPart):
    """As in `Clock`."""

    date: datetime.date | None
    second: Annotated[int, Field(ge=0, lt=nw.DAY)]
    fold: Annotated[int, Field(ge=0, le=1)]
    file_days: Annotated[int, Field(ge=0, le=limits.AMOUNT)]


class LinkState(SavedPart):
    status: Literal["closed", "open", "active"]
    setting: Annotated[float, Field(ge=-limits.AMOUNT, le=limits.AMOUNT)]


class PumpPast(SavedPart):
    is_running: bool
    switched_ago: list[_Seconds]  # each start and stop, the latest first


class SavedState(SavedPart):
    """Elements go by id, and units are those of scenario keys."""

    time: SavedTime
    tank_levels: dict[str, float]
    links: dict[str, LinkState]  # pumps, and whatever a control, a rule or a plan works
    pumps: dict[str, PumpPast]  # those that were planned
    schedule: dict[str, Annotated[list[float], Field(min_length=1)]]  # by command and step, for the search to try again
    water: dict[Literal["chlorine", "organic_matter", "thm", "age"], Content]

    @property
    def clock(self) -> Clock:
        return Clock(hours=0, **dict(self.time))

    def to_text(self) -> str:
        return json.dumps({"kind": STATE, "format": FORMATS[STATE]} | self.model_dump(mode="json")) + "\n"

    def with_links(self, network: nw.Network) -> nw.Network:
        """A link that nothing works stays as the file has it, which its owner may have changed since."""
        status, setting = network.links.status.copy(), network.links.setting.copy()
        for link in {*network.switched_links, *network.valves}:
            if saved := self.links.get(network.link_ids[link]):
                status[link], setting[link] = _STATUSES[saved.status], saved.setting
        return network.changed("links", status=status, setting=setting)

    def before(self, scenario: Scenario) -> np.ndarray:
        """`Switching.before`. A switch inside a step counts from its end, and none is lost to a longer step."""
        step, columns = scenario.clock.step, []
        for name in scenario.pump_ids:
            past = self._past_of(name)
            is_on = past.is_running
            column: list[bool] = []
            for ago in sorted(past.switched_ago):
                column += [is_on] * max(ago // step - len(column), 1)
                is_on = not is_on
            columns.append([*column, is_on])
        rows = max(map(len, columns), default=1)
        return np.array([np.pad(column, (0, rows - len(column)), "edge")[::-1] for column in columns], bool).T

    def repeated(self, names: list[str], values: np.ndarray) -> np.ndarray:
        """These values, by step and command, with the saved schedule stretched over those commands that it has."""
        values, steps = values.copy(), np.arange(len(values))
        for at, name in enumerate(names):
            if saved := self.schedule.get(name):
                values[:, at] = np.take(saved, steps * len(saved) // len(steps))
        return values

    def _past_of(self, pump: str) -> PumpPast:
        link = self.links.get(pump)
        is_running = link is not None and link.status != "closed" and link.setting > 0
        return self.pumps.get(pump, PumpPast(is_running=is_running, switched_ago=[]))


def state_after(
    scenario: Scenario,
    end: SimulatorState,
    switching: Switching,
    on: np.ndarray,
    substances: Iterable[str],
    schedule: dict[str, list[float]],
) -> SavedState:
    """`on` is by step of `switching`, and by planned pump."""
    network, clock = scenario.network, clock_after(scenario)
    hydraulics = end.hydraulics
    levels = tank_levels(network, end).clip(network.tanks.min_level, network.tanks.max_level)
    worked = sorted({*network.switched_links, *network.valves, *network.pumps.link})
    remembered = max(_REMEMBERED // switching.step, switching.longest_wait)
    history = np.flipud(np.concatenate([switching.before, on]))[: remembered + 1]
    water = water_of(network, scenario.cells, end) if substances else {}
    return SavedState.model_validate(
        {
            "time": SavedTime(date=clock.date, second=clock.second, fold=clock.fold, file_days=clock.file_days),
            "tank_levels": dict(zip(network.tank_ids, levels.tolist(), strict=True)),
            "links": {
                network.link_ids[link]: {
                    "status": _STATUS_NAMES[hydraulics.status[link]],
                    "setting": float(hydraulics.setting[link]),
                }
                for link in worked
            },
            "pumps": {name: _past(history[:, at], switching.step) for at, name in enumerate(scenario.pump_ids)},
            "schedule": schedule,
            "water": {name: water[name] for name in substances},
        }
    )


def _past(latest_first: np.ndarray, step: int) -> PumpPast:
    switches = (np.flatnonzero(np.diff(latest_first)) + 1) * step
    return PumpPast(is_running=bool(latest_first[0]), switched_ago=switches.tolist())


def read_state(path: Path, network: nw.Network) -> SavedState:
    try:
        record = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not a {STATE} file, or it is damaged: {error}") from None
    if not isinstance(record, dict) or record.pop("kind", None) != STATE:
        raise InputError(f"{path}: this is not a {STATE} file. `qahc plan --save-state` writes one")
    try:
        state = SavedState.model_validate_json(json.dumps(migrated(path, STATE, record)))
    except ValidationError as error:
        fault = error.errors()[0]
        raise InputError(f"{path}: {'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
    _check_fits(path, state, network)
    return state


def _check_fits(path: Path, state: SavedState, network: nw.Network) -> None:
    pipes = [name for name, kind in zip(network.link_ids, network.links.kind, strict=True) if kind == nw.PIPE]
    pairs: list[tuple[str, Iterable[str], Iterable[str]]] = [("tank", state.tank_levels, network.tank_ids)]
    for content in state.water.values():
        pairs += [("node", content.nodes, network.node_ids), ("pipe", content.pipes, pipes)]
    for noun, saved, own in pairs:
        if different := set(saved) ^ set(own):
            holder = "the state" if min(different) in saved else network.name
            raise InputError(f"{path}: it is of another network: only {holder} has {noun} {min(different)!r}")
    if unknown := set(state.links) - set(network.link_ids):
        raise InputError(f"{path}: it is of another network: only the state has link {min(unknown)!r}")
    for name, tank in zip(network.tank_ids, network.tanks, strict=True):
        if not tank.min_level <= (level := state.tank_levels[name]) <= tank.max_level:
            span = f"{tank.min_level:g} to {tank.max_level:g} m"
            raise InputError(f"{path}: tank_levels.{name}: {level:g} m is outside the tank, whose levels are {span}")
