import math

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import qahc_baselines
import qahc_env
from episodes import NET1, RICHMOND, TASKS, THREE_NODE, play, random_actions
from qahc_env.physics.transport.grid import pipe_volumes

FOOT, GPM = 0.3048, 0.3048**3 / 448.831
NET1_TANK_AREA = math.pi * (50.5 * FOOT) ** 2 / 4
NET1_DAY = 1100 * GPM * 86400  # m3; its pattern's mean is 1


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(0, 10**6), st.floats(-1, 1), st.sampled_from(["train", "shift"]))
def test_rewards_sum_to_minus_the_score_as_the_manual_writes_it(seed, bias, split):
    env = gym.make(NET1, split=split)
    played = play(env, random_actions(env, seed) + bias, seed)
    scenario, info, seen = env.unwrapped.scenario, played.info, env.unwrapped.decode(played.observations)
    levels, prices, requested = seen["level:2"], seen["price:+0h"][:24], seen["demand:last"][1:]
    lost = (levels[0] - levels[-1]) * NET1_TANK_AREA
    settlement = lost * scenario.tank_energy[0] * max(prices.mean() if lost > 0 else prices.min(), 0)
    reference = NET1_DAY * scenario.pumping_energy * scenario.mean_price
    penalties = (
        2 * requested @ (1 - info["compliance"]) / NET1_DAY
        + 10 * requested @ (1 - info["served"]) / NET1_DAY
        + 2 * np.mean(np.maximum(32 - levels[1:], 0) / (32 - 100 * FOOT))
    )
    costs = info["energy_cost"].sum() + settlement + 2 * info["chlorine_kg"].sum()
    assert info["cost"].sum() == pytest.approx(penalties, abs=1e-4)
    assert -played.rewards.sum() == pytest.approx(costs / reference + penalties, abs=1e-4)
    assert (info["compliance"] <= info["served"] + 1e-9).all()


def test_water_is_valued_at_the_energy_of_topping_the_tank_up():
    env = gym.make(THREE_NODE).unwrapped
    lift = 204 + 0.98 * 20 + 2.2  # ft: the tank nearly full, and the loss in the pipe
    flow = ((393.7 - lift) / 3.7e-6) ** (1 / 2.59)
    efficiency = 0.8 - 0.4 * ((flow - 600) / 600) ** 2
    expected = 9.802 * lift * FOOT / efficiency / 3600
    assert env.scenario.tank_energy == pytest.approx([expected], rel=0.015)
    assert env.scenario.pumping_energy == pytest.approx(expected, rel=0.015)
    assert gym.make(NET1).unwrapped.scenario.pumping_energy == pytest.approx(0.245, rel=0.04)


def test_leaving_the_pump_off_is_three_times_worse_than_the_rules():
    off = qahc_env.evaluate(lambda env: lambda observation: -np.ones(1), NET1).summary()
    rules = qahc_env.evaluate(lambda env: qahc_baselines.make("rules", env), NET1, episodes=30).summary()
    assert off["score"]["low"] > 3 * rules["score"]["high"]
    assert off["compliance"]["mean"] <= off["served"]["mean"] < 0.5


def test_a_term_without_a_divisor_is_left_out():
    env = gym.make(NET1, settings={"tanks": {"safe_level": 100 * FOOT}})
    played = play(env, -np.ones((24, 1)))
    requested = env.unwrapped.decode(played.observations)["demand:last"][1:]
    volume_terms = (2 * (1 - played.info["compliance"]) + 10 * (1 - played.info["served"])) @ requested / NET1_DAY
    assert played.info["cost"].sum() == pytest.approx(volume_terms, rel=1e-5)


def chlorine_held(scenario, simulator):
    """A pipe's first and last cell are part cells, which together make one."""
    chlorine, held = simulator.chlorine, 0.0
    pipes = np.split(chlorine.cell, np.cumsum(scenario.cells)[:-1])
    for cells, fill, volume in zip(pipes, chlorine.fill, pipe_volumes(scenario.network), strict=False):
        if len(cells):
            held += (cells[1:-1].sum() + fill * cells[0] + (1 - fill) * cells[-1]) * volume / (len(cells) - 1)
    return held + simulator.hydraulics.volume @ chlorine.node[scenario.network.tanks.node]


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.sampled_from(TASKS), st.sampled_from(["setpoint", "agent"]), st.integers(0, 10**6), st.floats(-1, 1))
@example(RICHMOND, "setpoint", 0, 1.0)  # a full tank, with an inflow behind it, reopens
def test_water_and_chlorine_balance_under_random_actions(task, dosing, seed, bias):
    env = gym.make(task, dosing=dosing, settings={"chlorine": {"bulk_decay": 0, "wall_decay": 0}}).unwrapped
    env.reset(seed=seed)
    simulator = env.episode_state.simulator
    start, passed = (
        np.array([simulator.hydraulics.volume.sum(), chlorine_held(env.scenario, simulator)]),
        np.zeros((2, 2)),
    )
    for action in random_actions(env, seed) + bias:
        env.step(action)
        meters = simulator.meters
        passed += [[meters.water_in, meters.chlorine_in], [meters.water_out, meters.chlorine_out]]
        assert simulator.chlorine.cell.min() >= 0
    gained = [simulator.hydraulics.volume.sum(), chlorine_held(env.scenario, simulator)] - start
    assert (np.abs(passed[0] - passed[1] - gained) <= 1e-6 * passed.max(axis=0)).all()
