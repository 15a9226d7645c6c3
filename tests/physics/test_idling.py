"""A running pump never draws nothing, and what EPANET counts stays apart from the rest."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import CASES, CUSTOM, play
from qahc_env.physics.as_written import simulate_hydraulics
from towns import read, town

DEAD_HEAD = CASES / "defaults" / "dead_head" / "town.inp"
WEIGHT = 9.80232  # kN/m3
SHUT_OFF_KW = WEIGHT * 50 * 1.33334 * 0.010 / 0.35  # its efficiency rises to 35 % at 10 L/s
DESIGN_KW = WEIGHT * 0.028 * 42 / 0.75  # of the town's pump

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def test_a_pump_against_a_shut_pipe_draws_the_limit_of_its_curves():
    trace = simulate_hydraulics(read(DEAD_HEAD.read_text().replace("1500 300 120 0 Open", "1500 300 120 0 Closed")), 2)
    assert (trace.energy_kwh, trace.idle_kwh) == pytest.approx((0, 2 * SHUT_OFF_KW), rel=1e-4, abs=1e-6)
    assert round(SHUT_OFF_KW, 1) == 18.7


@pytest.mark.parametrize(
    ("changes", "kw"),
    [
        ({"status": "AB CLOSED"}, 0.4 * DESIGN_KW),
        ({"status": "AB CLOSED\nP 0.8"}, 0.4 * DESIGN_KW * 0.8**3),
        ({"status": "AB CLOSED", "options": "SPECIFIC GRAVITY 1.2"}, 0.4 * DESIGN_KW * 1.2),
        ({"status": "AB CLOSED", "curves": "e 10 50\ne 28 75", "energy": "PUMP P EFFIC e"}, 0.4 * DESIGN_KW),
        ({"status": "AB CLOSED", "PUMPS": "P R A POWER 9"}, 9 / 0.75),
        ({"TANKS": "T 95 3 0.5 8 16 0"}, 0.4 * DESIGN_KW),
        ({"status": "AB CLOSED", "pipes": "BYPASS A R 1 900 140"}, 0.4 * DESIGN_KW),
        ({"status": "P CLOSED"}, 0),
    ],
    ids=["shut", "slowed", "brine", "a curve without an origin", "constant power", "short of head", "bypassed", "off"],
)
def test_without_such_a_limit_it_draws_a_share_of_its_design_power(changes, kw):
    trace = simulate_hydraulics(read(town(**changes)), 1)
    assert trace.energy_kwh + trace.idle_kwh == pytest.approx(kw, rel=1e-4)
    assert trace.energy_cost + trace.idle_cost == pytest.approx(0.1 * kw, rel=1e-4)


def test_a_pump_at_work_has_no_idle_part():
    assert simulate_hydraulics(read(town()), 8).idle_kwh == 0


def test_the_demand_charge_is_on_all_that_is_drawn():
    trace = simulate_hydraulics(read(town(status="AB CLOSED", ENERGY="DEMAND CHARGE 10")), 3)
    assert (trace.energy_cost, trace.idle_cost) == pytest.approx((0, 10 * 0.4 * DESIGN_KW), rel=1e-4, abs=1e-6)


@pytest.fixture(scope="module")
def env():
    return gym.make(CUSTOM, network=DEAD_HEAD, settings={"pumps": {"min_speed": 0.3}}).unwrapped


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([0, 0.3, 0.8, 0.95, 1]), min_size=24, max_size=24))
def test_in_a_task_every_hour_of_running_is_paid_for(env, speeds):
    info = play(env, env.action_for(np.c_[speeds])).info
    assert ((info["energy_kwh"] > 10 * np.power(speeds, 3)) == np.greater(speeds, 0)).all()
    assert info["score_energy"] * env.scenario.reference_cost == pytest.approx(info["energy_cost"])


def test_run_includes_the_idle_part_and_simulate_gives_it_beside_epanets_total(qahc):
    written = qahc("simulate", DEAD_HEAD, "--json").json
    run = qahc("run", DEAD_HEAD, "--policy", "file-controls", "--split", "nominal", "--json").json
    assert written["idle_kwh"] > 5 * SHUT_OFF_KW
    for totals in (run, run["summary"]):
        assert totals["idle_kwh"] == pytest.approx(written["idle_kwh"], rel=1e-3)
        assert totals["energy_kwh"] == pytest.approx(written["energy_kwh"] + written["idle_kwh"], rel=1e-3)
    assert "Idling pumps draw" in qahc("simulate", DEAD_HEAD).out


def test_verify_compares_only_what_epanet_counts(qahc):
    Path("town.inp").write_text(town(controls="LINK AB CLOSED AT TIME 3"))
    assert qahc("simulate", "town.inp", "--json").json["idle_kwh"] == pytest.approx(5 * 0.4 * DESIGN_KW, rel=1e-4)
    assert qahc("verify", "town.inp", "--hours", 8).code == 0
    assert qahc("verify", "town.inp", "--hours", 8, "--policy", "file-controls").code == 0
