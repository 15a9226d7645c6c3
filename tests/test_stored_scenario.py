import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from episodes import CUSTOM, play
from qahc_env.stored.scenarios import migrated_keys

STORED = Path(__file__).with_name("stored") / "scenario.toml"


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_a_scenario_of_format_1_opens_whole():
    env = gym.make(CUSTOM, scenario=STORED)
    scenario = env.unwrapped.scenario
    for table, keys in migrated_keys(STORED.name, tomllib.loads(STORED.read_text())).items():
        assert table in scenario.settings.model_fields_set
        assert not isinstance(keys, dict) or set(keys) == getattr(scenario.settings, table).model_fields_set
    assert (scenario.min_speed, scenario.max_speed, scenario.safe_levels) == (0.8, 1.1, 1.5)
    assert np.isfinite(play(env, np.ones((6, 1))).rewards).all()
