"""What the released commit wrote still opens, and goes on from where it stopped."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from episodes import THREE_NODE
from qahc_agents.training.job import Job, read_checkpoint
from qahc_agents.training.settings import read_settings
from qahc_agents.weights import read_weights
from qahc_env import Results
from qahc_env.evaluation.leaderboard import leaderboards
from qahc_env.evaluation.results import read_results
from qahc_env.scenario.fingerprint import format_1_fingerprint
from qahc_env.scenario.load import load_scenario

STORED = Path(__file__).with_name("stored")
BENCHMARK = ("benchmark", THREE_NODE, "--out", "runs", "--json", "--policies")
TRAIN = ("train", THREE_NODE, "--settings", STORED / "training.toml", "--steps", 288, "--out")

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def is_within(written, opened):
    if isinstance(written, dict):
        return all(is_within(value, opened[key]) for key, value in written.items())
    return written == opened


def test_every_stored_result_opens_whole():
    paths = [path for folder in (STORED, STORED.parents[1] / "leaderboard") for path in folder.rglob("*.results.json")]
    assert len(paths) > 100
    for path in paths:
        written = json.loads(path.read_text())
        del written["format"]
        assert is_within(written, read_results(path).model_dump(mode="json")), path


@pytest.mark.parametrize("case", json.loads((STORED / "fingerprints.json").read_text()), ids=lambda case: case["task"])
def test_a_scenario_is_known_by_the_fingerprint_that_the_release_gave_it(case, monkeypatch):
    monkeypatch.chdir(STORED)
    scenario = load_scenario(case["task"], settings=case["settings"])
    assert format_1_fingerprint(scenario) == case["fingerprint"]
    assert scenario.reference_cost == pytest.approx(case["reference_cost"], rel=1e-6)


def test_a_benchmark_of_the_release_resumes_and_shares_a_board_with_newer_results(qahc):
    before = Results.load(shutil.copytree(STORED / "benchmark", "runs"))
    assert qahc(*BENCHMARK, "ppo,constant", "--episodes", 3).json["policies"]["ppo"]["episodes"] == 3
    (board,) = leaderboards(Results.load("runs"))
    assert {name: row.seeds for name, row in board.rows.items()} == {
        "ppo": [0, 1, 2],
        "constant": [0, 1, 2],
        "rules": [0, 1],
    }
    assert board.rows["ppo"].first.episodes["score"][:2] == pytest.approx(before[0].episodes["score"])
    assert qahc(*BENCHMARK, "ppo,rules", "--episodes", 4).code == qahc("report", "runs").code == 0


@pytest.mark.parametrize("change", [("--hours", 5), ("--observe", "level,pressure")])
def test_it_does_not_resume_as_another_scenario(qahc, change):
    shutil.copytree(STORED / "benchmark", "runs")
    assert "of another scenario" in qahc(*BENCHMARK, "rules", *change).err


def test_a_checkpoint_of_the_release_resumes_and_its_finished_run_is_left_alone(qahc):
    job = Job(load_scenario(THREE_NODE), "ppo", 288, 0, read_settings(STORED / "training.toml"), "")
    assert read_checkpoint(STORED / "stopped.checkpoint.npz", job).status.steps == 96
    for name in ("stopped.checkpoint.npz", "finished.npz"):
        shutil.copy(STORED / name, name)
    assert qahc(*TRAIN, "stopped.npz").code == qahc(*TRAIN, "finished.npz").code == 0
    assert Path("finished.npz").read_bytes() == (STORED / "finished.npz").read_bytes()
    resumed = read_weights("stopped.npz")
    for name, array in read_weights("finished.npz").arrays.items():
        np.testing.assert_allclose(resumed.arrays[name], array, atol=1e-3)
    assert (resumed.record.interface.task, resumed.record.fingerprint) == (THREE_NODE, job.scenario.fingerprint())
    assert resumed.record.interface.scales["chlorine:TK1"] == [0, 1]
