"""The default required pressure gives way where the file's own operation is low, but never below 0 m."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import CASES, CUSTOM
from qahc_cli.policies import play
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import tolerances_for, verify_operation

TOWN = CASES / "defaults" / "negative_pressure" / "town.inp"

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def with_consumer_at(elevation, folder):
    (folder / "town.inp").write_text(TOWN.read_text().replace("C 44 6", f"C {elevation} 6"))
    return folder / "town.inp"


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(st.floats(38, 58), st.lists(st.booleans(), min_size=24, max_size=24))
def test_no_water_is_served_at_a_negative_pressure(tmp_path_factory, elevation, is_on):
    env = gym.make(CUSTOM, network=with_consumer_at(elevation, tmp_path_factory.mktemp("town"))).unwrapped
    env.reset(seed=0)
    for on in is_on:
        assert env.step(env.action_for([on]))[4]["converged"]
        now = env.physics()
        assert (now.pressure[now.delivered > 1e-9] > -1e-3).all()


def test_a_consumer_that_the_file_holds_below_zero_goes_short(qahc, tmp_path):
    path = with_consumer_at(45, tmp_path)
    run = qahc("run", path, "--policy", "file-controls", "--split", "nominal", "--json").json
    assert min(qahc("simulate", path, "--json").json["pressure_m"]["C"]) < -0.1
    assert min(run["pressure_m"]["C"]) == pytest.approx(0, abs=1e-3)
    assert 0.99 < run["summary"]["served"] < 1


@pytest.mark.parametrize("elevation", [40, 44, 50])
def test_epanet_gives_the_export_the_same_shortfall(tmp_path, elevation):
    scenario = load_scenario(with_consumer_at(elevation, tmp_path), settings={"shift": {"demand": 1.4}})
    recording = play(scenario, "file-controls", "shift", 0).recording
    verdict = verify_operation(recording.operation(), recording.trace)
    assert recording.trace.served < 0.995 and verdict.within(tolerances_for("town.inp"))
    assert verdict.epanet.served == pytest.approx(recording.trace.served, abs=2e-4)
    assert np.count_nonzero(scenario.network.nodes.pressure_relief) == 1
