"""Plan seeded cases, judge each plan that is called feasible in plain EPANET, and write a table of docs/accuracy.md.

It exits 1 if such a plan breaks a limit, or if a case ends in an error.
"""

import json
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import qahc_baselines
from qahc_env.formats.files import write_atomically
from qahc_env.plans.result import Plan
from studies.manual import ROOT, rewrite, table_of_records
from studies.plan_misses import DefaultLimits, in_the_field
from studies.plan_trial_cases import TrialCase, all_sites, case_name, draw_case

Record = dict[str, Any]

_COLUMNS = {
    "Pressure, m": ("pressure", "pressure at margin"),
    "Level, m": ("level",),
    "Chlorine, mg/L": ("chlorine",),
}


def plan_of(case: TrialCase) -> Plan:
    site = case.site
    return qahc_baselines.plan(
        site.path, case.start, case.hours, tank_levels=case.levels, settings=case.keys, effort=site.effort
    )


def tried(case: TrialCase) -> Record:
    plan = plan_of(case)
    page = json.loads(json.dumps(plan.to_json()))
    if not page["feasible"]:
        return {"feasible": False, "violations": [each["message"] for each in page["violations"]]}
    report = in_the_field(case.site.path, case.keys, page, DefaultLimits.of(plan))
    return {
        "feasible": True,
        "keeps_file_controls": page["keeps_file_controls"],
        "worst": {kind: miss.by for kind, miss in report.worst.items()},
        "broken": report.broken,
        "cost_error": abs(page["energy_cost"] - report.run.cost) / (abs(report.run.cost) or 1),
    }


def _recorded(case: TrialCase) -> Record:
    began = time.perf_counter()
    try:
        record = tried(case)
    except Exception:  # it counts against the trials, and the other cases go on
        record = {"feasible": False, "error": traceback.format_exc()}
    asked = {"start": case.start, "hours": case.hours, "levels": case.levels, "keys": case.keys}
    return record | asked | {"group": case.site.group, "seconds": round(time.perf_counter() - began, 1)}


def _has_failed(record: Record) -> bool:
    return bool(record.get("broken") or record.get("error"))


def _in_brief(record: Record) -> str:
    if "error" in record:
        return f"ERROR {record['error'].splitlines()[-1]}"
    if not record["feasible"]:
        return f"infeasible: {record['violations'][0]}"
    return f"BROKEN {record['broken']}" if record["broken"] else "holds"


def _row(group: str, records: Sequence[Record]) -> dict[str, str]:
    feasible = [record for record in records if record["feasible"]]

    def worst(kinds: Sequence[str], digits: int) -> str:
        misses = [record["worst"][kind] for record in feasible for kind in kinds if kind in record["worst"]]
        return f"{max(0, *misses):.{digits}f}" if misses else "-"

    return {
        "Network": group,
        "Cases": str(len(records)),
        "Feasible": str(len(feasible)),
        "Hold in EPANET": str(sum(not record["broken"] for record in feasible)),
        **{title: worst(kinds, 3) for title, kinds in _COLUMNS.items()},
        "Dry tanks": worst(["dry at margin"], 0),
        "Cost's error, %": f"{100 * max(record['cost_error'] for record in feasible):.3f}" if feasible else "-",
    }


def table_of(records: Sequence[Record]) -> str:
    groups = dict.fromkeys(record["group"] for record in records)
    rows = [_row(group, [record for record in records if record["group"] == group]) for group in groups]
    return table_of_records([*rows, _row("All", records)])


def main(
    folder: Annotated[Path, typer.Argument(help="With C-Town and the prices of 2024.")],
    seed: int = 0,
    case: Annotated[list[str] | None, typer.Option(help="Run just this one, such as Net3-2, and show it.")] = None,
    resume: Annotated[bool, typer.Option(help="Keep the cases that an earlier run finished.")] = False,
    write: Annotated[bool, typer.Option(help="Write the table into the manual.")] = True,
) -> None:
    sites = all_sites(folder.resolve())
    cases = {case_name(site, number): (site, number) for site in sites for number in range(site.cases)}
    if unknown := set(case or ()) - set(cases):
        raise typer.BadParameter(f"{min(unknown)} is none of {', '.join(cases)}", param_hint="--case")
    store = ROOT / "runs" / "plan_trials" / f"seed_{seed}"
    store.mkdir(parents=True, exist_ok=True)
    if not resume and not case:
        for stale in store.glob("*.json"):
            stale.unlink()
    records = []
    for name in case or cases:
        file = store / f"{name}.json"
        if not (resume and file.exists()):
            write_atomically(file, json.dumps(_recorded(draw_case(*cases[name], seed)), indent=1))
        records.append(json.loads(file.read_text("utf-8")))
        print(name, f"{records[-1]['seconds']} s", _in_brief(records[-1]), file=sys.stderr)
    print(json.dumps(records, indent=1) if case else table_of(records))
    if write and not case:
        rewrite("docs/accuracy.md", plan_trials=table_of(records))
    raise typer.Exit(any(map(_has_failed, records)))


if __name__ == "__main__":
    typer.run(main)
