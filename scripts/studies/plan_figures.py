"""Plan the public networks, judge each plan by EPANET alone, and write the table of docs/accuracy.md."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import qahc_baselines
from qahc_env.plans.result import Plan
from studies.manual import markdown_table, rewrite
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
    return [
        *(
            Challenge(
                f"Anytown, starts: {starts}",
                "anytown_modified.inp",
                anytown | {"pumps": {"max_starts": starts}},
                optimum,
                3,
                currency=0.01,
            )
            for starts, optimum in ((1, 3900.25), (2, 3606.83), (3, 3575.54))
        ),
        Challenge("C-Town, a day", "ctown.inp", c_town, 338.49, 3, "2024-03-12"),
        Challenge("C-Town, a week", "ctown.inp", c_town, None, 1, "2024-03-12", 168),
        Challenge("van Zyl", "van_zyl.inp", van_zyl, 335.90, 1),
        Challenge("van Zyl, starts: 3", "van_zyl.inp", van_zyl | {"pumps": {"max_starts": 3}}, 335.90, 1),
    ]


def keeps_limits(plan: Plan, run: Judgement) -> bool:
    case = plan.outcome.case
    network, limits, on = case.network, case.limits, plan.speeds.to_numpy() > 0
    starts = on & ~np.vstack([on[-1] * bool(case.switching.cycle), on[:-1]])
    in_a_day = np.lib.stride_tricks.sliding_window_view(starts, 24, axis=0).sum(axis=-1)
    checks = (
        (run.lowest_pressure, network.node_ids, limits.pressure),
        (run.lowest_level, network.tank_ids, limits.reserve),
        (run.final_level, network.tank_ids, limits.final_level),
    )
    is_above = all(found[name] >= low for found, ids, lows in checks for name, low in zip(ids, lows, strict=True))
    return is_above and bool((in_a_day <= case.switching.max_starts).all())


def row(folder: Path, problem: Challenge) -> list[str]:
    path, costs, seconds, gaps, kept = folder / problem.file, [], [], [], 0
    for seed in range(problem.seeds):
        began = time.perf_counter()
        plan = qahc_baselines.plan(path, problem.start, problem.hours, settings=problem.keys, seed=seed)
        seconds.append(time.perf_counter() - began)
        prices = plan.hourly.price.to_numpy() if "prices" in problem.keys else None
        run = judge(path, plan.speeds.to_dict("list"), problem.hours, prices)
        costs.append(run.cost * problem.currency)
        gaps.append(abs(plan.energy_cost / run.cost - 1))
        kept += keeps_limits(plan, run)
        print(problem.title, seed, costs[-1], f"{seconds[-1]:.0f} s", file=sys.stderr)
    to_beat = problem.to_beat or judge(path, {}, problem.hours, prices).cost
    figures = [
        f"{to_beat:,.2f}",
        ", ".join(f"{cost:,.2f}" for cost in costs),
        f"{100 * (max(costs) / to_beat - 1):+z.2f}",
    ]
    return [problem.title, *figures, f"{kept} of {problem.seeds}", f"{100 * max(gaps):.3f}", f"{max(seconds):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the three networks and the prices of 2024")
    folder = parser.parse_args().folder
    qahc_baselines.plan(folder / "van_zyl.inp", effort=0.001)  # may compile
    heads = [
        "Problem",
        "To beat",
        "Cost, by seed",
        "Worst, % above",
        "Within limits",
        "Our cost's error, %",
        "Longest, s",
    ]
    rewrite("docs/accuracy.md", plans=markdown_table(heads, [row(folder, problem) for problem in problems(folder)]))


if __name__ == "__main__":
    main()
