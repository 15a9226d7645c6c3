import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import qahc_env
from episodes import NET1, play
from qahc_env import InputError, Results
from qahc_env.evaluation.benchmark import Entrant, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.intervals import interval, relative_gap
from qahc_env.evaluation.leaderboard import leaderboards
from qahc_env.scenario.load import load_scenario
from qahc_env.task.fingerprint import fingerprint


def steady(env):
    return lambda observation: np.array([0.3])


def entry(make_policy, seeds=range(4), name="mine", hours=3, **keywords):
    return Entrant(name, make_policy, load_scenario(NET1, hours=hours), "test", seeds, **keywords)


def figures(results):
    return {key: values for key, values in results.episodes.items() if not key.startswith("seconds")}


def test_episode_i_is_that_of_seed_plus_i():
    results = qahc_env.evaluate(steady, NET1, episodes=3, split="shift", seed=5, hours=30)
    env = gym.make(NET1, split="shift", hours=30)
    played = [play(env, np.full((30, 1), 0.3), seed) for seed in (5, 6, 7)]
    assert results.episodes["score"] == pytest.approx([-each.rewards.sum() for each in played])
    assert results.episodes["energy_cost"] == pytest.approx([each.info["energy_cost"].sum() for each in played])
    volumes = [env.unwrapped.decode(each.observations)["demand:last"][1:] for each in played]
    shares = [np.average(each.info["compliance"], weights=v) for each, v in zip(played, volumes, strict=True)]
    assert results.episodes["compliance"] == pytest.approx(shares)
    assert results.summary()["score"]["mean"] == pytest.approx(np.mean(results.episodes["score"]))


def test_a_policy_has_no_hold_of_the_environment_that_scores_it():
    peeked = []

    def meddler(env):
        def policy(observation):
            peeked.append(np.array_equal(env.reset(seed=0)[0], observation))
            env.step(np.ones(1))
            return np.array([0.3])

        return policy

    assert figures(qahc_env.evaluate(meddler, NET1, 2)) == figures(qahc_env.evaluate(steady, NET1, 2))
    assert peeked and not any(peeked)


def test_a_policy_that_samples_its_action_space_is_repeatable():
    def sampler(env):
        return lambda observation: env.action_space.sample()

    both, second = qahc_env.evaluate(sampler, NET1, 2), qahc_env.evaluate(sampler, NET1, 1, seed=1)
    assert both.episodes["score"][1:] == second.episodes["score"]


def test_evaluate_lets_a_policys_error_through():
    with pytest.raises(ZeroDivisionError):
        qahc_env.evaluate(lambda env: lambda observation: 1 / 0, NET1, 1)


