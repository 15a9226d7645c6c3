"""A plan as `qahc plan` prints it: a page for the control room, with the verdict first."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np

from qahc_cli import output
from qahc_env.errors import listed
from qahc_env.network import FCV, NONE, PBV, PCV, PRV, PSV
from qahc_env.physics.as_written import NO_CHLORINE_DATA
from qahc_env.plans.findings import KINDS, Finding, is_cut_off
from qahc_env.plans.result import Plan
from qahc_env.scenario.elements import OF_BYPASSES

_TITLES = {"plan": "Plan", "epanet": "In EPANET", "file_controls": "File's controls"}
_FIGURES = {
    "energy_kwh": "Energy, kWh",
    "peak_power_kw": "Peak power, kW",
    "pump_starts": "Pump starts",
    "lowest_pressure_m": "Lowest pressure at a consumer, m",
    "lowest_chlorine_mg_l": "Lowest chlorine at a consumer, mg/L",
    "highest_age_h": "Oldest water drawn, h",
    "highest_thm_ug_l": "Highest THM drawn, ug/L",
    "feasible": "Keeps the limits",
}
_PARTS_OF_COST = {
    "energy_cost": "  Energy",
    "idle_cost": "  Idling",
    "chlorine_cost": "  Chlorine",
    "source_cost": "  Sources",
}
_SETTING_UNITS = {PRV: " m", PSV: " m", PBV: " m", FCV: " m3/s", PCV: " % open"}
_DECIMALS = {"m3/s": 4, "mg/L": 3, "m3": 0}
_MOST_OF_A_LIMIT = 5
_AGREEMENT = 0.005  # of the cost


def print_plan(plan: Plan) -> None:
    output.print_lines(*verdict_lines(plan))
    output.print_lines("", f"Plan for {plan.scenario.name}, {plan.scenario.hours} h from {plan.times[0]}")
    if rows := list(_instructions(plan)):
        output.print_table(["At", "Do"], rows, text_columns=2)
    content = plan.to_json()
    runs = {title: content if name == "plan" else content[name] for name, title in _TITLES.items()}
    runs = {title: run for title, run in runs.items() if run}
    _print_figures(plan, runs)
    output.print_lines(*_saving_lines(plan, content))
    if rows := [_nearest_row(each) for each in plan.nearest]:
        output.print_table(["Nearest limits", "When", "Plan", "Limit", "To spare"], rows, text_columns=2)
    _print_tanks(plan, runs)
    output.print_lines("Assumed:", *(f"- {assumption}" for assumption in plan.assumptions))


def verdict_lines(plan: Plan) -> list[str]:
    verdict = plan.verdict
    confirmed = "EPANET confirms its hydraulics" if plan.scenario.has_byproducts else "EPANET confirms it"
    if plan.keeps_file_controls:
        lines = [
            f"Feasible: keep the file's own controls. That keeps every limit, and {confirmed}.",
            "No schedule was found that does so for less.",
        ]
    elif plan.feasible:
        lines = [f"Feasible: the plan keeps every limit, and {confirmed}. It costs {_money(plan, plan.cost)}."]
    elif verdict.own_misses:
        lines = ["NOT FEASIBLE: no plan was found that keeps every limit. This is the closest:"]
    else:
        lines = ["NOT FEASIBLE: the plan keeps its limits on our solver, but EPANET does not confirm it:"]
    return [*lines, *_miss_lines(verdict.misses, _MOST_OF_A_LIMIT), *_cautions(plan)]


def _cautions(plan: Plan) -> Iterator[str]:
    """What an operator must know beside the verdict."""
    outcome, replayed = plan.outcome, plan.verdict.replayed
    network, floor = outcome.network, outcome.case.limits.lowest_chlorine
    if plan.was_stopped:
        yield "The search was stopped, and this is its best plan so far."
    if replayed and plan.feasible:
        cost = replayed.outcome.cost.sum()
        if abs(gap := (cost - plan.cost) / (abs(plan.cost) or 1)) > _AGREEMENT:
            yield f"In EPANET it costs {_money(plan, cost)} ({gap:+.2%}), so check the cost with care."
    if outcome.filled_tanks:
        yield f"These tanks fill, and must then shut their inlets or spill: {listed(outcome.filled_tanks)}."
    if np.isfinite(floor):
        yield from (each for each in plan.assumptions if each.startswith(NO_CHLORINE_DATA))
        in_tanks = zip(network.tank_ids, outcome.end.chlorine.node[network.tanks.node], strict=True)
        if stale := [f"{name} at {chlorine:.2f} mg/L" for name, chlorine in in_tanks if chlorine < floor]:
            yield f"These tanks end below the floor, so drawing on them unplanned is a risk: {listed(stale)}."
    if not plan.feasible or plan.net_saving < 0:  # the likeliest cause
        yield from (each for each in plan.assumptions if each.startswith(OF_BYPASSES))


def _miss_lines(misses: list[Finding], most: int) -> list[str]:
    lines = []
    for limit in dict.fromkeys(miss.limit for miss in misses):
        own = [miss for miss in misses if miss.limit == limit]
        lines += [str(miss) for miss in own[:most]]
        if len(own) > most:
            lines.append(f"{len(own) - most} more miss {limit}.")
    return [f"  {line}" for line in lines]


def _money(plan: Plan, amount: float) -> str:
    return f"{amount:,.2f} {plan.scenario.currency or ''}".strip()


def _instructions(plan: Plan) -> Iterator[list[str]]:
    """The first step has one for every element that is not left to the file's controls."""
    commands, values = plan.outcome.recording.commands, plan.outcome.values
    network = plan.scenario.network
    patterned = network.pumps.link[network.pumps.speed_pattern != NONE]
    is_automatic = np.isin(commands.entries.link, [*network.switched_links, *patterned])
    if is_automatic.any() and not plan.keeps_file_controls:
        ids = [command.id for command in compress(commands.commands, is_automatic)]
        yield ["First", f"Take these off their automatic controls: {', '.join(ids)}"]
    entries = np.flatnonzero(~is_automatic | (not plan.keeps_file_controls)).tolist()
    for step, time in enumerate(plan.times[:-1]):
        changed = [at for at in entries if step == 0 or values[step, at] != values[step - 1, at]]
        for row, at in enumerate(changed):
            before = values[step - 1, at] if step else None
            yield ["" if row else time, _instruction(plan, at, values[step, at], before)]


