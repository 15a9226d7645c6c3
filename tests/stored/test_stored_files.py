"""What earlier releases stored still opens whole, and no new version or key makes stored work unusable."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pydantic
import pytest

import qahc_env
from episodes import NET1, THREE_NODE
from qahc_agents.training.job import Job, read_checkpoint
from qahc_agents.training.resume import checkpoint_of
from qahc_agents.training.rounds import train_round
from qahc_agents.training.settings import read_settings
from qahc_agents.training.train import train
from qahc_agents.training.validation import validated
from qahc_agents.weights import read_weights
from qahc_env import Results
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.leaderboard import leaderboards
from qahc_env.evaluation.results import read_results
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.settings import ScenarioKeys, Tanks
from qahc_env.stored.fingerprint import CORRECTIONS, difference
from qahc_env.task.fingerprint import fingerprint, parts_of

STORED = Path(__file__).parents[1] / "stored"
RELEASES = [STORED, STORED / "ec7d68e"]
BENCHMARK = ("benchmark", THREE_NODE, "--json", "--policies", "rules", "--out")
TRAIN = ("train", THREE_NODE, "--settings", STORED / "training.toml", "--steps", 288, "--out")

pytestmark = pytest.mark.filterwarnings("always::qahc_env.Notice")


def is_within(written, opened):
    if isinstance(written, dict):
        return all(is_within(value, opened[key]) for key, value in written.items() if key not in ("format", "kind"))
    return written == opened


def test_every_stored_result_opens_whole():
    paths = [path for folder in (STORED, STORED.parents[1] / "leaderboard") for path in folder.rglob("*.results.json")]
    assert {json.loads(path.read_text())["format"] for path in paths} >= {1, 2}
    for path in paths:
        assert is_within(json.loads(path.read_text()), read_results(path).model_dump(mode="json")), path


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_stored_weights_and_checkpoints_open_whole(folder):
    paths = sorted(folder.glob("*.npz"))
    assert len(paths) >= 2
    for path in paths:
        if path.name.endswith(".checkpoint.npz"):
            last = read_checkpoint(path)
            record = last.status
            arrays = {f"{part}/{key}": one for part in ("best", "learner") for key, one in getattr(last, part).items()}
        else:
            record, arrays = (weights := read_weights(path)).record, weights.arrays
        with np.load(path) as file:
            written = dict(file)
        assert is_within(json.loads(written.pop("record").item()), record.model_dump(mode="json"))
        np.testing.assert_equal(arrays, written)


@pytest.mark.parametrize("folder", [STORED / "benchmark", RELEASES[1]], ids=lambda folder: folder.name)
def test_results_from_before_a_correction_are_reported_but_never_mixed_with_new_ones(qahc, folder):
    before = Results.load(shutil.copytree(folder, "runs"))
    done = qahc(*BENCHMARK, "runs", "--episodes", 3)
    assert done.code == 2 and "since qahc 0.2.0" in done.err and 'chlorine.transport = "upwind"' in done.err
    assert qahc(*BENCHMARK, "new", "--episodes", 2).code == 0
    Results.load("new")[0].save("runs")
    after = Results.load("runs")
    assert [run for run in after if not run.parts] == before
    assert len(leaderboards(after)) == len(leaderboards(before)) + 1
    assert qahc("report", "runs").code == 0
    assert Path("runs/report.html").read_text().count("cannot be compared with new") == len(leaderboards(before))


@pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)
def test_a_stored_run_goes_on_or_is_left_finished_and_is_not_taken_for_another(qahc, folder):
    names = ("stopped.checkpoint.npz", "finished.npz")
    for name in names:
        shutil.copy(folder / name, name)
    for other in (("--seed", 1), ("--algo", "sac"), ("--hours", 12)):
        for out in ("stopped.npz", "finished.npz"):
            assert "of another run" in qahc(*TRAIN, out, *other).err
    assert qahc(*TRAIN, "finished.npz").code == 0
    assert [Path(name).read_bytes() for name in names] == [(folder / name).read_bytes() for name in names]
    done = qahc(*TRAIN, "stopped.npz")
    assert done.code == 0 and "the run goes on" in done.err
    stopped, resumed = read_checkpoint(folder / names[0]), read_weights("stopped.npz")
    np.testing.assert_equal(resumed.arrays["mean"], stopped.best["mean"])
    assert [path.name[-3:] for path in sorted(Path("stopped.tensorboard").iterdir())] == ["192", "288"]


def test_a_new_version_number_leaves_results_and_checkpoints_usable(qahc, monkeypatch):
    def stop(done, total):
        if done > 100:
            raise KeyboardInterrupt

    job = Job(load_scenario(THREE_NODE), "ppo", 288, 0, read_settings(STORED / "training.toml"), "")
    with pytest.raises(KeyboardInterrupt):
        train({Path("a.npz"): job}, Workers(), stop)
    assert qahc(*BENCHMARK, "runs", "--episodes", 2).code == 0
    monkeypatch.setattr(qahc_env, "__version__", "9.9.9")
    assert "reused 2 of 3" in qahc(*BENCHMARK, "runs", "--episodes", 3).err
    reported = []
    train({Path("a.npz"): job}, Workers(), lambda done, total: reported.append(done))
    assert reported[0] == 96
    assert job.difference({name: value for name, value in job.parts.items() if name != "ppo.gamma"}) is None


def test_a_checkpoint_of_format_2_goes_on_with_its_best_policy_scored_again(tmp_path):
    """It knew neither screening nor coarser grids, and its value network was as wide as its policy."""
    job = Job(load_scenario(THREE_NODE), "ppo", 288, 0, read_settings(STORED / "training.toml"), "")
    added = ("grid.", "rounds.screening_share", "ppo.most_value_units")
    parts = {name: value for name, value in job.parts.items() if not name.startswith(added)}
    record = {"kind": "qahc checkpoint", "format": 2, "parts": parts, "steps": 96, "best_at_step": 96, "best_score": -9}
    with np.load(RELEASES[1] / "stopped.checkpoint.npz") as file:
        np.savez(path := tmp_path / "a.checkpoint.npz", **dict(file) | {"record": json.dumps(record).encode()})
    last = checkpoint_of(path, job)
    assert last.status.best_score == validated(job, last.best, job.screening_episodes).scores.mean() > 0
    assert (last.status.parts, last.status.has_checked_grid) == (job.parts, False)
    narrow = job.settings.model_copy(update={"ppo": job.settings.ppo.model_copy(update={"most_value_units": 2})})
    after = train_round(dataclasses.replace(job, settings=narrow), last, None).checkpoint
    assert after.status.steps == 192 and after.status.has_checked_grid
    shapes = [{name: array.shape for name, array in one.learner.items()} for one in (last, after)]
    assert shapes[0] == shapes[1]


def test_a_new_key_counts_only_away_from_its_default():
    more_tanks = pydantic.create_model("Tanks", __base__=Tanks, later=(float, 3.0))
    more_keys = pydantic.create_model("Keys", __base__=ScenarioKeys, tanks=(more_tanks, more_tanks()), later=(int, 60))
    scenario = load_scenario(NET1)

    def with_keys(**later):
        tanks = more_tanks.model_construct(**dict(scenario.settings.tanks), **later)
        settings = more_keys.model_construct(**dict(scenario.settings) | {"tanks": tanks})
        return dataclasses.replace(scenario, settings=settings)

    assert fingerprint(with_keys()) == fingerprint(with_keys(later=3.0)) == fingerprint(scenario)
    change = difference(parts_of(scenario), parts_of(with_keys(later=4.0)))
    assert change == "it differs in tanks.later (was at its default, now 4.0)"


def test_a_later_correction_is_named_alone(monkeypatch):
    stored = parts_of(load_scenario(NET1))
    monkeypatch.setitem(CORRECTIONS, "9.0.0", "pipes age")
    assert difference(stored, parts_of(load_scenario(NET1))) == "since qahc 9.0.0, pipes age"
