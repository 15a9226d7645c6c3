"""A file's timed controls and rules go on after its end."""

import numpy as np
import pytest

from episodes import CASES, NET3_WEEK
from qahc_cli.policies import play
from qahc_env.scenario.load import load_scenario
from qahc_env.verification import tolerances_for, verify_operation
from towns import rule, town

WEEKLY = CASES / "defaults" / "weekly_schedule"

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def recorded(folder, duration, hours, **sections):
    (folder / "town.inp").write_text(town(TIMES=f"DURATION {duration}\nHYDRAULIC TIMESTEP 1:00", **sections))
    return play(load_scenario(folder / "town.inp", hours=hours), "file-controls", "nominal", 0).recording


def hours_off(recording):
    return np.flatnonzero(recording.outcome("energy_kwh") < 2).tolist()


def test_a_weekly_schedule_does_what_it_does_when_written_out_for_four_weeks():
    scenario, twin = (load_scenario(WEEKLY / name, continuing=True, hours=672) for name in ("town.inp", "twin.inp"))
    assert scenario.start_chlorine[scenario.network.tanks.node].mean() == pytest.approx(0.56, abs=0.005)
    played, expected = (play(each, "file-controls", "nominal", 0) for each in (scenario, twin))
    assert played.figures["served"] == 1
    assert np.array(played.recording.trace.levels) == pytest.approx(np.array(expected.recording.trace.levels))


def test_net3_runs_the_lakes_pump_past_its_seventh_day():
    speeds = play(load_scenario(NET3_WEEK, hours=216), "rules", "nominal", 0).recording.speeds[:, 0]
    assert speeds[192:].tolist() == speeds[:24].tolist() == [0] + [1] * 14 + [0] * 9


@pytest.mark.parametrize(
    ("controls", "duration", "expected"),
    [
        ("CLOSED AT TIME 22", 24, [22, 23, 46, 47, 70, 71]),
        ("CLOSED AT TIME 22", 0, [22, 23, 46, 47, 70, 71]),
        ("CLOSED AT TIME 22,OPEN AT TIME 24", 24, [22, 23, 46, 47, 70, 71]),
        ("CLOSED AT TIME 2,OPEN AT TIME 3,CLOSED AT TIME 26", 26, [2, 26, 50, 74]),
        ("CLOSED AT TIME 2,OPEN AT TIME 3,CLOSED AT TIME 26,OPEN AT TIME 27", 30, [2, 26, 50, 74]),
        ("CLOSED AT TIME 23,OPEN AT TIME 25", 36, [23, 24, 71, 72]),
        ("CLOSED AT TIME 2,OPEN AT TIME 3", 48, [2, 50]),
        ("CLOSED AT TIME 30,OPEN AT TIME 31", 24, [30]),
    ],
)
def test_timed_controls_repeat_at_the_shortest_period_that_the_file_bears_out(tmp_path, controls, duration, expected):
    lines = "\n".join(f"LINK P {control}" for control in controls.split(","))
    assert hours_off(recorded(tmp_path, duration, 76, controls=lines)) == expected


@pytest.mark.parametrize("short_days", [[3], [0, 6]])
def test_a_week_with_odd_days_repeats_as_a_week(tmp_path, short_days):
    stops = [24 * day + (2 if day in short_days else 3) for day in range(7)]
    lines = "\n".join(f"LINK P CLOSED AT TIME {hour}\nLINK P OPEN AT TIME {hour + 1}" for hour in stops)
    assert hours_off(recorded(tmp_path, 168, 336, controls=lines)) == [*stops, *(hour + 168 for hour in stops)]


def test_a_link_that_a_rule_leaves_shut_begins_each_day_as_the_first(tmp_path):
    rules = rule("SYSTEM TIME >= 22", "PUMP P STATUS IS CLOSED")
    assert hours_off(recorded(tmp_path, 24, 56, rules=rules)) == [22, 23, 46, 47]


@pytest.mark.parametrize(
    "rules",
    [
        rule("SYSTEM TIME >= 5\nAND SYSTEM TIME < 7", "PUMP P STATUS IS CLOSED\nELSE PUMP P STATUS IS OPEN"),
        rule(
            "SYSTEM TIME < 5\nOR SYSTEM TIME >= 7\nOR TANK T LEVEL < 0.1",
            "PUMP P STATUS IS OPEN\nELSE PUMP P STATUS IS CLOSED",
        ),
        rule("SYSTEM TIME = 5", "PUMP P STATUS IS CLOSED\n") + rule("SYSTEM TIME = 7", "PUMP P STATUS IS OPEN", "2"),
    ],
    ids=["and", "or", "equal"],
)
def test_rules_on_the_time_repeat_here_and_in_the_export(tmp_path, rules):
    recording = recorded(tmp_path, 24, 56, rules=rules)
    assert hours_off(recording) == [5, 6, 29, 30, 53, 54]
    assert verify_operation(recording.operation(), recording.trace).within(tolerances_for("town.inp"))
