import numpy as np
import pytest

from episodes import NET1
from qahc_env.scenario.load import load_scenario
from qahc_env.task.episodes import SPLITS, build_generator, draw_episode, empty_episode


def drawn(split, count, hours=24, number=0):
    scenario = load_scenario(NET1, hours=hours)
    generator, episodes = build_generator(scenario, split), empty_episode(scenario).repeat(count)
    episodes.seed, episodes.number = range(count), number
    chlorine = np.zeros((count, len(scenario.network.nodes)))
    for at in range(count):
        draw_episode(generator, episodes.at(at), chlorine[at])
    return episodes, chlorine


def lag_one(series):
    return np.corrcoef(series[:, 1:].ravel(), series[:, :-1].ravel())[0, 1]


def test_demand_has_the_stated_statistics():
    factors = drawn("train", 3000, hours=48)[0].demand_factors
    # A day's own mean takes up a share of the hourly noise: (1 + r) / (1 - r) / 24, less at the day's edges.
    absorbed = 0.063**2 * 0.112
    daily = factors[:, :48].reshape(-1, 2, 24).mean(axis=2)
    assert factors.mean() == pytest.approx(1, abs=0.005)
    assert daily.std() == pytest.approx(np.sqrt(0.079**2 + absorbed), rel=0.04)
    assert lag_one(daily) == pytest.approx(0.91 * 0.079**2 / (0.079**2 + absorbed), abs=0.02)
    assert np.diff(factors[:, :24]).std() == pytest.approx(0.063 * np.sqrt(2 * (1 - 0.48)), rel=0.02)


def test_prices_have_the_stated_statistics():
    prices = drawn("train", 6000)[0].price_factors[:, :24]
    assert prices.mean() == pytest.approx(0.1, rel=0.02)
    assert np.abs(prices).mean() == pytest.approx(load_scenario(NET1).mean_price, rel=0.02)
    assert prices.mean(axis=0)[[13, 19]] == pytest.approx([0.060, 0.155], abs=0.003)
    assert prices.std(axis=0).mean() == pytest.approx(0.1 * np.hypot(0.46, 0.3), rel=0.04)
    assert np.diff(prices).std(axis=0).mean() == pytest.approx(0.03 * np.sqrt(2 * (1 - 0.82)), rel=0.02)
    assert 0.01 < np.mean(prices < 0) < 0.06


def test_the_start_is_drawn_evenly_within_its_ranges():
    episodes, chlorine = drawn("test", 2000)
    for values, low, high in ((episodes.levels, 33, 43), (chlorine[:, -1], 0.1, 0.6), (chlorine[:, :9], 0.5, 0.9)):
        assert np.quantile(values, [0, 0.5, 1]) == pytest.approx([low, (low + high) / 2, high], abs=(high - low) / 25)
    assert (chlorine[:, 9] == 1).all()


def test_no_two_splits_seeds_or_numbers_share_a_day():
    days = [drawn(split, 300, number=number)[0].demand_factors for split in SPLITS[:3] for number in range(3)]
    assert len(np.unique(np.concatenate(days)[:, 0])) == 2700
    assert abs(np.corrcoef(days[0][:, 0], days[3][:, 0])[0, 1]) < 0.15


def test_nominal_has_no_noise():
    episodes, chlorine = drawn("nominal", 5)
    assert (episodes.demand_factors == 1).all()
    assert (episodes.levels == 38).all()
    assert not np.ptp(episodes.price_factors, axis=0).any()
    assert not np.ptp(chlorine, axis=0).any()


def test_shift_is_hot_weather():
    episodes = drawn("shift", 3000)[0]
    assert episodes.demand_factors.mean() == pytest.approx(1.15, abs=0.01)
    assert episodes.price_factors.mean() == pytest.approx(0.1 * (1 + 0.08 * 3), rel=0.03)
    assert build_generator(load_scenario(NET1), "shift").hidden.decay.tolist() == [1.5, 1.5]


def test_a_longer_episode_starts_as_the_shorter_one_does():
    short, long = drawn("shift", 3)[0], drawn("shift", 3, hours=72)[0]
    np.testing.assert_equal(long.demand_factors[:, :25], short.demand_factors)
    np.testing.assert_equal(long.price_factors[:, :48], short.price_factors)
