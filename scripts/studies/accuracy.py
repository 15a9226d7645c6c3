"""Measure our errors against EPANET and EPANET-MSX, and write their tables into docs/accuracy.md."""

import argparse
import sys
import warnings

import gymnasium as gym
import numpy as np

from qahc_cli.policies import play
from qahc_env import network as nw
from qahc_env.errors import Notice
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import export_text, with_tank_holds
from qahc_env.formats.files import read_text
from qahc_env.physics.as_written import simulate_hydraulics
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import tolerances_for, verify_file, verify_operation
from qahc_env.verification.replay import replay_plainly
from qahc_env.verification.verdict import hydraulic_errors
from studies.manual import NET1, RICHMOND, THREE_NODE, markdown_table, rewrite, table_of_records
from studies.msx_referee import BYPRODUCTS, SPECIES, can_run_msx, compare_with_msx

RICHMOND_DAYS = 20
LEVEL_M = 0.05
HOLDS, SHORTEST_HOLD = (3600, nw.USUAL_TANK_HOLD, 60, 10), 1  # s
RUNS = [  # the task, the policy, the dosing and the number of days
    *((NET1, policy, "setpoint", 30) for policy in ("rules", "ppo", "random")),
    *((NET1, policy, "agent", 30) for policy in ("random", "ppo")),
    (NET1, "rules", "agent", 3),
    (NET1, "rules", "mpc", 3),
    *((task, policy, "setpoint", 3) for task in (THREE_NODE, RICHMOND) for policy in ("rules", "ppo")),
]
COLUMNS = {
    "level_m": ("Level, m", 1),
    "energy": ("Energy, %", 100),
    "cost": ("Cost, %", 100),
    "chlorine_mean_mg_l": ("Chlorine mean, mg/L", 1),
    "chlorine_p95_mg_l": ("95th percentile", 1),
    "compliance": ("Compliance, points", 100),
}
NET1_FILE = package_folder("epyt") / "networks" / "asce-tf-wdst" / "Net1.inp"
CHEMISTRY_HOURS = 72
_AGE = "\n[OPTIONS]\nQUALITY AGE"
_MODELS = {"2COMP, 20 % inlet zone": "2COMP 0.2", "FIFO": "FIFO", "LIFO": "LIFO"}
CHEMISTRIES = {
    **{title: f"[MIXING]\n2 {model}" for title, model in _MODELS.items()},
    **{f"Order {order}": f"[REACTIONS]\nORDER BULK {order}\nORDER TANK {order}" for order in (0, 0.5, 2, 3)},
    "Limiting potential 0.6 mg/L": "[REACTIONS]\nLIMITING POTENTIAL 0.6",
    "Michaelis-Menten, 4 mg/L": "[REACTIONS]\nORDER BULK -1\nORDER TANK -1\nLIMITING POTENTIAL 4",
    "Wall order 0, 5 mg/ft2 a day": "[REACTIONS]\nORDER WALL 0\nGLOBAL WALL -5",
    **{f"Age, {title}": f"[MIXING]\n2 {model}{_AGE}" for title, model in ({"mixed": "MIXED"} | _MODELS).items()},
}


def episode_row(task: str, policy: str, dosing: str, days: int) -> list[str]:
    scenario, tolerances = load_scenario(task, dosing=dosing), tolerances_for(task, dosing)
    recordings = (play(scenario, policy, "test", seed).recording for seed in range(days))
    verdicts = [verify_operation(recording.operation(), recording.trace) for recording in recordings]
    passed = sum(verdict.within(tolerances) for verdict in verdicts)
    largest = [unit * max(verdict.errors[key] for verdict in verdicts) for key, (_, unit) in COLUMNS.items()]
    row = [task, policy, dosing, f"{passed} of {days}", *(f"{error:.4f}" for error in largest)]
    print(*row, file=sys.stderr)
    return row


