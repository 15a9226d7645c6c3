"""EPANET replays exported episodes of the built-in tasks."""

import numpy as np
import pytest

from episodes import NET1, RICHMOND, THREE_NODE
from qahc_cli.policies import play
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import inp_text
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import Tolerances, verify_operation
from qahc_env.verification.replay import replay
from qahc_env.verification.verdict import hydraulic_errors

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
    is_whole = task == THREE_NODE or (policy, dosing, split) == ("rules", "setpoint", "test")
    hours = 24 if is_whole else 14  # the referee slows as it goes
    recording = play(load_scenario(task, dosing=dosing, hours=hours), policy, split, seed=1).recording
    verdict = verify_operation(recording.operation(), recording.trace)
    tolerances = LARGE if task == RICHMOND else CHANGING_DOSES if task == NET1 and dosing != "setpoint" else SMALL
    assert verdict.within(tolerances), verdict.errors


@pytest.mark.parametrize("policy", ["rules", "random"])
@pytest.mark.parametrize("task", [NET1, RICHMOND])
def test_the_hydraulics_agree_on_every_seed_on_which_epanet_converges(task, policy):
    scenario, tolerances, converged = load_scenario(task), LARGE if task == RICHMOND else SMALL, 0
    for seed in range(8):
        recording = play(scenario, policy, "test", seed).recording
        epanet, known = replay(InpText("export", inp_text(recording.operation())), scenario.network, 24, quality=False)
        errors = hydraulic_errors(recording.trace, epanet)
        if "unbalanced" not in [difference.key for difference in known]:
            converged += 1
            assert all(error <= getattr(tolerances, key) for key, error in errors.items()), (seed, errors)
    # Under random speeds EPANET often fails to converge on Richmond.
    assert converged >= (3 if (task, policy) == (RICHMOND, "random") else 8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("policy", ["rules", "random"])
def test_the_three_node_network_agrees_on_every_seed(policy, seed):
    recording = play(load_scenario(THREE_NODE), policy, "test", seed).recording
    verdict = verify_operation(recording.operation(), recording.trace)
    assert verdict.within(SMALL), verdict.errors


def test_a_day_on_which_water_lies_near_the_floor_agrees():
    """Upwind transport misses its compliance by 1.4 points."""
    recording = play(load_scenario(NET1), "rules", "test", seed=3).recording
    assert verify_operation(recording.operation(), recording.trace).compliance < 0.002


def test_chlorine_agrees_while_the_town_is_dry():
    """The tank is empty and the pump is off in hours 13 to 15."""
    recording = play(load_scenario(NET1), "random", "test", seed=9).recording
    verdict = verify_operation(recording.operation(), recording.trace)
    assert "still_zone" in [known.key for known in verdict.known_differences]
    assert np.abs(np.subtract(verdict.ours.chlorine, verdict.epanet.chlorine))[13:16].max() < 0.02
