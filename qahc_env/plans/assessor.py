"""Make a `Plan` of a schedule, by comparing it with the file's own controls and replaying it in EPANET."""

import dataclasses

import numpy as np

from qahc_env.errors import InputError
from qahc_env.formats.epanet.library import ToolkitError
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import export_text
from qahc_env.plans.case import Case
from qahc_env.plans.limits import with_margins
from qahc_env.plans.outcome import Outcome, outcome_of
from qahc_env.plans.result import Plan
from qahc_env.plans.violations import violations_of
from qahc_env.task.model import PredictionModel
from qahc_env.task.params_and_state import Limits
from qahc_env.verification.replay import replay, replay_plainly


class Assessor:
    def __init__(self, case: Case) -> None:
        self._case, scenario = case, case.scenario
        self._model = PredictionModel(scenario, True, case.limits)
        self.search_model = self._model if case.limits.has_quality else PredictionModel(scenario, False, case.limits)
        self.file_controls = outcome_of(case, self._model, None)
        self._stated_may_fill = stated = scenario.settings.tanks.may_fill
        self.may_fill = bool(self.file_controls.was_full.any()) if stated is None else stated

    def search_limits(self, margin: float) -> Limits:
        limits = with_margins(self._case.limits, self._case.scenario.network, margin)
        limits.may_fill = self.may_fill
        return limits

    def plan(self, actions: np.ndarray, was_stopped: bool) -> Plan:
        """The file's controls act inside a step. Where no schedule is as good, they are the plan."""
        controls, chosen = self.file_controls, outcome_of(self._case, self._model, actions)
        if not violations_of(controls) and (violations_of(chosen) or controls.cost.sum() < chosen.cost.sum() - 1e-9):
            chosen = controls
        text, notes = export_text(chosen.network), [*self._case.assumptions, *self._filling_notes(chosen)]
        if chosen.network.chemistry.byproducts:
            notes.append("The .inp has no chlorine, as it cannot hold by-products.")
        outcomes = {"plan": chosen}
        try:
            outcomes["epanet"] = replayed(chosen, InpText(f"the plan for {chosen.network.name}", text))
        except (InputError, ToolkitError) as error:
            notes.append(f"EPANET could not replay the plan: {error}")
        return Plan(outcomes | {"file_controls": controls}, text, notes, was_stopped)

    def _filling_notes(self, outcome: Outcome) -> list[str]:
        tanks = np.array(outcome.network.tank_ids)
        if self._stated_may_fill is not None or not len(tanks):
            return []
        if self.may_fill:
            return ["A tank fills under the file's controls, so all are taken to shut when full (tanks.may_fill)."]
        if full := ", ".join(tanks[outcome.was_full.any(axis=0)]):
            return [f"The plan cannot keep these tanks from filling, so they must shut themselves: {full}."]
        return ["No tank fills under the file's own controls, so the plan keeps each below its top (tanks.may_fill)."]


def replayed(ours: Outcome, text: InpText) -> Outcome:
    """The outcome in plain EPANET. It has no age or THM, and chlorine at each step's end only if that is limited."""
    scenario, network = ours.case.scenario, ours.network
    trace = replay_plainly(text, network, scenario.hours)
    pressure, unconverged = trace.lowest_pressure[:-1], trace.unbalanced[:-1]
    if not scenario.switching.cycle:  # the last moment counts too
        pressure[-1] = np.minimum(pressure[-1], trace.lowest_pressure[-1])
        unconverged[-1] += trace.unbalanced[-1]
    chlorine, is_supplied = pressure, np.zeros(pressure.shape, bool)
    if np.isfinite(ours.case.limits.lowest_chlorine) and network.options.has_chlorine:
        # As in `qahc verify`, because plain EPANET mixes up the ends of a pipe whose flow stops.
        with_quality, _ = replay(text, network, scenario.hours)
        chlorine, is_supplied = np.array(with_quality.chlorine[1:]), np.array(with_quality.is_supplied)
    return dataclasses.replace(
        ours,
        energy=trace.pump_kwh.sum(axis=1),
        cost=trace.pump_cost.sum(axis=1) + trace.demand_charge,
        levels=np.array(trace.levels),
        unconverged=unconverged,
        pressure=pressure,
        level=trace.lowest_level,
        lowest_chlorine=np.where(is_supplied, chlorine, np.inf),
        highest_chlorine=np.where(is_supplied, chlorine, -np.inf),
        age=np.full_like(pressure, -np.inf),
        thm=np.full_like(pressure, -np.inf),
    )
