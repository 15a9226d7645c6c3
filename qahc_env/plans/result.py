"""A plan, as labelled tables."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qahc_env.formats.export import export_text
from qahc_env.formats.files import write_atomically
from qahc_env.network import RESERVOIR
from qahc_env.plans.assessor import Assessor, PlanVerdict
from qahc_env.plans.assumptions import notes_on_the_verdict
from qahc_env.plans.findings import KINDS, Finding
from qahc_env.plans.limits import consumers_of
from qahc_env.plans.outcome import Outcome
from qahc_env.plans.state import state_after

if TYPE_CHECKING:
    import pandas as pd

_FINDING_COLUMNS = ["limit", "id", "when", "value", "bound", "by", "unit"]


class Plan:
    """What `qahc_baselines.plan` returns. The tables are pandas DataFrames, in m, kWh, mg/L and the prices' currency.

    Attributes:
        assumptions: All that was taken for granted.
        was_stopped: Whether an interrupt ended the search.
    """

    def __init__(self, assessor: Assessor, of_schedule: PlanVerdict, was_stopped: bool) -> None:
        self.verdict, self.file_controls = assessor.better_than_none(of_schedule), assessor.file_controls
        self.outcome, self.was_stopped = self.verdict.outcome, was_stopped
        self.scenario = self.outcome.case.scenario
        self._runs = {"plan": (self.outcome, self.verdict.own_misses)}
        if replayed := self.verdict.replayed:
            self._runs["epanet"] = replayed.outcome, self.verdict.epanet_misses
        self._runs["file_controls"] = self.file_controls.outcome, self.file_controls.own_misses
        faults = replayed.faults if replayed else []
        of_verdict = notes_on_the_verdict(self.scenario, assessor.may_fill, faults)
        self.assumptions = (*self.outcome.case.assumptions, *of_verdict)

    @property
    def energy_cost(self) -> float:
        """The cost of the pumps' energy as EPANET counts it, with the plan's share of any demand charge."""
        return float(self.outcome.energy_cost.sum())

    @property
    def cost(self) -> float:
        """What the search makes least: the cost of energy, idling pumps included, of chlorine and of sources."""
        return float(self.outcome.cost.sum())

    @property
    def net_saving(self) -> float:
        """On the file's controls, net of stored water. That is worth its pumping and treating, at mean prices."""
        ours, theirs = self.outcome, self.file_controls.outcome
        supplied = ours.extremes.supplied.sum() + theirs.extremes.supplied.sum()
        treating = (ours.source_cost.sum() + theirs.source_cost.sum()) / (supplied or 1.0)
        per_m3 = self.scenario.tank_energy * max(ours.recording.prices.mean(), 0.0) + treating
        return float(theirs.cost.sum() - self.cost + (ours.end.tank_volumes - theirs.end.tank_volumes) @ per_m3)

    @property
    def feasible(self) -> bool:
        """Whether the plan keeps every limit on our solver, and EPANET confirms it."""
        return not self.verdict.misses

    @property
    def keeps_file_controls(self) -> bool:
        """Whether the plan is to leave the pumps to the file's controls. `speeds` are then each step's mean."""
        return self.verdict.is_of_file_controls

    @cached_property
    def inp(self) -> str:
        """The text of an EPANET file that runs the plan."""
        return export_text(self.outcome.network)

    def save_state(self, path: str | os.PathLike[str]) -> None:
        """Write the state that the plan ends in, for the `state` of the next.

        Args:
            path: The file, which is JSON. One that exists is replaced.
        """
        outcome = self.outcome
        on, substances = outcome.speeds > 0, outcome.case.substances
        schedule = dict(zip(outcome.recording.commands.names, outcome.values.T.tolist(), strict=True))
        state = state_after(self.scenario, outcome.end.simulator, outcome.switching, on, substances, schedule)
        write_atomically(path, state.to_text())

    @property
    def nearest(self) -> list[Finding]:
        """For each kind of limit that has a measure, the element that comes nearest to it, or misses it by most."""
        nearest: dict[tuple[str, str], Finding] = {}
        for each in self.verdict.findings:
            kind = each.kind, each.limit
            if KINDS[each.kind].title and (kind not in nearest or each.by > nearest[kind].by):
                nearest[kind] = each
        return list(nearest.values())

    @property
    def times(self) -> list[str]:
        """The start of each step, and the end of the last."""
        return [self.scenario.clock.label(step) for step in range(self.scenario.clock.steps + 1)]

    @property
    def speeds(self) -> "pd.DataFrame":
        """The relative speed of each planned pump, with a row for each step. 0 is off, and 1 is its curve's speed."""
        return self._commands("speed")

    @property
    def valves(self) -> "pd.DataFrame":
        """Each of `valves.controlled`, with a row for each step: its setting, or 1 if it is open and 0 if shut."""
        return self._commands("valve")

    @property
    def setpoints(self) -> "pd.DataFrame":
        """The chlorine in mg/L to which each booster tops its water up, with a row for each step."""
        return self._commands("setpoint")

    @property
    def levels(self) -> "pd.DataFrame":
        """The level of each tank in m above its bottom, with a row for the start and for the end of each step."""
        return _table(self.outcome.levels, self.times, "time", self.scenario.network.tank_ids)

    @property
    def hourly(self) -> "pd.DataFrame":
        """Each step's price per kWh, energy in kWh and cost, and the lowest pressure and chlorine of any consumer.

        Pressure is in m, and chlorine in mg/L or NaN without data. A row is labelled with the time at which it starts.
        """
        outcome, is_consumer = self.outcome, consumers_of(self.scenario.network)
        by_node = outcome.extremes.pressure, _shown_chlorine(outcome)
        lowest = [values[:, is_consumer].min(axis=1, initial=np.inf) for values in by_node]
        rows = np.column_stack([self.outcome.recording.prices, outcome.energy, outcome.energy_cost, *lowest])
        columns = ["price", "energy_kwh", "energy_cost", "lowest_pressure_m", "lowest_chlorine_mg_l"]
        return _table(np.where(np.isfinite(rows), rows, np.nan), self.times[:-1], "time", columns)

    @property
    def pressures(self) -> "pd.DataFrame":
        """The limit and the lowest pressure, in m, at each node that has a limit, with the tightest node first.

        The lowest pressure is given for the plan, its replay in EPANET and the file's controls.
        """
        limits = self.outcome.case.limits.pressure
        columns = {"limit": limits} | {name: run.extremes.pressure.min(axis=0) for name, (run, _) in self._runs.items()}
        nodes = np.argsort(columns["plan"] - limits, kind="stable")[: np.isfinite(limits).sum()]
        ids = [self.scenario.network.node_ids[node] for node in nodes]
        return _table(np.transpose(list(columns.values()))[nodes], ids, "node", list(columns))

    @property
    def summary(self) -> "pd.DataFrame":
        """The main figures, with a column each for the plan, its replay in EPANET and the file's controls.

        The rows are costs, energy in kWh, feasibility, pump starts, and the consumers' worst pressure and water
        quality, whose names end in their units.
        """
        figures = {name: self._figures(name) for name in self._runs}
        rows = [key for key, value in figures["plan"].items() if not isinstance(value, dict | list)]
        cells = [[own.get(row) for own in figures.values()] for row in rows]
        return _table(cells, rows, "figure", list(figures), object)

    @property
    def violations(self) -> "pd.DataFrame":
        """The missed limits, with a row for the worst miss of each limit at each element, and a column for its unit.

        It has no rows if the plan is feasible.
        """
        return _table(_missed(self.verdict.misses), range(len(self.verdict.misses)), None, _FINDING_COLUMNS)

    def to_json(self) -> dict[str, Any]:
        """What `qahc plan --json` prints."""
        return self._figures("plan") | {
            "feasible": self.feasible,
            "violations": _missed(self.verdict.misses),
            "nearest_limits": [_fields(each) | {"condition": each.condition} for each in self.nearest],
            "currency": self.scenario.currency,
            "net_saving": self.net_saving,
            "times": self.times,
            "price": self.outcome.recording.prices.tolist(),
            "file_controls": self._figures("file_controls"),
            "epanet": self._figures("epanet") if "epanet" in self._runs else None,
            "keeps_file_controls": self.keeps_file_controls,
            "stopped_early": self.was_stopped,
            "assumptions": list(self.assumptions),
        }

    def __repr__(self) -> str:
        cost, hours = self.cost, self.scenario.clock.hours
        return f"<Plan of {hours} h from {self.times[0]}: cost {cost:.2f}, feasible {self.feasible}>"

    def _commands(self, kind: str) -> "pd.DataFrame":
        columns = self.outcome.recording.commands.by_id(self.outcome.values).get(kind, {})
        return _table(columns, self.times[:-1], "time", list(columns))

    def _figures(self, name: str) -> dict[str, Any]:
        (outcome, misses), scenario = self._runs[name], self.scenario
        figures = {
            "cost": float(outcome.cost.sum()),
            "energy_cost": float(outcome.energy_cost.sum()),
            "idle_cost": float(outcome.idle_cost.sum()),
            "chlorine_cost": float(outcome.chlorine_cost.sum()),
            "source_cost": float(outcome.source_cost.sum()),
            "energy_kwh": float(outcome.energy.sum()),
            "chlorine_kg": float(outcome.recording.outcome("chlorine_kg").sum()),
            "peak_power_kw": float(np.max(outcome.extremes.power)),
            "feasible": not misses,
            "pump_starts": int(outcome.starts.sum()),
        }
        for key, unit, values, sign in (
            ("lowest_pressure", "m", outcome.extremes.pressure, -1),
            ("lowest_chlorine", "mg_l", _shown_chlorine(outcome), -1),
            ("highest_age", "h", outcome.extremes.age, 1),
            ("highest_thm", "ug_l", outcome.extremes.thm, 1),
        ):
            signed = np.where(consumers_of(scenario.network), sign * values, -np.inf)
            step, node = np.unravel_index(signed.argmax(), signed.shape)
            if np.isfinite(signed[step, node]):
                place = f"{scenario.network.node_ids[node]}, {scenario.clock.label(int(step))}"
                figures |= {f"{key}_{unit}": float(values[step, node]), f"{key}_at": place}  # type: ignore[dict-item]
        sources = np.flatnonzero(scenario.network.nodes.kind == RESERVOIR)
        supplied = outcome.extremes.supplied[:, sources].sum(axis=0)
        return figures | {
            **outcome.recording.commands.by_id(outcome.values),
            "starts": dict(zip(scenario.pump_ids, outcome.starts.tolist(), strict=True)),
            "tank_level_m": dict(zip(scenario.network.tank_ids, outcome.levels.T.tolist(), strict=True)),
            "source_m3": dict(zip(scenario.node_ids(sources), supplied.tolist(), strict=True)),
            "violations": _missed(misses),
        }


def _shown_chlorine(outcome: Outcome) -> np.ndarray:
    """Age is carried along with chlorine, so that may have been computed from no data."""
    lowest = outcome.extremes.lowest_chlorine
    return lowest if "chlorine" in outcome.case.substances else np.full_like(lowest, np.inf)


def _fields(finding: Finding) -> dict[str, Any]:
    return {key: getattr(finding, key) for key in _FINDING_COLUMNS}


def _missed(misses: list[Finding]) -> list[dict[str, Any]]:
    return [_fields(each) | {"message": str(each)} for each in misses]


def _table(rows: Any, index: Any, name: str | None, columns: list[str], kind: Any = None) -> "pd.DataFrame":
    import pandas as pd  # It takes half a second to import.

    return pd.DataFrame(rows, pd.Index(index, name=name), columns, kind)
