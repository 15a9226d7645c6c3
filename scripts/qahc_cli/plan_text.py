"""A plan as `qahc plan` prints it."""

from typing import Any

import numpy as np

from qahc_cli import output
from qahc_env.plans.result import Plan
from qahc_env.plans.violations import Violation, is_cut_off

_TITLES = {"plan": "Plan", "epanet": "In EPANET", "file_controls": "File's controls"}
_FIGURES = {
    "energy_cost": "Cost",
    "energy_kwh": "Energy, kWh",
    "feasible": "Keeps the limits",
    "pump_starts": "Pump starts",
    "lowest_pressure_m": "Lowest pressure at a consumer, m",
    "lowest_chlorine_mg_l": "Worst consumer's chlorine, mg/L",
    "highest_age_h": "Oldest water drawn, h",
    "highest_thm_ug_l": "Highest THM drawn, ug/L",
}
_MOST_NODES, _MOST_OF_A_LIMIT = 5, 5
_AGREEMENT = 0.005  # of the cost


def print_plan(plan: Plan) -> None:
    output.print_lines(f"Plan for {plan.scenario.name}, {plan.scenario.hours} h from {plan.times[0]}", "", "Assumed:")
    output.print_lines(*(f"- {assumption}" for assumption in plan.assumptions))
    _print_steps(plan)
    content = plan.to_json()
    runs = {title: content if name == "plan" else content[name] for name, title in _TITLES.items()}
    runs = {title: run for title, run in runs.items() if run}
    rows = [
        [title, *((_pressure if key == "lowest_pressure_m" else _shown)(run.get(key)) for run in runs.values())]
        for key, title in _with_places(content)
    ]
    output.print_table(["", *runs], rows)
    starts = [[name, count, content["file_controls"]["starts"][name]] for name, count in content["starts"].items()]
    output.print_table(["Starts of pump", _TITLES["plan"], _TITLES["file_controls"]], starts)
    _print_tanks(plan, runs)
    if len(tightest := plan.pressures.head(_MOST_NODES)):
        rows = [[node, *map(_pressure, row)] for node, row in tightest.iterrows()]
        output.print_table(["Lowest pressure, m", "Limit", *runs], rows)
    output.print_lines(*verdict_lines(plan))


def verdict_lines(plan: Plan) -> list[str]:
    lines = ["The search was stopped, and this is its best plan so far."] if plan.was_stopped else []
    content, cost = plan.to_json(), plan.energy_cost
    epanet, controls = content["epanet"], content["file_controls"]
    step, no_flow = plan.scenario.clock.step_name, plan.outcome.recording.outcome("low_flow_hours")
    if plan.keeps_file_controls:
        lines.append(
            "Keep the file's own controls: they keep the limits, and no schedule was found that does so for less. "
            f"They switch inside the {step}, so each speed here is the {step}'s mean."
        )
    elif plan.feasible:
        against = f"against {controls['energy_cost']:,.2f} under the file's controls"
        missed = "." if controls["feasible"] else ", which miss a limit:"
        lines.append(f"The plan keeps every limit, and costs {cost:,.2f}, {against}{missed}")
        lines += _violation_lines(plan.missed_by["file_controls"], 1)
    if plan.missed_by["plan"]:
        lines += ["No plan was found that keeps every limit. This is the closest:", *_violation_lines(plan.missed)]
    if plan.fails_only_in_epanet:
        lines.append("No plan was found that keeps every limit in EPANET too. This one keeps them on our solver.")
    if len(idle := np.flatnonzero(no_flow)):
        lines.append(
            f"Pumps run without delivering any water for {no_flow.sum():.2g} h in all, first in the {step} "
            f"from {plan.times[idle[0]]}. They must stop themselves then."
        )
    if epanet and is_cut_off(content.get("lowest_pressure_m", 0)):
        lines.append("With consumers cut off, EPANET's figures have no meaning.")
    elif epanet:
        gap = (epanet["energy_cost"] - cost) / (abs(cost) or 1)
        doubt = ", so check it with care" if abs(gap) > _AGREEMENT else ""
        limits = "keeps every limit that EPANET checked" if epanet["feasible"] else "misses a limit"
        lines.append(f"Replayed in EPANET it costs {epanet['energy_cost']:,.2f} ({gap:+z.2%}{doubt}), and {limits}.")
        if plan.fails_only_in_epanet:
            lines += _violation_lines(plan.missed)
    else:
        lines.append("EPANET could not replay it.")
    return lines


def _violation_lines(violations: list[Violation], most: int = _MOST_OF_A_LIMIT) -> list[str]:
    lines = []
    for limit in dict.fromkeys(violation.limit for violation in violations):
        own = [violation for violation in violations if violation.limit == limit]
        lines += [str(violation) for violation in own[:most]]
        if len(own) > most:
            lines.append(f"{len(own) - most} more miss {limit}.")
    return [f"  {line}" for line in lines]


def _with_places(content: dict[str, Any]) -> list[tuple[str, str]]:
    """The key and title of each figure that the plan has, followed by its place, such as `lowest_pressure_at`."""
    rows = []
    for key, title in _FIGURES.items():
        place = "_".join([*key.split("_")[:2], "at"])
        if key in content:
            rows.append((key, title))
        if place in content:
            rows.append((place, "  at"))
    return rows


def _print_steps(plan: Plan) -> None:
    times, hourly = {"From": plan.times[:-1]}, plan.hourly
    columns = {"Price": [f"{price:.4g}" for price in hourly.price]}
    for name, row in plan.speeds.items():
        columns[f"Speed\n{name}"] = [f"{speed:.2f}" if speed else "off" for speed in row]
    columns |= {f"Valve\n{name}": [f"{value:.4g}" for value in row] for name, row in plan.valves.items()}
    columns |= {f"Level m\n{name}": [f"{level:.2f}" for level in row[1:]] for name, row in plan.levels.items()}
    columns["Cost"] = [f"{cost:,.2f}" for cost in hourly.energy_cost]
    output.print_steps(times, columns)


def _print_tanks(plan: Plan, runs: dict[str, Any]) -> None:
    case, outcome = plan.outcome.case, plan.outcome
    rows = []
    for at, name in enumerate(outcome.network.tank_ids):
        start, lowest = outcome.levels[0, at], outcome.level[:, at].min()
        ends = [run["tank_level_m"][name][-1] for run in runs.values()]
        rows.append([name, *map(_shown, (start, case.limits.reserve[at], lowest, case.limits.final_level[at], *ends))])
    if rows:
        headers = ["Tank, m", "Start", "Reserve", "Lowest", "Must end at", *(f"End\n{title}" for title in runs)]
        output.print_table(headers, rows)


def _pressure(value: float | None) -> str:
    return "cut off" if is_cut_off(value or 0) else _shown(value)


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,.2f}" if isinstance(value, float | np.floating) else "" if value is None else str(value)
