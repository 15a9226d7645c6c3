"""A series as intervals on a time line: its zone, its unit, and its mean over any stretch."""

import json
import pickle
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import reference_data
from qahc_env.errors import InputError
from qahc_env.formats.series.read import read_demand, read_prices
from qahc_env.formats.series.settings import SeriesSettings

CASES = Path(__file__).parents[1] / "cases" / "exports"
HOUR, DAY = 3600, 86400
BERLIN = "Europe/Berlin"
ONE_HOUR = pd.Timedelta(hours=1)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("time_line") / "series.csv"

    def read_lines(lines, reader=read_prices, **keys):
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return reader(path, SeriesSettings(**keys))

    return read_lines


def prices(start, end, zone=None, minutes=60):
    times = pd.date_range(start, end, freq=f"{minutes}min", tz=zone, inclusive="left", unit="s")
    return pd.Series(np.random.default_rng(0).integers(1, 999, len(times)), times)


def lines_of(source, header="Time", row="{t:%F %R}", length=ONE_HOUR):
    """In the template t is the start, e the end, u and w those in UTC, and n the period of the day from 1."""
    lines = [f"{header};EUR/kWh"]
    for t, value in source.items():
        u, n = t.tz_convert("UTC") if t.tz else t, (t - t.normalize()) // length + 1
        lines.append(f"{row.format(t=t, e=t + length, u=u, w=u + length, n=n)};{value}")
    return lines


def hours_from(series, start, count):
    return series.means(int(pd.Timestamp(start, tz=series.zone).timestamp()) + np.arange(count) * HOUR, HOUR)


def assert_same_moments(series, source, seconds=HOUR):
    np.testing.assert_array_equal(series.means(source.index.asi8, seconds), source)


@pytest.mark.parametrize(
    "case", [path for path in sorted(CASES.glob("*.toml")) if "file =" in path.read_text()], ids=lambda case: case.stem
)
def test_exports(case):
    keys, answer = tomllib.loads(case.read_text())["prices"], json.loads(case.with_suffix(".json").read_text())
    series = pickle.loads(pickle.dumps(read_prices(CASES / keys["file"], SeriesSettings(**keys))))
    np.testing.assert_allclose(hours_from(series, answer["command"].split('"')[1], 24), answer["right"]["price"])
    by_day = series.by_day()
    for number, day in zip(by_day.day_numbers, by_day.days, strict=True):
        np.testing.assert_allclose(day, hours_from(series, np.datetime64(number, "D"), 24))


LAYOUTS = [
    ("Time", "{t:%F %R}"),
    ("Time", "{t:%FT%R%z}"),
    ("Time", "{t:%F %R %Z}"),
    ("Time (UTC)", "{u:%F %R}"),
    ("Time;Time zone", "{t:%F %R;%Z}"),
    ("Interval ending", "{e:%F %R}"),
    ("Interval ending", "{e:%FT%R%z}"),
    ("From;To", "{t:%F %R};{e:%F %R}"),
    ("Date;Time", "{t:%F;%R} - {e:%R}"),
    ("Date;Period", "{t:%F};{n}"),
    ("HourUTC;HourLocal", "{u:%F %R};{t:%F %R}"),
    ("Stamp;Date;Period", "{w:%FT%RZ};{t:%F};{n}"),
]
CHANGES = {
    BERLIN: ("2024-03-31", "2024-10-27"),
    "Europe/London": ("2025-03-30", "2025-10-26"),
    "Europe/Helsinki": ("2024-03-31", "2024-10-27"),
    "America/Chicago": ("2024-03-10", "2024-11-03"),
    "Australia/Adelaide": ("2024-10-06", "2024-04-07"),
}


