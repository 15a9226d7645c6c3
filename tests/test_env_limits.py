"""Threads that share an environment, seeds of any size, and runs too large to keep."""

import copy
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import qahc_env
from episodes import NET1
from qahc_env import InputError, Results, limits
from qahc_env.task.batch import Batch

MAKERS = {"single": lambda: gym.make(NET1).unwrapped, "vector": lambda: gym.make_vec(NET1, 2, threads=2)}


def calls_of(env):
    action = np.zeros(env.action_space.shape)
    return {"step": lambda: env.step(action), "reset": lambda: env.reset(seed=0), "physics": env.physics}


@pytest.mark.parametrize("kind", MAKERS)
@pytest.mark.parametrize("busy_in", ["step", "reset", "physics"])
def test_a_second_thread_is_refused_and_changes_nothing(kind, busy_in, monkeypatch):
    env, own, errors = MAKERS[kind](), getattr(Batch, busy_in), []
    env.reset(seed=0)
    undisturbed = copy.deepcopy(env)

    def intruded(*arguments, **keywords):
        monkeypatch.undo()
        errors.extend(other.submit(call).exception() for call in calls_of(env).values())
        return own(*arguments, **keywords)

    with ThreadPoolExecutor(1) as other:
        monkeypatch.setattr(Batch, busy_in, intruded)
        for each in (env, undisturbed):
            calls_of(each)[busy_in]()
        assert [type(error) for error in errors] == [RuntimeError] * 3 and "another thread" in str(errors[0])
        in_turn = other.submit(calls_of(env)["step"]).result()
    np.testing.assert_equal(in_turn, calls_of(undisturbed)["step"]())


@pytest.mark.parametrize("kind", MAKERS)
def test_a_copy_or_a_refused_call_leaves_an_environment_free(kind):
    env = MAKERS[kind]()
    env.reset(seed=0)
    with pytest.raises(InputError):
        env.step("no action")
    with env._guard.lock:
        copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    with ThreadPoolExecutor(1) as other:
        first, *rest = (other.submit(calls_of(each)["step"]).result() for each in (env, *copies))
    np.testing.assert_equal(rest, [first] * 2)


def test_seeds_of_any_size_start_different_episodes():
    seeds = [0, 5, 2**63 - 1, 2**63, 2**63 + 5, 2**64 - 1, 2**64, 2**64 + 5, 2**127 + 5]
    env = gym.make(NET1)
    firsts = np.array([env.reset(seed=seed)[0] for seed in seeds])
    assert len(np.unique(firsts, axis=0)) == len(seeds)
    np.testing.assert_equal(gym.make_vec(NET1, len(seeds)).reset(seed=seeds)[0], firsts)
    np.testing.assert_equal(gym.make_vec(NET1, 2).reset(seed=np.uint64(2**64 - 1))[0], firsts[5:7])


def test_results_keep_such_seeds_and_a_dataset_refuses_those_it_cannot_store(qahc):
    results = qahc_env.evaluate(lambda env: lambda observation: [0], NET1, 2, seed=np.uint64(2**64 - 1), hours=1)
    assert Results.load(results.save("runs").parent)[0].seeds == [2**64 - 1, 2**64]
    assert "below 2^64" in qahc("dataset", NET1, "--id", "own-v0", "--seed", 2**64).err


@pytest.mark.parametrize("shape", [(10**7, 24, 1), (10**7, 0, 1)])
def test_too_much_look_ahead_is_refused_before_memory_is_taken(shape):
    env = gym.make(NET1).unwrapped
    env.reset(seed=0)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="bytes to look ahead along 10,000,000 sequences is past the limit"):
            env.look_ahead(np.broadcast_to(0.0, shape))
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_too_long_a_recording_is_refused_before_a_policy_is_made(qahc, monkeypatch):
    assert "bytes of episodes is past" in qahc("dataset", NET1, "--id", "a-v0", "--hours", 999, "--episodes", 10**5).err
    monkeypatch.setattr(limits, "RECORDED_VALUES", 10_000)
    with pytest.raises(InputError, match="10,989 node-steps to record is past the limit"):
        qahc_env.evaluate(lambda env: 1 / 0, NET1, 1, hours=999, settings={"chlorine": {"step": 300}})