def _instruction(plan: Plan, entry: int, value: float, before: float | None) -> str:
    commands = plan.outcome.recording.commands
    kind, command = commands.kinds[entry], commands.commands[entry]
    if kind == "setpoint":
        return f"Set booster {command.id} to {value:.2f} mg/L" if value else f"Turn booster {command.id} off"
    if kind == "valve" and commands.is_switched[entry]:
        return f"{'Open' if value else 'Shut'} valve {command.id}"
    if kind == "valve":
        unit = _SETTING_UNITS.get(plan.scenario.network.links.kind[command.link], "")
        return f"Set valve {command.id} to {value:.4g}{unit}"
    speed = f" at speed {value:.2f}" if commands.is_variable[entry] else ""
    if before is None:
        if plan.outcome.case.saved is None and plan.scenario.settings.plan.running is None:  # so it may be either
            return f"Run pump {command.id}{speed}" if value else f"Have pump {command.id} off"
        before = float(plan.scenario.switching.before[-1, entry])
        if bool(before) == bool(value):
            return f"Keep pump {command.id} running{speed}" if value else f"Keep pump {command.id} off"
    if not value:
        return f"Stop pump {command.id}"
    return f"Set pump {command.id} to speed {value:.2f}" if before else f"Start pump {command.id}{speed}"


def _print_figures(plan: Plan, runs: dict[str, Any]) -> None:
    own = runs[_TITLES["plan"]]
    parts = {key: title for key, title in _PARTS_OF_COST.items() if any(run[key] for run in runs.values())}
    currency = plan.scenario.currency or "in the currency of the prices"
    titles = {"cost": f"Cost, {currency}"} | (parts if len(parts) > 1 else {}) | _FIGURES
    rows = [
        [title, *(_shown(run.get(key), key) for run in runs.values())] for key, title in titles.items() if key in own
    ]
    if plan.scenario.has_byproducts and plan.verdict.replayed and not plan.verdict.epanet_misses:
        rows[-1][2] = "hydraulic ones"
    output.print_table(["", *runs], rows)


def _saving_lines(plan: Plan, content: dict[str, Any]) -> list[str]:
    if plan.keeps_file_controls or not plan.feasible:
        return []
    saving, theirs = plan.net_saving, content["file_controls"]["cost"]
    share = f" ({abs(saving / theirs):.1%})" if theirs > 0 else ""
    amount = f"{_money(plan, abs(saving))}{share}"
    compared = f"saves {amount} on" if saving >= 0 else f"costs {amount} more than"
    misses = plan.file_controls.own_misses
    line = f"Net of stored water, the plan {compared} the file's controls{', which miss a limit:' if misses else '.'}"
    return [line, *_miss_lines(misses[:1], 1)]


def _nearest_row(finding: Finding) -> list[str]:
    what = f"{KINDS[finding.kind].title} {finding.id}".strip()
    decimals = _DECIMALS.get(finding.unit, 2)
    figures = [f"{value:z,.{decimals}f}" for value in (finding.value, finding.bound, -finding.by)]
    if finding.kind == "pressure" and is_cut_off(finding.value):
        figures = ["cut off", figures[1], ""]
    return [", ".join(filter(None, (what, finding.condition, finding.unit))), finding.when, *figures]


def _print_tanks(plan: Plan, runs: dict[str, Any]) -> None:
    limits, outcome = plan.outcome.case.limits, plan.outcome
    rows = []
    for at, name in enumerate(outcome.network.tank_ids):
        start, lowest = outcome.levels[0, at], min(outcome.levels[0, at], outcome.extremes.level[:, at].min())
        ends = [run["tank_level_m"][name][-1] for run in runs.values()]
        rows.append([name, *map(_shown, (start, limits.reserve[at], lowest, limits.final_level[at], *ends))])
    if rows:
        headers = ["Tank, m", "Start", "Reserve", "Lowest", "Must end at", *(f"End\n{title}" for title in runs)]
        output.print_table(headers, rows)


def _shown(value: Any, key: str = "") -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if key == "lowest_pressure_m" and is_cut_off(value):
        return "cut off"
    return f"{value:,.2f}" if isinstance(value, float | np.floating) else str(value)
