"""Replay exported episodes in EPANET, and write the largest errors into docs/model.md."""

import numpy as np

from manual import NET1, RICHMOND, THREE_NODE, markdown_table, rewrite
from qahc_cli.policies import play
from qahc_env.epanet.text import InpText
from qahc_env.export import inp_text
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import verify_operation
from qahc_env.verification.replay import replay_plainly
from qahc_env.verification.verdict import level_error

SEEDS = range(3)
RICHMOND_DAYS = 100
RUNS = [
    *((task, policy, "setpoint") for task in (THREE_NODE, NET1) for policy in ("rules", "miqcqp", "ppo")),
    (THREE_NODE, "rules", "mpc"),
    (NET1, "rules", "mpc"),
    (NET1, "ppo", "agent"),
    (RICHMOND, "rules", "setpoint"),
    (RICHMOND, "ppo", "setpoint"),
]
COLUMNS = {
    "level_m": ("Level, m", 1),
    "energy": ("Energy, %", 100),
    "cost": ("Cost, %", 100),
    "chlorine_mean_mg_l": ("Chlorine mean, mg/L", 1),
    "chlorine_p95_mg_l": ("95th percentile", 1),
    "compliance": ("Compliance, points", 100),
}


def largest_errors(task: str, policy: str, dosing: str) -> list[str]:
    recordings = [play(load_scenario(task, dosing=dosing), policy, "test", seed).recording for seed in SEEDS]
    errors = [verify_operation(recording.operation(), recording.trace).errors for recording in recordings]
    return [f"{unit * np.max([each[key] for each in errors]):.4f}" for key, (_, unit) in COLUMNS.items()]


def richmond_levels() -> str:
    """Over many days, because a few are sensitive. EPANET is given the export as it is."""
    scenario, errors = load_scenario(RICHMOND), []
    for seed in range(RICHMOND_DAYS):
        recording = play(scenario, "rules", "test", seed).recording
        text = InpText("the export", inp_text(recording.operation()))
        errors.append(level_error(recording.trace, replay_plainly(text, scenario.network, scenario.hours)))
    return (
        f"Over {RICHMOND_DAYS} `test` days of Richmond under `rules`, plain EPANET's levels are within 0.05 m on "
        f"{np.sum(np.less_equal(errors, 0.05))}.\nThe median day's largest error is {np.median(errors):.4f} m, and the "
        f"worst day's {max(errors):.3f} m."
    )


if __name__ == "__main__":
    headers = ["Task", "Policy", "Dosing", *(title for title, _ in COLUMNS.values())]
    table = markdown_table(headers, [[*run, *largest_errors(*run)] for run in RUNS])
    rewrite("docs/model.md", episodes=f"{table}\n\n{richmond_levels()}")
