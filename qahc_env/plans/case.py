"""What a plan is made for: a scenario that starts at a given time and from a given state, and its limits."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qahc_env.network.clock_spans import parse_span
from qahc_env.plans.assumptions import pump_notes, start_notes, switching_notes, water_notes
from qahc_env.plans.keys import as_judged, has_chlorine_data, keys_of_a_plan, with_levels
from qahc_env.plans.limits import limits_of
from qahc_env.plans.start import Start, clock_of
from qahc_env.plans.state import SavedState, read_state
from qahc_env.plans.water import Water, pour, settled_water, unstated_nodes
from qahc_env.scenario.build import build_scenario
from qahc_env.scenario.load import read_inputs
from qahc_env.scenario.python_values import settings_as_toml
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.model import PredictionModel
from qahc_env.task.params_and_state import Limits, TaskState
from qahc_env.task.recording import check_recordable

_SEARCH_QUALITY_STEP = 60  # s


@dataclass(frozen=True, eq=False)
class Case:
    scenario: Scenario
    limits: Limits
    substances: tuple[str, ...]  # those that the plan shows
    water: Water  # at the start, where it is not as the scenario has it
    saved: SavedState | None
    has_stated_step: bool  # of the hydraulics
    assumptions: tuple[str, ...]

    @property
    def demand_factors(self) -> tuple[float, ...]:
        """Those at the two ends of the margin on demand, if there is one."""
        margin = self.scenario.settings.plan.demand_margin
        return (1 + margin, 1 - margin) if margin else ()

    def start(self, model: PredictionModel, demand_factor: float = 1.0) -> TaskState:
        state = model.start()
        state.episode.demand_factors[:] *= demand_factor
        if state.simulator.tracks_chlorine:
            pour(self.water, self.scenario.network, self.scenario.cells, state.simulator)
        return state

    def for_search(self, step: int, hydraulic_step: int, with_quality: bool) -> "Case":
        """A copy that is quicker to simulate, with the same limits. Without quality it has no boosters either."""
        own = self.scenario
        chlorine: dict[str, Any] = {"step": max(own.settings.chlorine.step, _SEARCH_QUALITY_STEP)}
        keys = {"step": step, "hydraulic_step": hydraulic_step, "chlorine": chlorine}
        clock = dataclasses.replace(own.clock, step=step)
        document = own.inputs.document.overridden(keys if with_quality else keys | {"chlorine": {"boosters": []}})
        scenario = build_scenario(dataclasses.replace(own.inputs, document=document, planned=clock))
        scenario = dataclasses.replace(scenario, required_pressure=own.required_pressure, least_flows=own.least_flows)
        scenario = _with_its_past(scenario, self.saved)
        substances = self.substances if with_quality else ()
        return dataclasses.replace(self, scenario=scenario, limits=limits_of(scenario)[0], substances=substances)


def load_case(
    task: Any,
    start: Start,
    hours: int | None,
    tank_levels: Any,
    settings: Mapping[str, Any] | None,
    state: str | os.PathLike[str] | None = None,
) -> Case:
    file, model = (task, None) if isinstance(task, str | Path) else (None, task)
    inputs = read_inputs(file, model, settings_as_toml(settings))
    saved = None if state is None else read_state(Path(state), inputs.network)
    document, of_keys = keys_of_a_plan(inputs)
    document = with_levels(with_levels(document, saved and saved.tank_levels), tank_levels)
    document = document if hours is None else document.overridden(settings_as_toml({"hours": hours}))
    clock = clock_of(start, dataclasses.replace(inputs, document=document), saved.clock if saved else None)
    has_stated_step = bool(document.stated(["hydraulic_step"]))
    document = as_judged(document.overridden({"hours": clock.hours}), len(inputs.network.links))
    scenario = build_scenario(dataclasses.replace(inputs, document=document, planned=clock))
    if not len(scenario.pumps) and not scenario.network.valves:
        cause = "there is no pump to plan: none is named, or the file has none in use"
        raise document.error("pumps.controlled", cause)
    check_recordable(scenario)
    scenario = _with_its_past(scenario, saved)
    limits, of_limits = limits_of(scenario)
    open_nodes = unstated_nodes(scenario)
    if not has_chlorine_data(scenario.inputs):
        del open_nodes["chlorine"]
    water: Water = dict(saved.water.items()) if saved else {}
    if unsettled := {name: nodes for name, nodes in open_nodes.items() if name not in water and nodes.any()}:
        water |= settled_water(scenario, unsettled)
    assumptions = (
        *start_notes(start, scenario, saved is not None),
        *water_notes(scenario, list(open_nodes), list(unsettled), limits),
        *pump_notes(scenario),
        *switching_notes(scenario, saved is not None),
        *of_limits,
        *of_keys,
    )
    return Case(scenario, limits, tuple(open_nodes), water, saved, has_stated_step, assumptions)


def _with_its_past(scenario: Scenario, saved: SavedState | None) -> Scenario:
    """The scenario with its links and its pumps' past as they were saved, and with the pumps' outages.

    By default no pump is running before the start, so that a limit on starts holds whether or not one was.
    """
    document, keys = scenario.inputs.document, scenario.settings.plan
    clock = scenario.clock
    if keys.repeats and clock.wall_hours % 24:
        raise document.error("plan.repeats", f"only whole days can repeat, and the plan has {clock.hours} hours")
    if keys.repeats and keys.running is not None:
        raise document.error("plan.running", "where a plan repeats, its own last step says which pumps are running")
    before = np.zeros((1, len(scenario.pumps)), bool)
    before[0, document.indices("plan.running", keys.running or [], scenario.pump_ids, "controlled pump")] = True
    switching = dataclasses.replace(
        scenario.switching,
        before=saved.before(scenario) if saved and len(scenario.pumps) else before,
        unavailable=_unavailable(scenario),
        cycle=clock.steps if keys.repeats else 0,
    )
    network = saved.with_links(scenario.network) if saved else scenario.network
    return dataclasses.replace(scenario, switching=switching, network=network)


def _unavailable(scenario: Scenario) -> np.ndarray:
    document, clock = scenario.inputs.document, scenario.clock
    ids = scenario.pump_ids
    outages, unavailable = scenario.settings.pumps.out_of_service or {}, np.zeros((clock.steps, len(ids)), bool)
    if unplanned := set(outages) & set(scenario.network.pump_ids) - set(ids):
        cause = f"pump {min(unplanned)} is not planned. To plan it, list it in pumps.controlled"
        raise document.error("pumps.out_of_service", cause)
    pumps = document.indices("pumps.out_of_service", list(outages), ids, "controlled pump")
    for at, texts in zip(pumps, outages.values(), strict=True):
        for text, span in zip(texts, map(parse_span, texts), strict=True):
            if span.date and not clock.date:
                raise document.error("pumps.out_of_service", f"{text!r} has a date, so the plan's start needs one")
            unavailable[:, at] |= clock.touched_by(span)
    return unavailable if unavailable.any() else unavailable[:0]
