"""The verdict on a schedule: on our solver, in EPANET, and beside the file's own controls."""

from functools import cached_property

import numpy as np

from qahc_env.errors import InputError
from qahc_env.formats.epanet.library import ToolkitError
from qahc_env.plans.case import Case
from qahc_env.plans.confirmation import Replayed, hydraulics_in_epanet, with_quality_in_epanet
from qahc_env.plans.findings import Finding, findings_of, misses_among
from qahc_env.plans.outcome import Outcome, Rehearsal

_ROUNDING, _EPANET_ROUNDING = 1e-6, 5e-4  # in a limit's unit


class PlanVerdict:
    """On one schedule, or on the file's controls. EPANET runs only once something needs its answer."""

    def __init__(self, rehearsal: Rehearsal, actions: np.ndarray, under_file_controls: bool = False) -> None:
        self._rehearsal, self.actions = rehearsal, actions
        self.is_of_file_controls = under_file_controls
        self.outcome = rehearsal.outcome(actions, under_file_controls)
        self.findings = findings_of(self.outcome)
        self.own_misses = misses_among(self.findings, _ROUNDING)

    @property
    def misses(self) -> list[Finding]:
        return self.own_misses or self.epanet_misses

    @property
    def replayed(self) -> Replayed | None:
        return None if isinstance(self._in_epanet, Exception) else self._in_epanet

    @cached_property
    def epanet_misses(self) -> list[Finding]:
        if isinstance(self._in_epanet, Exception):
            return [Finding("epanet", str(self._in_epanet), self.outcome.case.scenario.clock.label(0), 1, 0)]
        return _missed_in(self._in_epanet.outcome)

    @cached_property
    def _in_epanet(self) -> Replayed | Exception:
        try:
            replayed = self._hydraulics_in_epanet()
            if not self.outcome.case.limits.has_quality:
                return replayed
            as_exported = self._rehearsal.as_exported(self.actions, self.is_of_file_controls)
            return with_quality_in_epanet(replayed, self.outcome, as_exported)
        except (InputError, ToolkitError) as error:
            return error

    def _hydraulics_in_epanet(self) -> Replayed:
        """Plain EPANET, unless that fails a plan which passes once a known fault is compensated."""
        try:
            plain = hydraulics_in_epanet(self.outcome, compensated=False)
        except ToolkitError:
            return hydraulics_in_epanet(self.outcome, compensated=True)
        if self.own_misses or not _missed_in(plain.outcome):
            return plain
        steered = hydraulics_in_epanet(self.outcome, compensated=True)
        is_explained = any(fault.compensated for fault in steered.faults) and not _missed_in(steered.outcome)
        return steered if is_explained else Replayed(plain.outcome, [f for f in steered.faults if not f.compensated])


def _missed_in(in_epanet: Outcome) -> list[Finding]:
    return misses_among(findings_of(in_epanet), _EPANET_ROUNDING)


class Assessor:
    def __init__(self, case: Case) -> None:
        self._rehearsal, scenario = Rehearsal(case), case.scenario
        self.commands = self._rehearsal.commands
        usual = np.where(self.commands.kinds == "setpoint", scenario.settings.chlorine.setpoint, 0.0)
        actions = np.tile(self.commands.nearest_action(usual), (scenario.clock.steps, 1))
        self.file_controls = PlanVerdict(self._rehearsal, actions, under_file_controls=True)
        stated = scenario.settings.tanks.may_fill
        self.may_fill = bool(self.file_controls.outcome.filled_tanks) if stated is None else stated

    def verdict(self, actions: np.ndarray) -> PlanVerdict:
        return PlanVerdict(self._rehearsal, actions)

    def better_than_none(self, verdict: PlanVerdict) -> PlanVerdict:
        """The file's controls act inside a step. Where no schedule is as good, they are the plan."""
        controls = self.file_controls
        is_cheaper = controls.outcome.cost.sum() < verdict.outcome.cost.sum() - _ROUNDING
        return controls if (is_cheaper or verdict.misses) and not controls.misses else verdict
