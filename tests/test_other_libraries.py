"""What Gymnasium, Stable-Baselines3, TorchRL and Minari expect of us."""

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from stable_baselines3.common.vec_env import DummyVecEnv
from tensordict.nn import TensorDictModule
from torchrl.envs import GymWrapper

import qahc_agents
import qahc_baselines
from episodes import NET1, THREE_NODE
from qahc_agents import SB3VecEnv
from qahc_env import InputError, evaluate
from test_vector import assert_same


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("limit", [1, 3, 4, 9])
def test_max_episode_steps_truncates_as_gymnasiums_time_limit_does(mode, limit):
    native = gym.make_vec(NET1, 2, hours=4, max_episode_steps=limit, autoreset_mode=mode)
    singles = gym.make_vec(NET1, 2, "sync", {"autoreset_mode": mode}, hours=4, max_episode_steps=limit)
    assert_same(native.reset(seed=0), singles.reset(seed=0))
    for actions in np.random.default_rng(0).uniform(-1, 1, (11, 2, 1)):
        assert_same(native.step(actions), singles.step(actions))


def test_the_adapter_truncates_and_takes_options_as_stable_baselines_own():
    ours = SB3VecEnv(NET1, 2, max_episode_steps=2)
    theirs = DummyVecEnv([lambda: gym.make(NET1, max_episode_steps=2)] * 2)
    runs = []
    for envs in (ours, theirs):
        envs.seed(0)
        envs.set_options([{"tank_levels": 35}, {"prices": 0.5}])
        runs.append([envs.reset(), *(envs.step(np.ones((2, 1))) for _ in range(3))])
    np.testing.assert_equal(*runs)
    assert runs[0][2][3][0]["TimeLimit.truncated"]


def test_call_answers_as_gymnasiums_own_vector_does():
    native, singles = gym.make_vec(NET1, 2), gym.make_vec(NET1, 2, "sync")
    for name, arguments in (("action_names", ()), ("action_space", ()), ("render_mode", ()), ("action_for", ([0.9],))):
        np.testing.assert_equal(native.call(name, *arguments), singles.call(name, *arguments))
    assert native.get_attr("observation_names") == singles.get_attr("observation_names")
    assert native.autoreset_mode == singles.autoreset_mode
    with pytest.raises(InputError, match="one by one"):
        native.call("reset")


@pytest.mark.parametrize("mode", ["Disabled", "SameStep", None])
def test_torchrl_plays_the_same_episodes_and_reads_info(mode):
    env = GymWrapper(gym.make_vec(NET1, 3, hours=4, autoreset_mode=mode) if mode else gym.make(NET1, hours=4))
    if mode != "SameStep":  # where TorchRL does so itself
        env = env.auto_register_info_dict()
    env.set_seed(5)
    policy = TensorDictModule(lambda seen: torch.ones(env.action_spec.shape), ["observation"], ["action"])
    rollout = env.rollout(10, policy, break_when_any_done=False)
    first = (rollout[0] if mode else rollout)["next"]
    assert first["terminated"].flatten().nonzero().flatten().tolist() == [3, 7]
    terms = sum(first[key].flatten() for key in first.keys() if key.startswith("score_"))  # noqa: SIM118
    assert terms.tolist() == pytest.approx((-first["reward"]).flatten().tolist(), abs=1e-6)
    assert first["energy_kwh"].min() > 50


@pytest.mark.parametrize(
    "make",
    [
        lambda **keywords: gym.make(NET1, **keywords),
        lambda **keywords: gym.make_vec(NET1, 2, **keywords),
        lambda **keywords: SB3VecEnv(NET1, 2, **keywords),
        lambda **keywords: evaluate(lambda env: lambda observation: [1.0], NET1, 1, **keywords),
    ],
)
@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        ("hour", "Did you mean 'hours'"),
        ("setpoint", "settings={'chlorine': {'setpoint'"),
        ("prices", "settings={'prices'"),
    ],
)
def test_an_unknown_keyword_is_an_input_error_with_advice(make, keyword, advice):
    with pytest.raises(InputError, match=f"no argument '{keyword}'") as refusal:
        make(**{keyword: 2})
    assert advice in str(refusal.value)


@pytest.mark.parametrize(
    ("flags", "best", "episodes", "hours"),
    [(("--observe", "price"), "ppo", 100, 24), (("--hours", 2), "economic-mpc", 10, 2)],
)
def test_a_dataset_carries_reference_scores(qahc, tmp_path, monkeypatch, flags, best, episodes, hours):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    done = qahc("dataset", THREE_NODE, "--id", "qahc/own-v0", "--policy", "random", "--episodes", 1, *flags)
    assert done.code == 0, done.err
    dataset = minari.load_dataset("qahc/own-v0")

    def mean_return(name):
        make = qahc_agents.load if name == "ppo" else qahc_baselines.make
        results = evaluate(lambda env: make(name, env), THREE_NODE, episodes, "train", hours=hours)
        return -results.summary()["score"]["mean"]

    returns = np.array([mean_return("random"), mean_return(best)])
    assert minari.get_normalized_score(dataset, returns) == pytest.approx([0, 1], abs=1e-6)
    assert f"random and {best}" in dataset.storage.metadata["description"]