@pytest.mark.parametrize("keywords", [{"episodes": 0}, {"seed": -1}, {"split": "x"}, {"jobs": 0}, {"episodes": 10**9}])
def test_a_bad_argument_is_refused(keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        qahc_env.evaluate(steady, NET1, **keywords)


def test_an_interval_is_close_to_students():
    values = np.random.default_rng(0).normal(3, 2, 400)
    low, high = stats.t.interval(0.95, 399, values.mean(), stats.sem(values))
    assert interval(values) == pytest.approx({"mean": values.mean(), "low": low, "high": high}, abs=0.015)


def test_a_gap_is_paired_and_widens_with_the_training_seeds():
    days = np.random.default_rng(0).uniform(0.2, 3, 50)
    assert relative_gap(1.1 * days, days) == pytest.approx({"mean": 0.1, "low": 0.1, "high": 0.1})
    assert relative_gap([days, 1.2 * days], days) == pytest.approx({"mean": 0.1, "low": 0, "high": 0.2}, abs=1e-9)


def test_results_are_saved_and_loaded_whole(tmp_path):
    names = ["mine", "../a/b", "../a\\b"]
    saved = [qahc_env.evaluate(steady, NET1, 2, name=name, hours=2) for name in names]
    assert {results.save(tmp_path).parent for results in saved} == {tmp_path}
    assert sorted(Results.load(tmp_path), key=lambda results: names.index(results.policy)) == saved


def test_results_of_format_1_still_open():
    (results,) = Results.load(Path(__file__).parents[1] / "stored")
    assert (results.task, results.policy, results.seeds, len(results.day.price)) == (NET1, "rules", [0, 1], 2)
    assert results.summary()["served"]["mean"] == pytest.approx(1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": 4}, "format 4.*Upgrade"),
        ({"seeds": [0]}, "each seed"),
        ({"episodes": {}}, "lacks"),
        ({"task": 3}, "task"),
    ],
)
def test_a_damaged_results_file_is_named(tmp_path, change, cause):
    path = Path(shutil.copy(next((Path(__file__).parents[1] / "stored").glob("*.results.json")), tmp_path))
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(InputError, match=f"{path.name}.*{cause}"):
        Results.load(tmp_path)


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_an_interrupted_benchmark_resumes_with_the_same_results(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        benchmark([entry(steady)], Workers(), tmp_path, interrupt)
    assert Results.load(tmp_path)[0].seeds == [0, 1]
    counts = []
    (resumed,) = benchmark([entry(steady)], Workers(), tmp_path, lambda done, total: counts.append(done))
    assert counts == [2, 2, 3, 4]
    assert figures(resumed) == figures(benchmark([entry(steady)], Workers())[0])
    assert benchmark([entry(steady, range(1, 3))], Workers(), tmp_path)[0].seeds == [1, 2]
    assert Results.load(tmp_path) == [resumed]


def test_an_interrupt_saves_the_episodes_since_a_long_file_was_last_written(tmp_path):
    def interrupt(done, total):
        if done == 101:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        benchmark([entry(steady, range(200), hours=1)], Workers(), tmp_path, interrupt)
    assert len(Results.load(tmp_path)[0].seeds) == 101


@pytest.mark.parametrize("other", [{"hours": 4}, {"digest": "changed"}])
def test_episodes_of_other_settings_are_neither_resumed_nor_lost(tmp_path, other):
    first = benchmark([entry(steady)], Workers(), tmp_path)
    with pytest.raises(InputError, match="of another"):
        benchmark([entry(steady, **other)], Workers(), tmp_path)
    assert Results.load(tmp_path) == first


def test_a_policy_that_raises_is_failed_and_the_others_go_on():
    def quitter(env):
        actions = iter([np.ones(1)] * 7)
        return lambda observation: next(actions, [np.nan])

    entries = [entry(quitter, name="quitter"), entry(lambda env: 1 / 0, name="unmade"), entry(steady)]
    summary = leaderboards(benchmark(entries, Workers()))[0].summary()
    assert list(summary) == ["mine", "quitter", "unmade"]
    assert summary["mine"]["episodes"] == 4
    assert summary["quitter"] == {"failed": "an action must be finite, but its entry [0] is nan"}
    assert summary["unmade"] == {"failed": "ZeroDivisionError: division by zero"}


def test_rows_with_fewer_episodes_are_compared_on_those_they_share():
    entries = [entry(steady, range(2), "oracle"), *(entry(steady, range(9), training_seed=seed) for seed in (0, 1))]
    (board,) = leaderboards(benchmark(entries, Workers()))
    summary, alone = board.summary(), board.of(["mine"]).summary()["mine"]
    assert summary["mine"]["score"]["mean"] == pytest.approx(summary["oracle"]["score"]["mean"])
    assert (alone["episodes"], alone["worst_tenth"]) == (9, max(board.rows["mine"].first.episodes["score"]))
    assert summary["mine"]["gap_to_oracle"] == pytest.approx({"mean": 0, "low": 0, "high": 0})
    assert (summary["mine"]["episodes"], summary["mine"]["training_seeds"]) == (2, 2)


def test_one_scenario_under_two_names_is_not_two_training_seeds():
    few, many = (qahc_env.evaluate(steady, NET1, episodes, hours=2) for episodes in (1, 3))
    few.task = "./another/spelling.toml"
    row = leaderboards([few, many])[0].summary()["steady"]
    assert (row["episodes"], row["training_seeds"]) == (3, 1)
    few.policy_digest = "changed"
    with pytest.raises(InputError, match="different policies"):
        leaderboards([few, many])


def test_saving_keeps_the_results_of_other_settings(tmp_path):
    for hours, episodes in ((2, 1), (3, 1), (2, 2), (3, 3)):
        qahc_env.evaluate(steady, NET1, episodes, hours=hours).save(tmp_path)
    assert sorted((len(run.day.price), len(run.seeds)) for run in Results.load(tmp_path)) == [(2, 2), (3, 3)]


def test_saving_never_loses_other_episodes_of_the_same_name(tmp_path):
    def played(speed, episodes):
        return qahc_env.evaluate(lambda env: lambda observation: [speed], NET1, episodes, hours=2, name="mine")

    first = played(1.0, 2).save(tmp_path)
    content = first.read_bytes()
    for speed, episodes, name in ((0.5, 2, "mine (2)"), (0.5, 3, "mine (2)"), (1.0, 1, "mine (3)")):
        with pytest.warns(qahc_env.Notice, match="holds other episodes of 'mine'"):
            assert json.loads(played(speed, episodes).save(tmp_path).read_text())["policy"] == name
    assert first.read_bytes() == content
    (board,) = leaderboards(Results.load(tmp_path))
    assert {name: len(row.seeds) for name, row in board.rows.items()} == {"mine": 2, "mine (2)": 3, "mine (3)": 1}
    first.write_text('{"format": 99}')
    assert played(1.0, 2).save(tmp_path) != first and first.read_text() == '{"format": 99}'


def test_a_policy_may_itself_call_evaluate():
    def tuning(env):
        return lambda observation: [0.3 * len(qahc_env.evaluate(steady, NET1, 1, "train", hours=1).seeds)]

    assert figures(qahc_env.evaluate(tuning, NET1, 2, hours=1)) == figures(qahc_env.evaluate(steady, NET1, 2, hours=1))


def unexplained_privilege(env):
    policy = steady(env)
    policy.privilege, policy.watch = True, print
    return policy


@pytest.mark.parametrize("make_policy", ["rules", lambda env: None, unexplained_privilege])
def test_what_makes_no_policy_is_refused(make_policy):
    with pytest.raises(InputError, match="policy"):
        qahc_env.evaluate(make_policy, NET1, 1)


def test_a_changed_task_does_not_pass_for_the_built_in_one(tmp_path):
    changes = {"score": {"unserved": 0}, "tanks": {"safe_level": 31}, "hours": np.int64(2)}
    results = qahc_env.evaluate(steady, NET1, 1, settings=changes, observe=["price", "level"])
    assert '"unserved": 0' in leaderboards(Results.load(results.save(tmp_path).parent))[0].task
    assert fingerprint(load_scenario(NET1, settings=results.changes)) == results.fingerprint
    assert fingerprint(load_scenario(NET1, settings=changes, observe=["level", "price"])) == results.fingerprint
