"""By-products beside EPANET-MSX. Its step is longer here than in the manual's table, for speed."""

import gymnasium as gym
import pytest

from episodes import CUSTOM
from studies.accuracy import net1_week
from studies.msx_referee import can_run_msx, compare_with_msx
from towns import town

pytestmark = [
    pytest.mark.skipif(not can_run_msx(), reason="EPANET-MSX needs Linux and libgomp.so.1"),
    pytest.mark.filterwarnings("ignore::qahc_env.Notice"),
]


def test_a_week_of_net1_has_msxs_thm_at_every_node():
    species = compare_with_msx(net1_week(), step=300, solver="RK5")
    assert species["thm"].msx.mean() > 10
    assert species["thm"].worst_node_share < 0.02 and species["organic_matter"].worst_node_share < 0.02
    assert species["chlorine"].errors.mean() < 0.002


def test_so_has_a_hot_day_with_an_inflow_two_compartments_and_a_stated_bulk_decay(tmp_path):
    (tmp_path / "town.inp").write_text(town(demands="C -3", mixing="T 2COMP 0.3", reactions="GLOBAL WALL -0.2"))
    byproducts = {"source_organic_matter": {"R": 2, "C": 4}, "source_thm": {"C": 30}, "initial_thm": {"T": 40}}
    settings = {"byproducts": byproducts, "chlorine": {"bulk_decay": 1, "setpoint": 1.5}}
    env = gym.make(CUSTOM, network=tmp_path / "town.inp", split="shift", hours=6, settings=settings)
    for name, each in compare_with_msx(env, step=10).items():
        assert each.worst_node_share < 0.02, name