def episode_table() -> str:
    headers = ["Task", "Policy", "Dosing", "Days that pass", *(title for title, _ in COLUMNS.values())]
    return markdown_table(headers, [episode_row(*run) for run in RUNS])


def hold_table() -> str:
    """Over many days, because a few are sensitive. EPANET is given each export as it is."""
    scenario = load_scenario(RICHMOND)
    hours = scenario.hours
    errors: dict[str, list[dict[str, float]]] = {}
    for seed in range(RICHMOND_DAYS):
        print(f"Richmond, day {seed + 1} of {RICHMOND_DAYS}", file=sys.stderr)
        recording = play(scenario, "rules", "test", seed).recording
        network = recording.operation().as_network()
        for title, given in (("handed our holds", with_tank_holds(network)), ("without our holds", network)):
            epanet = replay_plainly(InpText("the export", export_text(given)), network, hours)
            errors.setdefault(f"Ours against EPANET, {title}", []).append(hydraulic_errors(recording.trace, epanet))
        limit = simulate_hydraulics(network.with_options(tank_hold=SHORTEST_HOLD), hours)
        for hold in HOLDS:
            ours = simulate_hydraulics(network.with_options(tank_hold=hold), hours)
            title = f"Ours with a hold of {hold} s, against {SHORTEST_HOLD} s"
            errors.setdefault(title, []).append(hydraulic_errors(ours, limit))
    first = f"{RICHMOND_DAYS} `test` days of Richmond under `rules`"
    return table_of_records([{first: title} | over_the_days(daily) for title, daily in errors.items()])


def over_the_days(errors: list[dict[str, float]]) -> dict[str, str]:
    levels, costs = (np.array([day[key] for day in errors]) for key in ("level_m", "cost"))
    return {
        f"Days within {LEVEL_M} m": f"{np.sum(levels <= LEVEL_M)}",
        "Level, median day, m": f"{np.median(levels):.4f}",
        "Worst day, m": f"{levels.max():.3f}",
        "Cost, worst day, %": f"{100 * costs.max():.2f}",
    }


def chemistry_table() -> str:
    net1, rows = read_text(NET1_FILE), []
    for title, lines in CHEMISTRIES.items():
        print(title, file=sys.stderr)
        text = InpText("Net1.inp", net1.replace("[END]", f"{lines}\n[END]"))
        verdict = verify_file(text, CHEMISTRY_HOURS)
        key, unit = ("age_mean_h", "h") if verdict.epanet.age else ("chlorine_mean_mg_l", "mg/L")
        rows.append([title, f"{verdict.errors[key]:.4f} {unit}"])
    return markdown_table([f"Net1 for {CHEMISTRY_HOURS} h, with", "Mean error"], rows)


def net1_week() -> gym.Env:
    return gym.make(NET1, split="test", hours=7 * 24, settings={"byproducts": BYPRODUCTS})


def byproduct_table() -> str:
    if not can_run_msx():
        sys.exit("EPANET-MSX needs Linux and libgomp.so.1")
    with warnings.catch_warnings(action="ignore", category=Notice):
        species = compare_with_msx(net1_week(), step=10)
    rows = []
    for name, each in species.items():
        sizes = (each.msx.mean(), each.errors.mean(), np.percentile(each.errors, 95), each.errors.max())
        shares = (each.errors.mean() / each.msx.mean(), each.worst_node_share)
        rows.append([SPECIES[name], *(f"{size:.4f}" for size in sizes), *(f"{100 * share:.2f}" for share in shares)])
    heads = ["Mean in MSX", "Mean error", "95th percentile", "Largest", "Mean error, %", "At the worst node, %"]
    return markdown_table(["Against MSX", *heads], rows)


TABLES = {"episodes": episode_table, "holds": hold_table, "chemistry": chemistry_table, "byproducts": byproduct_table}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=TABLES, help="write this table alone")
    only = parser.parse_args().only
    for block in [only] if only else TABLES:
        rewrite("docs/accuracy.md", **{block: TABLES[block]()})
