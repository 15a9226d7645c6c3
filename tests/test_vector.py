import copy
import multiprocessing
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode

from episodes import NET1, TASKS
from qahc_env.vector import QAHCVectorEnv


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert set(ours) == set(theirs)
        pairs = [(ours[key], theirs[key]) for key in theirs]
    elif isinstance(theirs, tuple) or getattr(theirs, "dtype", None) == np.dtype(object):
        pairs = zip(ours, theirs, strict=True)
    else:
        pairs = []
        np.testing.assert_array_equal(ours, theirs, strict=True)
    for pair in pairs:
        assert_same(*pair)


def pair_of(task, mode, threads=1, **keywords):
    native = gym.make_vec(task, 5, autoreset_mode=mode, threads=threads, hours=4, **keywords)
    singles = gym.make_vec(task, 5, "sync", vector_kwargs={"autoreset_mode": mode}, hours=4, **keywords)
    assert isinstance(native, QAHCVectorEnv)
    assert native.metadata["autoreset_mode"] == singles.metadata["autoreset_mode"]
    assert (native.observation_space, native.action_space) == (singles.observation_space, singles.action_space)
    return native, singles


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(("threads", "dosing"), [(1, "setpoint"), (2, "mpc"), (7, "agent")])
def test_it_equals_gymnasiums_own_vector_of_single_environments(task, mode, threads, dosing):
    native, singles = pair_of(task, mode, threads, dosing=dosing)
    assert_same(native.reset(seed=11), singles.reset(seed=11))
    native.action_space.seed(0)
    for step in range(12):
        if step == 2:  # from here on the copies end at different steps
            mask = np.array([True, False, True, False, False])
            assert_same(native.reset(options={"reset_mask": mask}), singles.reset(options={"reset_mask": mask}))
        actions = native.action_space.sample()
        assert_same(native.step(actions), singles.step(actions))
    seeds = [3, None, 2**40, None, 0]
    assert_same(native.reset(seed=seeds), singles.reset(seed=seeds))
    native.close()


def test_without_autoreset_an_ended_copy_must_be_reset():
    envs = gym.make_vec(NET1, 2, autoreset_mode="Disabled", hours=1)
    with pytest.raises(ResetNeeded):
        envs.step(np.zeros((2, 1)))
    envs.reset(seed=0)
    assert envs.step(np.zeros((2, 1)))[2].all()
    envs.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(ResetNeeded):
        envs.step(np.zeros((2, 1)))


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_one_bad_action_changes_no_copy(threads, duplicate):
    envs = gym.make_vec(NET1, 4, threads=threads)
    envs.reset(seed=0)
    untouched = duplicate(envs)
    for bad, cause in ((np.array([[0], [0], [0], [np.nan]]), r"entry \[3, 0\] is nan"), (np.zeros(4), "shape")):
        with pytest.raises(ValueError, match=cause):
            envs.step(bad)
    assert_same(envs.step(np.ones((4, 1))), untouched.step(np.ones((4, 1))))


def test_what_a_step_returned_is_not_overwritten():
    envs = gym.make_vec(NET1, 2, hours=1, autoreset_mode="SameStep")
    envs.reset(seed=0)
    first = envs.step(np.ones((2, 1)))
    kept = copy.deepcopy(first)
    envs.step(np.zeros((2, 1)))
    assert_same(first, kept)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_threads_work_in_a_forked_child():
    envs = gym.make_vec(NET1, 4, threads=2)
    envs.reset(seed=0)
    context = multiprocessing.get_context("fork")
    rewards = context.Queue()
    child = context.Process(target=lambda: rewards.put(envs.step(np.ones((4, 1)))[1]), daemon=True)
    child.start()
    assert_same(rewards.get(timeout=60), envs.step(np.ones((4, 1)))[1])
    child.join()


def test_gymnasiums_vector_wrappers_work():
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(NET1, 3, hours=2))
    envs.reset(seed=0)
    steps = [envs.step(np.ones((3, 1))) for _ in range(2)]
    assert steps[1][4]["episode"]["r"] == pytest.approx(steps[0][1] + steps[1][1])


@pytest.mark.parametrize(
    "keywords", [{"num_envs": 0}, {"threads": 0}, {"autoreset_mode": "next"}, {"num_envs": 10**9}, {"hours": -1}]
)
def test_a_bad_argument_is_refused(keywords):
    with pytest.raises(ValueError, match=f"{next(iter(keywords))}|limit"):
        gym.make_vec(NET1, **keywords)
