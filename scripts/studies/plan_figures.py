"""Plan the public networks, judge each plan by EPANET alone, and write the table of docs/accuracy.md."""

import sys
import time
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
import typer

import qahc_baselines
from qahc_env.plans.result import Plan
from studies.manual import rewrite, table_of_records
from studies.plan_judge import Judgement, judge


class Challenge(NamedTuple):
    title: str
    file: str
    keys: dict[str, Any]
    to_beat: float | None  # None for the file's controls
    seeds: int
    start: str | None = None
    hours: int = 24
    currency: float = 1.0  # of the file's unit


def problems(folder: Path) -> list[Challenge]:
    anytown = {
        "tanks": {"safe_level": 66.53},
        "pressure": {"minimum": {"55": 42, "90": 51, "170": 30}},
        "plan": {"repeats": True},
    }
    c_town = {
        "pumps": {"controlled": [f"PU{number}" for number in range(1, 12)], "max_starts": 4},
        "prices": {"file": folder / "smard_day_ahead_2024.csv", "column": "Deutschland", "unit": "EUR/MWh"},
    }
    van_zyl = {"tanks": {"safe_level": 0}}
    found = []
    for starts, optimum in ((1, 3900.25), (2, 3606.83), (3, 3575.54)):
        keys = anytown | {"pumps": {"max_starts": starts}}
        found.append(Challenge(f"Anytown, starts: {starts}", "anytown_modified.inp", keys, optimum, 3, currency=0.01))
    return [
        *found,
        Challenge("C-Town, a day", "ctown.inp", c_town, 338.49, 3, "2024-03-12"),
        Challenge("C-Town, a week", "ctown.inp", c_town, None, 1, "2024-03-12", 168),
        Challenge("van Zyl", "van_zyl.inp", van_zyl, 335.90, 1),
        Challenge("van Zyl, starts: 3", "van_zyl.inp", van_zyl | {"pumps": {"max_starts": 3}}, 335.90, 1),
    ]


def keeps_limits(plan: Plan, run: Judgement) -> bool:
    case, scenario = plan.outcome.case, plan.scenario
    on = plan.speeds.to_numpy() > 0
    before_first = on[-1] if scenario.switching.cycle else np.zeros_like(on[-1])
    starts = on & ~np.vstack([before_first, on[:-1]])
    in_a_day = np.lib.stride_tricks.sliding_window_view(starts, 24, axis=0).sum(axis=-1)
    checks = (
        (run.lowest_pressure, scenario.network.node_ids, case.limits.pressure),
        (run.lowest_level, scenario.network.tank_ids, case.limits.reserve),
        (run.final_level, scenario.network.tank_ids, case.limits.final_level),
    )
    is_above = all(found[name] >= low for found, ids, lows in checks for name, low in zip(ids, lows, strict=True))
    return is_above and bool((in_a_day <= scenario.switching.max_starts).all())


def row(folder: Path, problem: Challenge) -> dict[str, str]:
    path = folder / problem.file
    costs, gaps = [], []
    longest, kept = 0.0, 0
    for seed in range(problem.seeds):
        began = time.perf_counter()
        plan = qahc_baselines.plan(path, problem.start, problem.hours, settings=problem.keys, seed=seed)
        seconds = time.perf_counter() - began
        longest = max(longest, seconds)
        prices = plan.hourly.price.to_numpy() if "prices" in problem.keys else None
        run = judge(path, plan.speeds.to_dict("list"), problem.hours, prices)
        costs.append(run.cost * problem.currency)
        gaps.append(abs(plan.energy_cost / run.cost - 1))
        kept += keeps_limits(plan, run)
        print(problem.title, seed, costs[-1], f"{seconds:.0f} s", file=sys.stderr)
    to_beat = problem.to_beat or judge(path, {}, problem.hours, prices).cost
    return {
        "Problem": problem.title,
        "To beat": f"{to_beat:,.2f}",
        "Cost, by seed": ", ".join(f"{cost:,.2f}" for cost in costs),
        "Worst, % above": f"{100 * (max(costs) / to_beat - 1):+z.2f}",
        "Within limits": f"{kept} of {problem.seeds}",
        "Our cost's error, %": f"{100 * max(gaps):.3f}",
        "Longest, s": f"{longest:.0f}",
    }


def main(folder: Annotated[Path, typer.Argument(help="With the three networks and the prices of 2024.")]) -> None:
    qahc_baselines.plan(folder / "van_zyl.inp", effort=0.001)  # may compile
    rewrite("docs/accuracy.md", plans=table_of_records([row(folder, problem) for problem in problems(folder)]))


if __name__ == "__main__":
    typer.run(main)
