"""Scenario files of earlier releases open, and the digests that those gave a network still name it."""

import dataclasses
import json
import tomllib
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.lib.recfunctions import append_fields

from episodes import CUSTOM, play
from qahc_env import InputError, Notice
from qahc_env.network import Options
from qahc_env.scenario.load import load_scenario, read_inputs
from qahc_env.stored.scenarios import as_first_read
from towns import read, town

STORED = Path(__file__).parents[1] / "stored"
DIGESTS = json.loads((STORED / "network_digests.json").read_text())

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


@pytest.mark.parametrize("name", ["scenario.toml", "ec7d68e/scenario.toml"])
def test_a_stored_scenario_opens_whole(name):
    env = gym.make(CUSTOM, scenario=STORED / name)
    settings, written = env.unwrapped.scenario.settings, tomllib.loads((STORED / name).read_text())
    del written["accept"]
    for table, keys in written.items():
        assert table in settings.model_fields_set
        for key, value in keys.items() if isinstance(keys, dict) else ():
            assert key in getattr(settings, table).model_fields_set
            assert isinstance(own := getattr(getattr(settings, table), key), dict) or own == value
    assert np.isfinite(play(env, np.ones((settings.hours, 1))).rewards).all()


def scenario_file(folder, inp, keys):
    (folder / "town.inp").write_text(inp)
    (folder / "town.toml").write_text(f'network = "town.inp"\n{keys}')
    return folder / "town.toml"


@pytest.mark.parametrize("head", ["", "format = 1\n"])
@pytest.mark.parametrize("table", ["", '[chlorine]\ntransport = "upwind"'])
def test_a_file_with_accept_opens_with_its_networks_own_chemistry(tmp_path, head, table):
    path = scenario_file(tmp_path, town(MIXING="T FIFO"), f'{head}accept = "mixed_tanks"\n{table}')
    with pytest.warns(Notice, match=r"town\.toml: accept is no longer a key"):
        scenario = load_scenario(path)
    assert scenario.is_plug_flow and scenario.network.chemistry.mixing


@pytest.mark.parametrize("case", DIGESTS, ids=lambda case: case["name"])
def test_the_digests_of_commit_ec7d68e_name_their_network_and_no_other(tmp_path, case):
    keys = f'accept = {case["accept"]}\nnetwork_digest = "{case["network_digest"]}"'
    network = read_inputs(scenario_file(tmp_path, case["inp"], keys), None, {}).network
    assert as_first_read(network).digest() == case["in_weights"]
    with pytest.raises(InputError, match="is not the network that this scenario was made for"):
        read_inputs(scenario_file(tmp_path, case["inp"].replace("AB A B 400", "AB A B 401"), keys), None, {})


def test_a_new_field_of_the_network_leaves_its_digests():
    @dataclasses.dataclass(frozen=True)
    class MoreOptions(Options):
        later: float = 3.0

    network = read(town())
    pumps = append_fields(network.pumps, "later", np.ones(1), usemask=False, asrecarray=True)
    grown = dataclasses.replace(network, pumps=pumps, options=MoreOptions(**vars(network.options)))
    assert grown.digest() == grown.file_digest() == network.digest()
