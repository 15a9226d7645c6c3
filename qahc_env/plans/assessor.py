"""Make a `Plan` of a schedule, by comparing it with the file's own controls and replaying it in EPANET."""

import numpy as np

from qahc_env.errors import InputError
from qahc_env.formats.epanet.library import ToolkitError
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import export_text
from qahc_env.plans.case import Case
from qahc_env.plans.in_epanet import replayed
from qahc_env.plans.model import PlanModel
from qahc_env.plans.outcome import outcome_of
from qahc_env.plans.result import Plan
from qahc_env.plans.violations import violations_of


class Assessor:
    def __init__(self, case: Case) -> None:
        self._case, self._model = case, PlanModel(case, has_quality=True)
        self.search_model = self._model if case.limits.has_quality else PlanModel(case, has_quality=False)
        self.file_controls = outcome_of(self._model, None)
        self.may_fill = bool(self.file_controls.was_full.any()) if case.may_fill is None else case.may_fill

    def plan(self, speeds: np.ndarray, was_stopped: bool) -> Plan:
        """The file's controls act inside the hour. Where no hourly schedule is as good, they are the plan."""
        case, controls, ours = self._case, self.file_controls, outcome_of(self._model, speeds)
        keeps_controls = not violations_of(controls) and bool(
            violations_of(ours) or controls.cost.sum() < ours.cost.sum() - 1e-9
        )
        chosen = controls if keeps_controls else ours
        text = export_text(case.network_with(None if keeps_controls else speeds))
        notes = [*case.assumptions, *self._filling_notes(chosen.was_full.max(axis=0))]
        if case.network.chemistry.byproducts:
            notes.append("The .inp has no chlorine, as it cannot hold by-products.")
        try:
            epanet = replayed(chosen, InpText(f"the plan for {case.name}", text))
        except (InputError, ToolkitError) as error:
            epanet = None
            notes.append(f"EPANET could not replay the plan: {error}")
        return Plan(chosen, controls, epanet, text, tuple(notes), was_stopped)

    def _filling_notes(self, was_full: np.ndarray) -> list[str]:
        case = self._case
        full = ", ".join(np.array(case.network.tank_ids)[was_full > 0])
        if full and case.may_fill is None and not self.may_fill:
            return [f"The plan cannot keep these tanks from filling, so they must shut themselves: {full}."]
        if case.may_fill is not None or not len(was_full):
            return []
        if self.may_fill:
            return ["A tank fills under the file's controls, so all are taken to shut when full (tanks.may_fill)."]
        return ["No tank fills under the file's own controls, so the plan keeps each below its top (tanks.may_fill)."]
