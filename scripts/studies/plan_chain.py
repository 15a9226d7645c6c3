"""Plan days of Net3, each from the last one's state, and judge them all in one run of plain EPANET on the user's file.

Beside them stand the file's controls, with the lowest fixed set point that keeps the floor. It writes a table of
docs/accuracy.md, and exits 1 unless the plans keep the floor at a lower cost.
"""

import dataclasses
import datetime
import sys
import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

import qahc_baselines
from qahc_env.formats.epanet.library import package_folder
from qahc_env.scenario.settings import Chlorine
from studies.manual import rewrite, table_of_records
from studies.plan_judge import Judgement, judge
from studies.plan_misses import chlorine_of
from studies.plan_prices import MARKET_FILE, market_by_hour, market_keys

NET3 = package_folder("wntr") / "library/networks/Net3.inp"
FLOOR, CEILING = 0.2, 4.0  # mg/L
_START = datetime.datetime(2024, 3, 12)
_BISECTION_STEP = 60  # s, of quality. One run at the plans' 10 s takes minutes, and blurs thin slugs less
_MOST_DAYS = 19  # before the clocks change


def keys_of(price_file: Path, boosters: list[str]) -> dict[str, Any]:
    return {
        "pumps": {"max_starts": 4},
        "valves": {"controlled": ["330"]},  # the bypass, which the file's controls switch together with pump 335
        "tanks": {"initial_chlorine": 1.0},
        "chlorine": {"source": 1.0, "initial": 1.0, "bulk_decay": 0.5, "band": [FLOOR, CEILING], "boosters": boosters},
        "prices": market_keys(price_file),
    }


def chained_plans(keys: dict[str, Any], days: int, effort: float) -> list[dict[str, Any]]:
    """The JSON of each."""
    plans = []
    with tempfile.TemporaryDirectory() as folder:
        state = Path(folder) / "state.json"
        for day in range(days):
            start, saved = (None, state) if day else (_START, None)
            plan = qahc_baselines.plan(NET3, start, state=saved, settings=keys, effort=effort)
            plan.save_state(state)
            plans.append(plan.to_json())
            missed = [each["message"] for each in plans[-1]["violations"]]
            print(plan, f"lowest chlorine {plans[-1]['lowest_chlorine_mg_l']:.3f}", *missed[:1], file=sys.stderr)
    return plans


def judged_as_one(plans: list[dict[str, Any]], keys: dict[str, Any], prices: list[float]) -> Judgement:
    def joined(kind: str) -> dict[str, list[float]]:
        return {name: [value for plan in plans for value in plan[kind][name]] for name in plans[0][kind]}

    unplanned = {hour for hour in range(len(prices)) if plans[hour // 24]["keeps_file_controls"]}
    water = chlorine_of(keys, joined("setpoint"))
    conditions = {"valves": joined("valve"), "unplanned_steps": unplanned, "water": water}
    return judge(NET3, joined("speed"), len(prices), prices, **conditions)


def with_lowest_fixed_setpoint(keys: dict[str, Any], prices: list[float]) -> tuple[float, Judgement]:
    """To 0.01 mg/L. If none within the band keeps the floor, it is the highest."""

    def run(hundredths: int) -> Judgement:
        setpoints = {booster: [hundredths / 100] * len(prices) for booster in keys["chlorine"]["boosters"]}
        water = dataclasses.replace(chlorine_of(keys, setpoints), quality_step=_BISECTION_STEP)
        found = judge(NET3, {}, len(prices), prices, water=water)
        print(f"Fixed at {hundredths / 100:.2f}: lowest chlorine {_lowest_chlorine(found):.4f}", file=sys.stderr)
        return found

    too_low, enough = -1, round(100 * CEILING)
    best = run(enough)
    while enough - too_low > 1 and _lowest_chlorine(best) >= FLOOR:
        middle = (too_low + enough) // 2
        if _lowest_chlorine(found := run(middle)) >= FLOOR:
            enough, best = middle, found
        else:
            too_low = middle
    return enough / 100, best


def _lowest_chlorine(run: Judgement) -> float:
    assert run.water
    return min(run.water.lowest.values())


def _chlorine_cost(run: Judgement) -> float:
    assert run.water
    return run.water.dosed_kg * Chlorine().price


def _total_cost(run: Judgement) -> float:
    return run.cost + _chlorine_cost(run)


def _row(title: str, run: Judgement) -> dict[str, str]:
    assert run.water
    return {
        "Operation": title,
        "Energy, EUR": f"{run.cost:,.2f}",
        "Chlorine, EUR": f"{_chlorine_cost(run):,.2f}",
        "Both, EUR": f"{_total_cost(run):,.2f}",
        "Chlorine, mg/L": f"{_lowest_chlorine(run):.3f} to {max(run.water.highest.values()):.2f}",
        "Lowest pressure, m": f"{min(run.lowest_pressure[node] for node in run.consumers):.2f}",
        "Lowest levels, m": ", ".join(f"{level:.2f}" for level in run.lowest_level.values()),
        "Stored at the end, m3": f"{sum(run.final_volume.values()):,.0f}",
    }


def main(
    folder: Annotated[Path, typer.Argument(help="With the prices of 2024.")],
    days: Annotated[int, typer.Option(min=1, max=_MOST_DAYS)] = 14,
    effort: float = 1.0,
    boosters: Annotated[str, typer.Option(help="Junctions, with commas between.")] = "10,61",
    write: Annotated[bool, typer.Option(help="Write the table into the manual.")] = True,
) -> None:
    price_file = folder.resolve() / MARKET_FILE
    keys, prices = keys_of(price_file, boosters.split(",")), market_by_hour(price_file, _START, 24 * days).tolist()
    plans = chained_plans(keys, days, effort)
    planned = judged_as_one(plans, keys, prices)
    setpoint, fixed = with_lowest_fixed_setpoint(keys, prices)
    table = table_of_records(
        [
            _row(f"Plans, {sum(plan['feasible'] for plan in plans)} of {days} called feasible", planned),
            _row(f"The file's controls, at {setpoint:.2f} mg/L", fixed),
        ]
    )
    print(table)
    expected = sum(plan["energy_cost"] + plan["chlorine_cost"] for plan in plans)
    print(f"By their own account the plans cost {expected:,.2f}.")
    if _lowest_chlorine(fixed) < FLOOR:
        print("No fixed set point within the band keeps the floor.")
    if write:
        rewrite("docs/accuracy.md", plan_chain=table)
    raise typer.Exit(_lowest_chlorine(planned) < FLOOR or _total_cost(planned) >= _total_cost(fixed))


if __name__ == "__main__":
    typer.run(main)
