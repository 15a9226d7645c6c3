"""What every task keeps to, at the longest step and at a shorter one."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from episodes import CASES, CUSTOM, CUSTOM_WEEK, play, random_actions

EVERY_TASK = [name for name in gym.registry if name.startswith("QAHC-")]
OWN_FILE = {"network": CASES / "boosters.inp", "dosing": "agent"}


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
@pytest.mark.parametrize("step", [3600, 720])
@pytest.mark.parametrize("task", EVERY_TASK)
def test_a_task_conforms(task, step):
    keywords = {"hours": 3, "settings": {"step": step}} | (OWN_FILE if task in (CUSTOM, CUSTOM_WEEK) else {})
    env = gym.make(task, **keywords).unwrapped
    check_env(env, skip_render_check=True)
    actions, network = random_actions(env, 0).astype(np.float32), env.scenario.network
    assert actions.shape == (3 * 3600 // step, len(env.action_names))

    ids = {"node": network.node_ids, "link": network.link_ids}
    for name, element in zip(env.observation_names, env.observation_elements, strict=True):
        is_local = name.startswith(("level:", "chlorine:", "gramian:reach", "speed:", "starts:", "thm:"))
        assert (element is not None) == is_local, name
        assert not is_local or (element[1] in ids[element[0]] and name.removesuffix(" at start").endswith(element[1]))

    env.reset(seed=1)
    foreseen, copy = env.look_ahead(actions[None]), pickle.loads(pickle.dumps(env))
    played = play(env, actions, seed=1)
    assert all(observation in env.observation_space for observation in played.observations)
    assert sum(values for key, values in played.info.items() if key.startswith("score_")) == pytest.approx(
        -played.rewards
    )
    assert env.physics().hour == 3
    np.testing.assert_array_equal(foreseen.pop("observation"), played.observations[-1:])
    np.testing.assert_equal({key: row[0] for key, row in foreseen.items()}, {"reward": played.rewards, **played.info})

    steps = [copy.step(action) for action in actions]
    ends = [(False, False)] * (len(actions) - 1) + [(not env.scenario.is_continuing, env.scenario.is_continuing)]
    assert [each[1] for each in steps] == played.rewards.tolist() and [each[2:4] for each in steps] == ends

    envs = gym.make_vec(task, 2, **keywords)
    envs.reset(seed=0)
    batch = [envs.step(np.array([-action, action])) for action in actions]
    np.testing.assert_array_equal([each[0][1] for each in batch], played.observations[1:])
    assert [(each[2][1], each[3][1]) for each in batch] == ends