@settings(max_examples=100, derandomize=True, database=None, deadline=None)
@given(
    st.sampled_from([(zone, day) for zone, days in CHANGES.items() for day in days]),
    st.sampled_from(LAYOUTS),
    st.sampled_from([15, 30, 60]),
    st.sampled_from([300, 900, HOUR, 2 * HOUR]),
    st.booleans(),
)
def test_any_layout_over_a_clock_change_gives_back_its_means(read, change, layout, minutes, seconds, newest_first):
    zone, day = change
    source = prices(pd.Timestamp(day) - 24 * ONE_HOUR, pd.Timestamp(day) + 48 * ONE_HOUR, zone, minutes)
    header, *rows = lines_of(source, *layout, pd.Timedelta(minutes=minutes))
    series = read([header, *(rows[::-1] if newest_first else rows)], time_zone=zone, column="EUR")
    fine = source.to_numpy().repeat(minutes // 5)
    right = pd.Series(fine).rolling(seconds // 300).mean().dropna()
    assert (series.step, series.first, series.end) == (60 * minutes, *source.index.asi8[[0, -1]] + [0, 60 * minutes])
    np.testing.assert_allclose(series.means(series.first + 300 * np.arange(len(right)), seconds), right)
    assert series.gaps_within(series.first, series.end) == []
    by_clock = source.groupby(source.index.tz_localize(None).floor("h")).mean().asfreq("h").interpolate()
    np.testing.assert_allclose(series.by_day().days.ravel(), by_clock)


@pytest.mark.parametrize("layout", [LAYOUTS[at] for at in (0, 1, 2, 4, 5, 7, 8)])
@pytest.mark.parametrize("zone", [BERLIN, "Europe/London", "America/New_York"])
@pytest.mark.parametrize("season", [0, 1])
def test_the_night_of_a_change_shows_its_zone(read, layout, zone, season):
    day = pd.Timestamp(CHANGES.get(zone, CHANGES["America/Chicago"])[season])
    source = prices(day - 2 * ONE_HOUR, day + 6 * ONE_HOUR, zone, 30)
    series = read(lines_of(source, *layout, ONE_HOUR / 2))
    assert str(series.zone) == zone and any(zone in note for note in series.notes)
    assert_same_moments(series, source, 1800)
    with pytest.raises(InputError, match="no whole day"):
        series.by_day()


def test_smard_shows_its_zone():
    series = read_prices(reference_data("smard_day_ahead_2024.csv"), SeriesSettings(column="Deutschland"))
    assert (str(series.zone), series.unit, series.end - series.first) == (BERLIN, "EUR", 366 * DAY)
    assert series.gaps_within(series.first, series.end) == []


@pytest.mark.parametrize("lost", ["2024-03-20 02:00", "2024-03-29 02:00", "2024-03-31 05:00", "2024-03-31 02:00"])
def test_a_lost_row_invents_no_zone(read, lost):
    source = prices("2024-03-15", "2024-11-01" if lost == "2024-03-31 02:00" else "2024-04-02")
    series = read(lines_of(source.drop(lost)))
    start = int(pd.Timestamp(lost).timestamp())
    assert (series.zone, series.gaps_within(start - DAY, start + 1)) == (None, [(start, start + HOUR)])


@pytest.mark.parametrize(
    ("name", "zone"),
    [
        ("CET/CEST", BERLIN),
        ("CET", BERLIN),
        ("MEZ/MESZ", BERLIN),
        ("Central European Time", BERLIN),
        ("Europe/Madrid", BERLIN),
        ("EET/EEST", "Europe/Helsinki"),
        ("GMT/BST", "Europe/London"),
        ("WEST", "Europe/Lisbon"),
        ("GMT", "UTC"),
        ("UTC+05:30", "Asia/Kolkata"),
        ("EPT", "America/New_York"),
        ("CDT", "America/Chicago"),
        ("Pacific Time", "America/Los_Angeles"),
        ("US/Mountain", "America/Denver"),
    ],
)
@pytest.mark.parametrize("layout", [("Time ({})", "{{t:%F %R}}"), ("Time;Time zone", "{{t:%F %R}};{}")])
def test_a_named_zone_is_moved_to_the_networks(read, name, zone, layout):
    source = prices("2024-07-14", "2024-07-16", zone)
    assert_same_moments(
        read(lines_of(source, *(part.format(name) for part in layout)), time_zone="America/Halifax"), source
    )


def test_standard_time_in_summer_is_in_doubt_unless_the_file_or_a_key_tells(read):
    summer, spring = prices("2024-07-14", "2024-07-16", "Etc/GMT+5"), prices("2024-03-09", "2024-03-12", "Etc/GMT+5")
    with pytest.raises(InputError, match=r"EST.*prices\.file_time_zone"):
        read(lines_of(summer, "Time (EST)"), time_zone="America/Detroit")
    assert_same_moments(read(lines_of(summer, "Time (EST)"), time_zone="America/Detroit", file_time_zone="EST"), summer)
    assert_same_moments(read(lines_of(spring, "Time (EST)"), time_zone="America/Detroit"), spring)


@pytest.mark.parametrize(("header", "label"), [("Zone", "WEST"), ("Country", "PT"), ("Region", "Central")])
def test_a_place_is_no_time_zone(read, header, label):
    source = prices("2024-07-14", "2024-07-16", BERLIN)
    assert_same_moments(read(lines_of(source, f"Time;{header}", "{t:%F %R};" + label), time_zone=BERLIN), source)


@pytest.mark.parametrize("zone", [None, "Europe/Warsaw"])
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_stamp_that_ends_the_period_beside_it(read, zone, minutes):
    source = prices("2025-11-18 14:00", "2025-11-19 14:00", "Europe/Warsaw", minutes)
    row = "{e:%F %R};{t:%R} - {e:%R};{w:%F %R}"
    series = read(lines_of(source, "dtime;period;dtime_utc", row, pd.Timedelta(minutes=minutes)), time_zone=zone)
    np.testing.assert_allclose(hours_from(series, "2025-11-18 14:00", 24), source.resample("h").mean())


def test_numbered_hours_of_part_of_a_day(read):
    morning = prices("2024-03-31", "2024-03-31 12:00", BERLIN)
    assert_same_moments(read(lines_of(morning, "Date;Hour", "{t:%F};{n}"), time_zone=BERLIN), morning)
    with pytest.raises(InputError, match=r"from 0 or from 1.*prices\.time_marks"):
        read(lines_of(morning.iloc[5:], "Date;Hour", "{t:%F};{n}"))


def test_days_of_24_rows_keep_their_values_where_the_clocks_change(read):
    source = prices("2024-03-30", "2024-04-01")
    series = read(lines_of(source), time_zone=BERLIN)
    np.testing.assert_array_equal(series.by_day().days.ravel(), source)
    np.testing.assert_array_equal(hours_from(series, "2024-03-30", 47), source.drop("2024-03-31 02:00"))


@pytest.mark.parametrize(("late", "moved"), [(2, 2), (-4, -4), (30, 0)])
def test_only_a_small_lag_is_drift(read, late, moved):
    source = prices("2024-01-15", "2024-01-17")
    assert_same_moments(read(lines_of(source.shift(late, "min"))), source.shift(late - moved, "min"))


def test_short_gaps_are_covered_and_long_ones_are_not(read):
    series = read(["Hour;EUR/kWh", "0;1", "4;5", *(f"{hour};7" for hour in range(9, 30))])
    np.testing.assert_array_equal(series.means(np.arange(-1, 6) * HOUR, HOUR), [np.nan, 1, 2, 3, 4, 5, np.nan])
    assert series.gaps_within(0, DAY) == [(HOUR, 4 * HOUR)] and series.gaps_within(4 * HOUR, DAY) == []


def test_one_day_without_dates_repeats(read):
    series = read(["From,To,ct/kWh", "06:30,22:00,30", "22:00,06:30,10"])
    assert series.means(np.array([-18, 6, 23, 9 * 24 + 12]) * HOUR, HOUR) == pytest.approx([0.2, 0.2, 0.1, 0.3])


def test_a_market_that_changes_its_step(read):
    source = pd.concat([prices("2025-09-29", "2025-10-01", "EST"), prices("2025-10-01", "2025-10-02", "EST", 15)])
    series = read(lines_of(source, row="{u:%FT%RZ}"))
    assert series.step == 900 and series.gaps_within(series.first, series.end) == []
    assert_same_moments(series, source, 900)


@pytest.mark.parametrize(
    ("header", "key", "unit"),
    [
        ("Price [€/MWh]", None, "EUR"),
        ("Preis in ct/kWh", None, "EUR"),
        ("p/kWh", None, "GBP"),
        ("cents/kWh", None, None),
        ("LMP ($/MWh)", None, "$"),
        ("LMP ($/MWh)", "CAD/MWh", "CAD"),
        ("rce", "PLN/MWh", "PLN"),
        ("PTF", "TRY/MWh", "TRY"),
    ],
)
def test_the_currency(read, header, key, unit):
    assert read([f"Hour;{header}", *(f"{hour};7" for hour in range(24))], unit=key).unit == unit


@pytest.mark.parametrize(
    ("header", "cell", "unit"),
    [
        ("DMA 10 (L/s)", "7", "L/s"),
        ("Flow\n;m³/h", "7", "m3/h"),
        ("Flow", "7 gpm", "gpm"),
        ("flow_m3h", "7", "m3/h"),
        ("Demand ML/d", "7", "MLD"),
        ("Flow (1000 m3/d)", "7", None),
        ("Flow (L/s/ha)", "7", None),
        ("Volume (m3)", "7", None),
    ],
)
def test_the_unit_of_flow(read, header, cell, unit):
    series = read([f"Hour;{header}", *(f"{hour};{cell}" for hour in range(24))], read_demand)
    assert (series.unit, series.means(np.array([0]), HOUR)[0]) == (unit, 7)


@pytest.mark.parametrize("label", ["Hour {}{} Q{}", "H{:02}{}_Q{}", "{}{}Q{}", "Stunde {}{} VS{}", "Hour {}{}-{}"])
def test_quarters_across_with_the_repeated_hour(read, label):
    hours = [(1, ""), (2, ""), (3, "A"), (3, "B"), *((hour, "") for hour in range(4, 25))]
    header = ["Day", *(label.format(*hour, quarter) for hour in hours for quarter in range(1, 5))]
    source = prices("2025-10-25", "2025-10-27", BERLIN, 15)
    cells = source.astype(str).tolist()
    days = [["26/10/2025", *cells[96:]], ["25/10/2025", *cells[:12], *[""] * 4, *cells[12:96]]]
    assert_same_moments(read(map(",".join, [header, *days]), unit="EUR/kWh"), source, 900)


def test_sheets_of_one_layout_are_one_series(tmp_path):
    def read_sheets(**sheets):
        book = openpyxl.Workbook()
        book.active.append(["About this file", 2])
        for name, (header, source) in sheets.items():
            sheet = book.create_sheet(name)
            for row in [[name], ["Time", header], *source.items()]:
                sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return read_prices(tmp_path / "a.xlsx", SeriesSettings())

    source = prices("2025-01-30", "2025-02-01 06:00")
    january, february = ("EUR/kWh", source.iloc[:48]), ("EUR/kWh", source.iloc[48:])
    assert_same_moments(read_sheets(Feb=february, Jan=january), source)
    with pytest.raises(InputError, match=r"row Feb!4: 'high'"):
        read_sheets(Jan=january, Feb=("EUR/kWh", pd.Series([1, "high", 3], source.index[48:51])))
    for other in (january, ("ct/kWh", prices("2025-02-01", "2025-02-03"))):
        with pytest.raises(InputError, match=r"'Jan', 'Other'.*prices\.sheet"):
            read_sheets(Jan=january, Other=other)
