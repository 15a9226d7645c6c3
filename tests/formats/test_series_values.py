"""Prices and demand given as arrays, pandas Series or lists, in place of files."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from episodes import CUSTOM, NET1, RICHMOND, play
from qahc_env import InputError, Notice, Results, evaluate
from qahc_env.scenario.load import load_scenario
from qahc_env.task.fingerprint import fingerprint
from towns import NET1_FILE

DAY = 0.05 + np.arange(24) / 100
TIMES = pd.date_range("2024-03-12", periods=24, freq="h")
ELAPSED = TIMES - TIMES[0]

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def days_of(table, keys):
    return getattr(load_scenario(NET1, settings={table: keys}).inputs, table).by_day().days


@pytest.mark.parametrize("task", [NET1, RICHMOND])
@pytest.mark.parametrize(
    "keys",
    [
        DAY,
        {"values": DAY.tolist()},
        {"values": pd.Series(DAY * 1000), "unit": "EUR/MWh"},
        {"values": DAY.repeat(4), "step_minutes": 15},
        pd.Series(DAY, pd.date_range("2024-03-12", periods=24, freq="h")),
        pd.Series(DAY.repeat(2), pd.date_range("2024-03-12", periods=48, freq="30min", tz="Europe/Berlin")),
        pd.Series(DAY, pd.period_range("2024-03-12", periods=24, freq="h")),
    ],
    ids=lambda keys: type(keys).__name__,
)
def test_the_pumps_pay_the_prices_given(task, keys):
    env = gym.make(task, settings={"prices": keys})
    info = play(env, np.ones((24, *env.action_space.shape))).info
    first_hour = 7 if task == RICHMOND else 0
    assert info["energy_cost"] == pytest.approx(info["energy_kwh"] * np.roll(DAY, -first_hour))


@pytest.mark.parametrize(
    ("name", "divisor"),
    [
        ("Price [EUR/MWh]", 1000),
        ("price_eur_mwh", 1000),
        ("PTF (TRY/MWh)", 1000),
        (("LMP", "$/MWh"), 1000),
        ("Arbeitspreis ct/kWh", 100),
        ("price_per_kwh", 1),
        ("percent", 1),
    ],
)
def test_a_series_name_gives_its_unit_unless_the_key_does(name, divisor):
    series = pd.Series(DAY * divisor, name=name)
    assert days_of("prices", series)[0] == pytest.approx(DAY)
    assert days_of("prices", {"values": series})[0] == pytest.approx(DAY)
    assert days_of("prices", {"values": series, "unit": "EUR/kWh"})[0] == pytest.approx(DAY * divisor)


@pytest.mark.parametrize(
    "times", [TIMES, TIMES.to_pydatetime(), TIMES.to_numpy(), TIMES.time, ELAPSED, ELAPSED.to_pytimedelta()]
)
def test_pairs_of_a_time_and_a_value(times):
    assert days_of("prices", list(zip(times, DAY, strict=True))[::-1])[0] == pytest.approx(DAY)


def test_pairs_with_the_times_of_toml(tmp_path):
    pairs = ", ".join(f"[{time.isoformat()}, {price}]" for time, price in zip(TIMES, DAY, strict=True))
    (tmp_path / "a.toml").write_text(f"network = '{NET1_FILE}'\n[prices]\nvalues = [{pairs}]")
    assert load_scenario(tmp_path / "a.toml").inputs.prices.by_day().days[0] == pytest.approx(DAY)


@pytest.mark.parametrize("as_index", [pd.Index, lambda s: pd.Index(s, float), lambda s: pd.to_timedelta(s, unit="s")])
@pytest.mark.parametrize("step", [900, 3600])
def test_an_index_of_elapsed_time(as_index, step):
    """From 07:00 to the midnight that ends day 6, with an hour lost."""
    seconds = np.arange(7 * 3600, 6 * 86400 + 1, step)
    seconds = seconds[seconds // 3600 != 30]
    series = pd.Series(DAY[seconds // 3600 % 24] + seconds // 86400, as_index(seconds))
    assert days_of("demand", series) == pytest.approx(DAY + np.arange(1, 6)[:, None])


def test_elapsed_times_that_mark_ends():
    keys = {"values": pd.Series(DAY, np.arange(1, 25) * 3600), "time_marks": "end"}
    assert days_of("prices", keys)[0] == pytest.approx(DAY)


def test_demand_in_a_unit_is_the_networks_total():
    env = gym.make(NET1, settings={"demand": {"values": np.arange(200, 224), "unit": "m3/h"}})
    assert play(env, np.ones((24, 1))).info["requested_m3"] == pytest.approx(np.arange(200, 224))


def test_a_series_is_the_same_scenario_as_its_file(tmp_path):
    """With a gap, and a night on which the clocks go back."""
    times = pd.date_range("2024-10-24", "2024-10-31 23:00", freq="h", tz="Europe/Berlin")
    series = pd.Series(np.random.default_rng(0).uniform(1, 9, len(times)).round(3), times, name="value")
    series.iloc[30] = np.nan
    series.to_csv(tmp_path / "series.csv", index_label="time")
    for table, unit in (("prices", "ct/kWh"), ("demand", "L/s")):
        given, read = (
            {key: source, "unit": unit} for key, source in (("values", series), ("file", tmp_path / "series.csv"))
        )
        assert days_of(table, given).shape == (8, 24)
        assert len({fingerprint(load_scenario(NET1, settings={table: keys})) for keys in (given, read)}) == 1


def test_a_gap_is_filled_with_a_notice_and_shifts_nothing():
    with pytest.warns(Notice) as notices:
        days = days_of("prices", np.where(np.arange(24) == 5, np.nan, DAY))
    assert days[0] == pytest.approx(DAY)
    assert any("item 6" in str(notice.message) for notice in notices)


def test_values_replace_a_scenario_files_own_series_and_may_stand_in_one(tmp_path):
    Path(tmp_path, "a.toml").write_text(f"network = '{NET1_FILE}'\n[prices]\nfile = 'absent.csv'\ncolumn = 'x'")
    Path(tmp_path, "b.toml").write_text(f"network = '{NET1_FILE}'\n[prices]\nvalues = {DAY.tolist()}")
    replaced = gym.make(CUSTOM, scenario=tmp_path / "a.toml", settings={"prices": DAY}).unwrapped.scenario
    assert fingerprint(replaced) == fingerprint(load_scenario(tmp_path / "b.toml"))


def test_results_keep_the_series_and_a_short_title(tmp_path):
    series = pd.Series(np.where(np.arange(48) == 5, np.nan, 0.1), pd.date_range("2024-03-12", periods=48, freq="h"))
    evaluate(lambda env: lambda observation: [1.0], NET1, 1, settings={"prices": series}).save(tmp_path)
    (results,) = Results.load(tmp_path)
    assert fingerprint(load_scenario(NET1, settings=results.changes)) == results.fingerprint
    assert "48 values" in results.title and len(results.title) < 80


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ([], "there are none"),
        (DAY[:10], "no whole day"),
        (np.tile(DAY, (2, 1)), "item 1 is"),
        ([*DAY[:23], "high"], "item 24 is 'high'"),
        ([*DAY[:23], np.inf], "item 24 is inf"),
        (pd.Series(DAY, np.arange(24) * 900), "6 hours with values make no whole day"),
        (pd.Series(DAY, np.arange(24) * 60), r"index \(0, 60, 120, ...\) does not tell the times"),
        (pd.Series(DAY, 1_710_201_600 + np.arange(24) * 3600), "pd.to_datetime"),
        (pd.Series(DAY).drop(5), r"skips from 4 to 6.*reindex\(range\(0, 24\)\)"),
        (pd.Series(DAY).drop([0, 1]), r"starts at 2.*reindex\(range\(24\)\)"),
        (pd.Series(DAY, ["a"] * 24), "'a' is not a time"),
        (pd.Series(DAY, ELAPSED.insert(3, pd.NaT)[:24]), "item 4: 'NaT' is not a time"),
        ({"values": pd.Series(DAY, ELAPSED), "step_minutes": 15}, "without times"),
        (pd.Series(DAY, name="price per MWh"), "does not tell the whole unit"),
        (pd.Series(DAY, name="price_mwh"), "does not tell the whole unit"),
        (pd.Series(DAY, name="Price in cents"), "does not tell the whole unit"),
        (pd.DataFrame({"price": DAY}), "one of its columns"),
        ({"values": DAY, "file": "prices.csv"}, "not both"),
        ({"values": DAY, "column": "Price"}, "describes a file"),
        ({"values": DAY, "mean": 0.1}, "prices.values replaces"),
        ({"file": DAY}, "as `values`"),
    ],
)
def test_bad_values_are_named(keys, cause):
    with pytest.raises(InputError, match=cause):
        days_of("prices", keys)
