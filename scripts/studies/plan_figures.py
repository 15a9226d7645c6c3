"""Plan the public networks, judge each plan by EPANET alone, and write the table of docs/accuracy.md.

It takes about 40 minutes. Rows are kept in runs/plan_figures, and are not planned again: delete those that are stale.
"""

import json
import re
import sys
import time
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import typer

import qahc_baselines
from qahc_env.formats.epanet.library import package_folder
from qahc_env.scenario.series import PRICE_SHAPE
from studies.manual import rewrite, table_of_records
from studies.plan_judge import FIELD_STEP, judge
from studies.plan_misses import DefaultLimits, FieldReport, in_the_field
from studies.plan_prices import MARKET_FILE, market_keys

_C_TOWN_DAY, _C_TOWN_COST = "2024-03-12", 338.49
_POORMOND_COSTS = 114.698, 114.240, 127.492, 139.076, 101.917
_NET6 = package_folder("wntr") / "library/networks/Net6.inp"
_KEPT = Path(__file__).parents[2] / "runs" / "plan_figures"


class Challenge(NamedTuple):
    title: str
    file: str
    keys: dict[str, Any]
    to_beat: float | Literal["the file's controls"]
    seeds: int
    start: str | None = None
    hours: int = 24
    currency: float = 1.0  # of the file's unit


def as_published(keys: dict[str, Any], hydraulic_step: int) -> dict[str, Any]:
    """A figure to beat is for its own step and for exact demand, and lets a pump idle."""
    pumps, plan = keys["pumps"] | {"min_flow": 0}, keys.get("plan", {}) | {"demand_margin": 0}
    return keys | {"hydraulic_step": hydraulic_step, "pumps": pumps, "plan": plan}


def anytown(starts: int, optimum: float) -> Challenge:
    keys = {
        "pumps": {"controlled": ["111", "222", "333"], "min_speed": 1, "max_starts": starts},
        "tanks": {"safe_level": 66.53},
        "pressure": {"minimum": {"55": 42, "90": 51, "170": 30}},
        "plan": {"repeats": True},
    }
    title = f"Anytown, starts: {starts}"
    return Challenge(title, "anytown_modified.inp", as_published(keys, 1800), optimum, 3, currency=0.01)


def van_zyl(title: str, **pumps: int) -> Challenge:
    keys = {"pumps": {"controlled": ["pmp1", "pmp2", "pmp6"], "min_speed": 1, **pumps}, "tanks": {"safe_level": 0}}
    return Challenge(title, "van_zyl.inp", as_published(keys, 3600), 335.90, 1)


def problems(folder: Path) -> list[Challenge]:
    c_town = {
        "pumps": {"controlled": [f"PU{number}" for number in range(1, 12)], "min_speed": 1, "max_starts": 4},
        "prices": market_keys(folder / MARKET_FILE),
    }
    published, without_margin = as_published(c_town, 900), c_town | {"plan": {"demand_margin": 0}}
    poormond = tomllib.loads(Path(__file__).with_name("plan_poormond.toml").read_text("utf-8"))
    # A plan's default prices, stated so that the judge reads them for itself.
    usual_day = {f"{hour:02}:00-{(hour + 1) % 24:02}:00": 0.1 * shape for hour, shape in enumerate(PRICE_SHAPE)}
    return [
        anytown(1, 3900.25),
        anytown(2, 3606.83),
        anytown(3, 3575.54),
        Challenge("C-Town, a day", "ctown.inp", published, _C_TOWN_COST, 8, _C_TOWN_DAY),
        Challenge("C-Town, a day at 1 min, no margin", "ctown.inp", without_margin, _C_TOWN_COST, 3, _C_TOWN_DAY),
        Challenge("C-Town, a day, all defaults", "ctown.inp", c_town, _C_TOWN_COST, 3, _C_TOWN_DAY),
        Challenge("C-Town, a week", "ctown.inp", published, "the file's controls", 1, _C_TOWN_DAY, 168),
        van_zyl("van Zyl"),
        van_zyl("van Zyl, starts: 3", max_starts=3),
        *(
            Challenge(f"Poormond, day {day}", f"poormond/day_{day}.inp", poormond, cost, 3)
            for day, cost in enumerate(_POORMOND_COSTS, 1)
        ),
        Challenge("Net6, a day, all defaults", str(_NET6), {"prices": {"bands": usual_day}}, "the file's controls", 1),
    ]


def keeps_limits(report: FieldReport) -> bool:
    """A cost counts only if it takes nothing at all from the limits on pressures and levels."""
    return not report.broken and all(report.worst[kind].by <= 0 for kind in ("pressure", "level"))


def row(folder: Path, problem: Challenge, effort: float = 1.0) -> dict[str, str]:
    path, keys = folder / problem.file, problem.keys
    costs, gaps = [], []
    longest, kept = 0.0, 0
    for seed in range(problem.seeds):
        began = time.perf_counter()
        plan = qahc_baselines.plan(path, problem.start, problem.hours, settings=keys, seed=seed, effort=effort)
        page = plan.to_json()
        seconds = time.perf_counter() - began
        longest = max(longest, seconds)
        report = in_the_field(path, keys, page, DefaultLimits.of(plan))
        costs.append(report.run.cost * problem.currency)
        gaps.append(abs(plan.energy_cost / report.run.cost - 1))
        kept += plan.feasible and keeps_limits(report)
        print(problem.title, seed, costs[-1], f"{seconds:.0f} s", plan, report.broken or "", file=sys.stderr)
        print(f"  net of stored water, it saves {plan.net_saving:.2f}", file=sys.stderr)
    to_beat = problem.to_beat
    if isinstance(to_beat, str):
        step = keys.get("hydraulic_step", FIELD_STEP)
        to_beat = judge(path, {}, problem.hours, page["price"], hydraulic_step=step).cost
    return {
        "Problem": problem.title,
        "To beat": f"{to_beat:,.2f}",
        "Cost, by seed": ", ".join(f"{cost:,.2f}" for cost in costs),
        "Worst, % above": f"{100 * (max(costs) / to_beat - 1):+z.2f}",
        "Within limits": f"{kept} of {problem.seeds}",
        "Our cost's error, %": f"{100 * max(gaps):.3f}",
        "Longest, s": f"{longest:.0f}",
    }


def kept_row(folder: Path, problem: Challenge) -> dict[str, str]:
    path = _KEPT / f"{re.sub('[^a-z0-9]+', '_', problem.title.lower())}.json"
    if not path.exists():
        _KEPT.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(row(folder, problem)), "utf-8")
    return json.loads(path.read_text("utf-8"))


def main(folder: Annotated[Path, typer.Argument(help="With the four networks and the prices of 2024.")]) -> None:
    folder = folder.resolve()
    qahc_baselines.plan(folder / "van_zyl.inp", effort=0.001)  # may compile
    rewrite("docs/accuracy.md", plans=table_of_records([kept_row(folder, problem) for problem in problems(folder)]))


if __name__ == "__main__":
    typer.run(main)
