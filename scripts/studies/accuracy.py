"""Replay exported episodes in EPANET, and write the errors into docs/accuracy.md."""

import argparse
import sys

import numpy as np

from qahc_cli.policies import play
from qahc_env import network as nw
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import export_text, with_tank_holds
from qahc_env.physics.as_written import simulate_hydraulics
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import tolerances_for, verify_operation
from qahc_env.verification.replay import replay_plainly
from qahc_env.verification.verdict import hydraulic_errors
from studies.manual import NET1, RICHMOND, THREE_NODE, markdown_table, rewrite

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


def hold_table(days: int) -> str:
    """Over many days, because a few are sensitive. EPANET is given each export as it is."""
    scenario = load_scenario(RICHMOND)
    hours = scenario.hours
    errors: dict[str, list[dict[str, float]]] = {}
    for seed in range(days):
        print(f"Richmond, day {seed + 1} of {days}", file=sys.stderr)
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
    headers = [f"Days within {LEVEL_M} m", "Level, median day, m", "Worst day, m", "Cost, worst day, %"]
    return markdown_table(
        [f"{days} `test` days of Richmond under `rules`", *headers],
        [[title, *over_the_days(daily)] for title, daily in errors.items()],
    )


def over_the_days(errors: list[dict[str, float]]) -> list[str]:
    levels, costs = (np.array([day[key] for day in errors]) for key in ("level_m", "cost"))
    return [
        f"{np.sum(levels <= LEVEL_M)}",
        f"{np.median(levels):.4f}",
        f"{levels.max():.3f}",
        f"{100 * costs.max():.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["episodes", "holds"], help="write this table alone")
    arguments = parser.parse_args()
    if arguments.only != "holds":
        rewrite("docs/accuracy.md", episodes=episode_table())
    if arguments.only != "episodes":
        rewrite("docs/accuracy.md", holds=hold_table(RICHMOND_DAYS))


if __name__ == "__main__":
    main()
