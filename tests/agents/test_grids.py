"""Learning on a coarser chlorine grid."""

from pathlib import Path

import numpy as np
import pytest

from episodes import NET1
from qahc_agents.training import rounds
from qahc_agents.training.job import Checkpoint, Job, Status
from qahc_agents.training.settings import read_settings
from qahc_agents.training.validation import play, validated
from qahc_agents.weights import read_weights
from qahc_env.scenario.build import on_coarser_grid
from qahc_env.scenario.load import load_scenario
from qahc_env.stored.fingerprint import difference
from qahc_env.task.fingerprint import fingerprint, parts_of

pytestmark = pytest.mark.filterwarnings("always::qahc_env.Notice")

SMALL = """
rounds = { count = 3, validation_steps = 96, screening_share = 1 }
ppo = { rollout = 96, hidden = [8], batch_size = 48, n_epochs = 1 }
[grid]
"""
HOUR_THEN_MINUTE = "coarser = [{ step = 3600, cells = 8 }, { step = 60, cells = 48 }]"


@pytest.fixture
def steps_learnt_on(monkeypatch):
    """The quality step of each round's environments."""
    steps, view = [], rounds.LearnerView

    def noting(envs, *others):
        steps.append(envs.scenario.settings.chlorine.step)
        return view(envs, *others)

    monkeypatch.setattr(rounds, "LearnerView", noting)
    return steps


def job_with(grid_keys, scenario=NET1):
    Path("s.toml").write_text(SMALL + grid_keys)
    return Job(load_scenario(scenario), "ppo", 288, 0, read_settings(Path("s.toml")), "")


def test_a_coarser_grid_changes_nothing_but_the_grid():
    own = load_scenario(NET1, settings={"chlorine": {"warm_up": 48}})
    coarse = on_coarser_grid(own, 300, 24)
    changes = "it differs in chlorine.step (was at its default, now 300), the cells"
    assert difference(parts_of(own), parts_of(coarse)) == changes
    assert coarse.cells.max() == 24 and (coarse.cells <= own.cells).all()
    scores = [play(scenario, 2, lambda _: np.ones((2, 1))).scores for scenario in (own, coarse)]
    assert scores[1] == pytest.approx(scores[0], rel=0.01)


@pytest.mark.parametrize(
    ("keys", "step", "said"),
    [
        ("", 300, "of its range. From here on, learning uses that grid"),
        (HOUR_THEN_MINUTE, 60, "too much; a chlorine grid of 60 s and 48 cells"),
        ("score_tolerance = 0", 10, "too much. From here on, learning uses the task's own grid"),
        ("observation_tolerance = 0", 10, "too much. From here on, learning uses the task's own grid"),
        ("coarser = []", 10, None),
        ("coarser = [{ step = 10, cells = 8 }]", 10, None),
    ],
)
def test_the_command_says_which_grid_passed_and_the_weights_are_the_tasks(keys, step, said, qahc, steps_learnt_on):
    job = job_with(keys)
    done = qahc("train", NET1, "--settings", "s.toml", "--steps", 96, "--out", "a.npz")
    assert steps_learnt_on == [step]
    assert said in " ".join(done.err.split()) if said else "chlorine grid" not in done.err
    weights = read_weights("a.npz")
    assert weights.record.fingerprint == fingerprint(job.scenario)
    assert weights.record.validation_score == validated(job, weights.arrays, 4).scores.mean()


def test_a_grid_that_fails_under_a_later_policy_is_given_up_for_good(qahc, steps_learnt_on):
    job = job_with(f"{HOUR_THEN_MINUTE}\nobservation_tolerance = 0.002")
    first = rounds.train_round(job, Checkpoint(Status(parts=job.parts, has_checked_grid=True)), None)
    second = rounds.train_round(job, first.checkpoint, None)
    assert steps_learnt_on == [3600, 60]
    assert first.notes[0].startswith("under the policy of step 96, a chlorine grid of 3600 s") and not second.notes
    assert np.array_equal(second.checkpoint.best["mean"], first.checkpoint.best["mean"])


def test_a_step_that_does_not_divide_an_hour_is_refused(qahc):
    Path("s.toml").write_text("grid.coarser = [{ step = 7, cells = 8 }]")
    done = qahc("train", NET1, "--settings", "s.toml")
    assert done.code == 2 and "s.toml: grid.coarser.0.step" in done.err
