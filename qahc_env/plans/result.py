"""A plan, as labelled tables."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from qahc_env.plans.limits import consumers_of
from qahc_env.plans.outcome import Outcome
from qahc_env.plans.violations import ROUNDING, Violation, violations_of

if TYPE_CHECKING:
    import pandas as pd

_EPANET_ROUNDING = 5e-4  # m or mg/L
_VIOLATION_COLUMNS = ["limit", "id", "when", "value", "bound", "by", "unit"]


class Plan:
    """What `qahc_baselines.plan` returns. The tables are pandas DataFrames, in m, kWh, mg/L and the prices' currency.

    Attributes:
        inp: The text of an EPANET file that runs the plan.
        assumptions: All that was taken for granted.
        was_stopped: Whether an interrupt ended the search.
    """

    def __init__(self, outcomes: dict[str, Outcome], inp: str, assumptions: list[str], was_stopped: bool) -> None:
        """`outcomes` are of the "plan", of its replay in "epanet" if that ran, and of the "file_controls"."""
        self.outcome, self.scenario = outcomes["plan"], outcomes["plan"].case.scenario
        self.inp, self.assumptions = inp, tuple(assumptions)
        self.was_stopped, self._outcomes = was_stopped, outcomes

    @property
    def energy_cost(self) -> float:
        """The cost of the pumps' energy in the prices' currency, with the plan's share of any demand charge."""
        return float(self.outcome.cost.sum())

    @property
    def feasible(self) -> bool:
        """Whether the plan keeps every limit, on our solver and in EPANET unless that could not run it."""
        return not self.missed

    @property
    def keeps_file_controls(self) -> bool:
        """Whether the plan is to leave the pumps to the file's controls. `speeds` are then each step's mean."""
        return self.outcome is self._outcomes["file_controls"]

    @property
    def fails_only_in_epanet(self) -> bool:
        return bool(self.missed_by["epanet"] and not self.missed_by["plan"])

    @property
    def missed(self) -> list[Violation]:
        return self.missed_by["plan"] or self.missed_by["epanet"]

    @cached_property
    def missed_by(self) -> dict[str, list[Violation]]:
        tolerances = {"plan": ROUNDING, "epanet": _EPANET_ROUNDING, "file_controls": ROUNDING}
        return {"epanet": []} | {name: violations_of(each, tolerances[name]) for name, each in self._outcomes.items()}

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
    def levels(self) -> "pd.DataFrame":
        """The level of each tank in m above its bottom, with a row for the start and for the end of each step."""
        return _table(self.outcome.levels, self.times, "time", self.scenario.network.tank_ids)

    @property
    def hourly(self) -> "pd.DataFrame":
        """Each step's price per kWh, energy in kWh and cost, and the lowest pressure and chlorine of any consumer.

        Pressure is in m and chlorine in mg/L. A row is labelled with the time at which its step starts.
        """
        outcome, is_consumer = self.outcome, consumers_of(self.scenario.network)
        by_node = outcome.pressure, outcome.lowest_chlorine
        lowest = [values[:, is_consumer].min(axis=1, initial=np.inf) for values in by_node]
        rows = np.column_stack([self.outcome.recording.prices, outcome.energy, outcome.cost, *lowest])
        columns = ["price", "energy_kwh", "energy_cost", "lowest_pressure_m", "lowest_chlorine_mg_l"]
        return _table(np.where(np.isfinite(rows), rows, np.nan), self.times[:-1], "time", columns)

    @property
    def pressures(self) -> "pd.DataFrame":
        """The limit and the lowest pressure, in m, at each node that has a limit, with the tightest node first.

        The lowest pressure is given for the plan, its replay in EPANET and the file's controls.
        """
        limits = self.outcome.case.limits.pressure
        nodes = np.argsort(self.outcome.pressure.min(axis=0) - limits, kind="stable")[: np.isfinite(limits).sum()]
        columns = {"limit": limits} | {name: each.pressure.min(axis=0) for name, each in self._outcomes.items()}
        ids = [self.scenario.network.node_ids[node] for node in nodes]
        return _table(np.transpose(list(columns.values()))[nodes], ids, "node", list(columns))

    @property
    def summary(self) -> "pd.DataFrame":
        """The main figures, with a column each for the plan, its replay in EPANET and the file's controls.

        The rows are cost, energy in kWh, feasibility, pump starts, and the consumers' worst pressure and water
        quality, whose names end in their units.
        """
        figures = {name: self._figures(name) for name in self._outcomes}
        rows = [key for key, value in figures["plan"].items() if not isinstance(value, dict | list)]
        cells = [[own.get(row) for own in figures.values()] for row in rows]
        return _table(cells, rows, "figure", list(figures), object)

    @property
    def violations(self) -> "pd.DataFrame":
        """The missed limits, with a row for the worst miss of each limit at each element, and a column for its unit.

        It has no rows if the plan is feasible.
        """
        return _table(_listed(self.missed), range(len(self.missed)), None, _VIOLATION_COLUMNS)

    def to_json(self) -> dict[str, Any]:
        """What `qahc plan --json` prints."""
        return self._figures("plan") | {
            "feasible": self.feasible,
            "violations": _listed(self.missed),
            "times": self.times,
            "price": self.outcome.recording.prices.tolist(),
            "file_controls": self._figures("file_controls"),
            "epanet": self._figures("epanet") if "epanet" in self._outcomes else None,
            "keeps_file_controls": self.keeps_file_controls,
            "stopped_early": self.was_stopped,
            "assumptions": list(self.assumptions),
        }

    def __repr__(self) -> str:
        cost, hours = self.energy_cost, self.scenario.clock.hours
        return f"<Plan of {hours} h from {self.times[0]}: cost {cost:.2f}, feasible {self.feasible}>"

    def _commands(self, kind: str) -> "pd.DataFrame":
        columns = self.outcome.recording.commands.by_id(self.outcome.values).get(kind, {})
        return _table(columns, self.times[:-1], "time", list(columns))

    def _figures(self, name: str) -> dict[str, Any]:
        outcome, scenario = self._outcomes[name], self.scenario
        figures = {
            "energy_cost": float(outcome.cost.sum()),
            "energy_kwh": float(outcome.energy.sum()),
            "feasible": not self.missed_by[name],
            "pump_starts": int(outcome.starts.sum()),
        }
        for key, unit, values, sign in (
            ("lowest_pressure", "m", outcome.pressure, -1),
            ("lowest_chlorine", "mg_l", outcome.lowest_chlorine, -1),
            ("highest_age", "h", outcome.age, 1),
            ("highest_thm", "ug_l", outcome.thm, 1),
        ):
            signed = np.where(consumers_of(scenario.network), sign * values, -np.inf)
            step, node = np.unravel_index(signed.argmax(), signed.shape)
            if np.isfinite(signed[step, node]):
                place = f"{scenario.network.node_ids[node]}, {scenario.clock.label(int(step))}"
                figures |= {f"{key}_{unit}": float(values[step, node]), f"{key}_at": place}  # type: ignore[dict-item]
        return figures | {
            **outcome.recording.commands.by_id(outcome.values),
            "starts": dict(zip(scenario.pump_ids, outcome.starts.tolist(), strict=True)),
            "tank_level_m": dict(zip(scenario.network.tank_ids, outcome.levels.T.tolist(), strict=True)),
            "violations": _listed(self.missed_by[name]),
        }


def _listed(violations: list[Violation]) -> list[dict[str, Any]]:
    return [{key: getattr(each, key) for key in _VIOLATION_COLUMNS} | {"message": str(each)} for each in violations]


def _table(rows: Any, index: Any, name: str | None, columns: list[str], kind: Any = None) -> "pd.DataFrame":
    import pandas as pd  # It takes half a second to import.

    return pd.DataFrame(rows, pd.Index(index, name=name), columns, kind)
