"""Set plug flow and the chemistry of files beside EPANET, and write the errors into docs/accuracy.md."""

import argparse
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import qahc_baselines
from manual import NET1, RICHMOND, markdown_table, rewrite
from qahc_env.epanet.library import package_folder
from qahc_env.epanet.text import InpText
from qahc_env.evaluation.player import Player
from qahc_env.export import inp_text
from qahc_env.files import read_text
from qahc_env.recording.episode import Recording
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import verify_file, verify_operation
from qahc_env.verification.replay import replay
from qahc_env.verification.verdict import chlorine_errors

DAYS = range(10)
_FILES = package_folder("epyt") / "networks" / "asce-tf-wdst"
TASKS = {"Net1": NET1, "Net3": str(_FILES / "Net3.inp"), "Richmond": RICHMOND}
DOSINGS = {"setpoint": "Set point", "agent": "Drawn each hour"}
TARGETS = np.array([0.002, 0.01, 0.2])  # the first three of `day_errors`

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


def rules_with_jumping_doses(env: Any) -> Callable[[np.ndarray], np.ndarray]:
    """The pumps of `rules`. Any doses that the policy sets are drawn anew each hour, uniformly up to the highest."""
    rules, pumps = qahc_baselines.make("rules", env), len(env.unwrapped.scenario.pumps)

    def policy(observation: np.ndarray) -> np.ndarray:
        return np.append(rules(observation)[:pumps], env.action_space.sample()[pumps:])

    policy.reset = rules.reset  # type: ignore[attr-defined]
    return policy


def recorded_days(task: str, dosing: str, days: range = DAYS) -> list[Recording]:
    scenario = load_scenario(task, dosing=dosing)
    player = Player(rules_with_jumping_doses, scenario, "test")
    return [player.play(seed).recording for seed in days]


def day_errors(day: Recording) -> list[float]:
    """The mean and the 95th percentile where water is delivered, compliance in points, and the two at all nodes."""
    verdict = verify_operation(day.operation(), day.trace)
    errors = verdict.errors
    at_all_nodes = errors["chlorine_mean_mg_l"], errors["chlorine_p95_mg_l"]
    return [*(verdict.where_delivered or {}).values(), 100 * errors["compliance"], *at_all_nodes]


def unmended_errors(day: Recording) -> list[float]:
    """The first two of those, against an EPANET that is left to err at pipes that stop."""
    operation = day.operation()
    export = InpText("the export", inp_text(operation))
    epanet, _ = replay(export, operation.as_network(), operation.hours, compensates_quality=False)
    return list(chlorine_errors(day.trace, epanet, np.array(epanet.is_supplied)).values())


def transport_table() -> str:
    rows = []
    for name, task in TASKS.items():
        for dosing, title in DOSINGS.items():
            errors = np.array([day_errors(day) + unmended_errors(day) for day in recorded_days(task, dosing)])
            print(name, dosing, errors.round(5), sep="\n", file=sys.stderr)
            within = (errors[:, : len(TARGETS)] <= TARGETS).all(axis=1).sum()
            rows.append([name, title, f"{within} of {len(DAYS)}", *(f"{worst:.4f}" for worst in errors.max(axis=0))])
    headers = [
        "Network",
        "Doses",
        "Days on target",
        "Delivered: mean",
        "95th percentile",
        "Compliance, points",
    ]
    headers += ["All nodes: mean", "95th percentile", "Delivered, EPANET unmended: mean", "95th percentile"]
    return markdown_table(headers, rows)


def chemistry_table() -> str:
    net1, rows = read_text(_FILES / "Net1.inp"), []
    for title, lines in CHEMISTRIES.items():
        print(title, file=sys.stderr)
        text = InpText("Net1.inp", net1.replace("[END]", f"{lines}\n[END]"))
        verdict = verify_file(text, CHEMISTRY_HOURS)
        key, unit = ("age_mean_h", "h") if verdict.epanet.age else ("chlorine_mean_mg_l", "mg/L")
        rows.append([title, f"{verdict.errors[key]:.4f} {unit}"])
    return markdown_table([f"Net1 for {CHEMISTRY_HOURS} h, with", "Mean error"], rows)


def main() -> None:
    tables = {"plug_flow": transport_table, "chemistry": chemistry_table}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="write this table alone")
    only = parser.parse_args().only
    for name in [only] if only else tables:
        rewrite("docs/accuracy.md", **{name: tables[name]()})


if __name__ == "__main__":
    main()
