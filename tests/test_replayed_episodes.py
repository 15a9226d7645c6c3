"""EPANET replays exported episodes of the built-in tasks."""

import pytest

from episodes import NET1, RICHMOND, THREE_NODE
from qahc_cli.policies import play
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import Tolerances, verify_operation

SMALL = Tolerances(level_m=0.02, energy=0.005, cost=0.005, chlorine_mean_mg_l=0.01, chlorine_p95_mg_l=0.04)
CHANGING_DOSES = Tolerances(level_m=0.02, energy=0.005, cost=0.005, chlorine_mean_mg_l=0.02, chlorine_p95_mg_l=0.08)
LARGE = Tolerances(level_m=0.05, energy=0.01, cost=0.01, chlorine_mean_mg_l=0.02, chlorine_p95_mg_l=0.08)


@pytest.mark.parametrize(
    ("task", "policy", "dosing", "split"),
    [
        *((task, policy, "setpoint", "test") for task in (NET1, THREE_NODE) for policy in ("rules", "miqcqp", "ppo")),
        (NET1, "rules", "setpoint", "shift"),
        (NET1, "constant", "setpoint", "shift"),
        (NET1, "file-controls", "setpoint", "test"),
        (NET1, "rules", "mpc", "test"),
        (NET1, "ppo", "agent", "test"),
        (THREE_NODE, "rules", "mpc", "test"),
        (THREE_NODE, "random", "agent", "shift"),
        (RICHMOND, "rules", "setpoint", "test"),
        (RICHMOND, "rules", "setpoint", "shift"),
    ],
)
def test_epanet_agrees(task, policy, dosing, split):
    recording = play(load_scenario(task, dosing=dosing), policy, split, seed=1).recording
    verdict = verify_operation(recording.operation(), recording.trace)
    tolerances = LARGE if task == RICHMOND else CHANGING_DOSES if task == NET1 and dosing != "setpoint" else SMALL
    assert verdict.within(tolerances), verdict.errors
