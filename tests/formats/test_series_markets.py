"""The layouts of market operators and utilities: stacked rows, hours across, uneven intervals and clock changes."""

import json
import tomllib
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import NET1
from qahc_env.errors import InputError
from qahc_env.formats.series.read import read_demand, read_prices
from qahc_env.formats.series.settings import SeriesSettings
from qahc_env.scenario.load import load_scenario
from qahc_env.task.fingerprint import fingerprint

CASES = Path(__file__).parents[1] / "cases" / "faults" / "series"
DAY = 20.0 + np.arange(24)
START = datetime(2024, 1, 15)
HOUR = timedelta(hours=1)

seeded = settings(max_examples=40, derandomize=True, database=None, deadline=None)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("markets") / "series.csv"

    def read_lines(lines, reader=read_demand, **keys):
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        return reader(path, SeriesSettings(**keys)).by_day()

    return read_lines


def noted(series, words):
    return any(words in note for note in series.notes)


def hourly(row, start=START, hours=24):
    """Lines from a template: t is the time, e an hour later, n the hour from 1 and v the value."""
    times = [start + index * HOUR for index in range(hours)]
    return [row.format(t=t, e=t + HOUR, n=t.hour + 1, v=20 + t.hour) for t in times]


def joined(*cells):
    return ";".join(map(str, cells))


@pytest.mark.parametrize("case", sorted(CASES.glob("*.toml")), ids=lambda case: case.stem)
def test_the_price_of_every_hour(case):
    keys = SeriesSettings(**tomllib.loads(case.read_text())["prices"])
    right = json.loads(case.with_suffix(".json").read_text())
    series = read_prices(CASES / keys.file, keys).by_day()
    np.testing.assert_allclose(series.days, right["price_per_kwh"], atol=1e-9)
    assert series.max == pytest.approx(right["max"])


@pytest.mark.parametrize(
    ("name", "keys"), [("stacked_zones", {"rows": {"Name": "EAST"}}), ("hours_across", {"unit": "EUR/MWh"})]
)
def test_one_day_from_20_to_43(name, keys):
    series = read_prices(CASES / f"{name}.csv", SeriesSettings(**keys)).by_day()
    np.testing.assert_allclose(series.days, [DAY / 1000])
    assert (series.mean, series.min, series.max) == pytest.approx((0.0315, 0.02, 0.043))


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize(("separator", "inside"), [(a, b) for a in ",;\t|" for b in ",;\t|" if a != b])
def test_another_separator_inside_a_name(read, separator, inside, quote):
    cells = ["{t:%d/%m/%Y %H:%M} - {e:%d/%m/%Y %H:%M}", f"BZN{inside}BE", "{v}"]
    row = separator.join(quote + cell + quote for cell in cells)
    np.testing.assert_array_equal(read([separator.join(["MTU", "Area", "Flow"]), *hourly(row)]).days, [DAY])


INTERVALS = [
    ("begin,end,Flow", "{t},{e},{v}"),
    ("EndTime,StartTime,Flow", "{e},{t},{v}"),
    ("Datum,von,bis,Flow", "{t:%d.%m.%Y,%H:%M},{e:%H:%M},{v}"),
    ("MTU,Flow", "{t:%d.%m.%Y %H:%M} - {e:%d.%m.%Y %H:%M},{v}"),
    ("Interval,Flow", "{t:%Y-%m-%dT%H:%MZ}/{e:%Y-%m-%dT%H:%MZ},{v}"),
    ("Date,Time,Flow", "{t:%Y-%m-%d,%H:%M}-{e:%H:%M},{v}"),
]
ONE_TIME = [("Time,Flow", "{t},{v}"), ("Interval ending,Flow", "{e},{v}")]


def uneven(layout, minutes, values):
    times = [START + timedelta(minutes=int(minute)) for minute in minutes]
    return [layout[0], *(layout[1].format(t=t, e=e, v=v) for t, e, v in zip(times, times[1:], values, strict=False))]


@seeded
@given(st.sampled_from(INTERVALS + ONE_TIME), st.integers(0, 999), st.booleans())
def test_an_hour_is_the_mean_over_its_minutes(read, layout, seed, newest_first):
    random = np.random.default_rng(seed)
    lengths = random.integers(1, 200 if layout in INTERVALS else 60, 200)
    minutes = np.unique(np.r_[0, np.cumsum(lengths).clip(max=1440), 1440])
    values = random.integers(1, 900, len(minutes) - 1)
    header, *rows = uneven(layout, minutes, values)
    series = read([header, *(rows[::-1] if newest_first else rows)])
    np.testing.assert_allclose(series.days, [values.repeat(np.diff(minutes)).reshape(24, 60).mean(axis=1)])


def test_a_lost_row_on_an_even_grid_gives_no_other_more_weight(read):
    lines = uneven(ONE_TIME[0], range(0, 1441, 15), [10, 99, 20, 30] * 24)
    del lines[2]
    assert read(lines).days[0, 0] == 20


def test_an_extra_time_keeps_its_seconds(read):
    lines = uneven(ONE_TIME[1], range(0, 1441, 5), [10] * 288)
    lines.insert(2, "2024-01-15 00:05:18,1010")
    assert read(lines).days[0, 0] == pytest.approx(10 + 1000 * 18 / 3600)


def test_ends_that_include_their_last_minute(read):
    series = read(["From,To,Flow", *hourly("{t:%Y-%m-%d %H}:00,{t:%Y-%m-%d %H}:59,{v}")])
    np.testing.assert_array_equal(series.days, [DAY])
    assert not noted(series, "only in part")


def test_a_logger_with_ends_that_drifts_across_midnight(read):
    rows = [
        f"{START + hour * HOUR - timedelta(seconds=3)},{START + (hour + 1) * HOUR},{20 + hour}" for hour in range(24)
    ]
    np.testing.assert_array_equal(read(["From,To,Flow", *rows]).days, [DAY])


def test_an_end_that_is_misdated_when_clocks_go_forward(read):
    lines = ["From,To,Flow", *hourly("{t},{e},{v}", datetime(2024, 3, 31))]
    lines[2:4] = ["2024-03-31 01:00,2024-03-30 02:00,21"]
    np.testing.assert_array_equal(read(lines).days, [DAY])


def test_tariff_bands(read):
    series = read(["Time,Rate ct/kWh", "00:00-06:30,10", "06:30-22:00,30", "22:00-00:00,10"], read_prices)
    np.testing.assert_allclose(series.days, [[0.1] * 6 + [0.2] + [0.3] * 15 + [0.1] * 2])


def test_a_tariff_band_over_midnight(read):
    series = read(["From,To,Rate ct/kWh", "06:30,22:00,30", "22:00,06:30,10"], read_prices)
    np.testing.assert_allclose(series.days, [[0.1] * 6 + [0.2] + [0.3] * 15 + [0.1] * 2])


def test_an_hour_that_is_covered_in_part_is_noted(read):
    lines = ["From,To,Flow", *hourly("{t},{e},{v}")]
    lines[6] = "2024-01-15 05:57,2024-01-15 06:00,900"
    assert noted(read(lines), "covered only in part (line 7)")


@pytest.mark.parametrize(
    ("end", "message"),
    [("07:30", "line 8: this interval starts before that of line 7"), ("04:00", "line 7: .* does not end after")],
)
def test_intervals_that_cannot_be(read, end, message):
    lines = ["From,To,Flow", *hourly("{t},{e},{v}")]
    lines[6] = f"2024-01-15 05:00,2024-01-15 {end},25"
    with pytest.raises(InputError, match=message):
        read(lines)


def periods(*days):
    """Each day is its periods in an hour, and how many of them the file has."""
    rows = [
        joined(START.date() + timedelta(index), period + 1, 20 + period // per_hour)
        for index, (per_hour, count) in enumerate(days)
        for period in range(count)
    ]
    return ["Date;Period;Flow", *rows]


@pytest.mark.parametrize("per_hour", [(1, 4), (4, 4, 1, 1), (1, 1, 1, 2, 4), (2, 12, 12)])
def test_each_day_has_its_own_period(read, per_hour):
    series = read(periods(*((count, 24 * count) for count in per_hour)))
    np.testing.assert_array_equal(series.days, [DAY] * len(per_hour))


@pytest.mark.parametrize("count", [10, 24, 25, 48, 60])
@pytest.mark.parametrize("days_after", [0, 1])
def test_a_day_that_is_cut_short_is_not_stretched(read, count, days_after):
    series = read(periods((4, 96), (4, count), *[(4, 96)] * days_after))
    np.testing.assert_array_equal(series.days, [DAY] * (1 + days_after))
    assert noted(series, "Dropped 1 day")


@pytest.mark.parametrize(("per_hour", "count"), [(2, 24), (4, 24), (4, 48), (12, 144)])
@pytest.mark.parametrize(("before", "short", "after"), [(1, 2, 0), (3, 2, 1), (0, 1, 2), (0, 2, 3), (9, 8, 0)])
def test_several_days_that_are_cut_short_are_not_stretched(read, per_hour, count, before, short, after):
    whole = [(per_hour, 24 * per_hour)]
    series = read(periods(*whole * before, *[(per_hour, count)] * short, *whole * after))
    np.testing.assert_array_equal(series.days, [DAY] * (before + after))
    assert noted(series, "as cut short")


@pytest.mark.parametrize(
    ("counts", "kept"),
    [
        ((48, 24, 24), 1),
        ((96, 48, 48), 1),
        ((96, 24, 24, 96), 2),
        ((96, 24, 24, 60), 1),
        ((96, 24, 24), 3),
        ((24, 24, 48), 3),
        ((48, *[24] * 7), 8),
    ],
)
def test_fewer_periods_where_the_values_tell_nothing(read, counts, kept):
    header, *rows = periods(*((1, count) for count in counts))
    assert len(read([header, *(row.rpartition(";")[0] + ";7" for row in rows)]).days) == kept


def test_values_that_follow_the_whole_day_show_a_change_of_period(read):
    np.testing.assert_array_equal(read(periods((2, 48), (1, 24), (1, 24))).days, [DAY] * 3)


def local_times(day, zone, minutes):
    first, end = (datetime.combine(d, time(), ZoneInfo(zone)).astimezone(UTC) for d in (day, day + timedelta(1)))
    step = timedelta(minutes=minutes)
    return [(first + index * step).astimezone(ZoneInfo(zone)) for index in range((end - first) // step)]


@pytest.mark.parametrize(
    ("zone", "day", "repeated", "needs_key"),
    [
        ("America/Chicago", date(2024, 11, 3), 1, False),
        ("America/Chicago", date(2024, 3, 10), None, False),
        ("Europe/Madrid", date(2025, 10, 26), 2, False),
        ("Europe/Madrid", date(2025, 3, 30), None, False),
        ("Australia/Sydney", date(2024, 4, 7), 2, False),
        ("Pacific/Auckland", date(2024, 9, 29), None, False),
        ("Europe/London", date(2024, 10, 27), 1, True),
        ("Europe/Helsinki", date(2024, 3, 31), None, True),
    ],
)
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize("form", ["from 1", "from 0", "ending", "date and ending", "across", "intervals"])
def test_days_of_23_and_25_hours(read, zone, day, repeated, needs_key, minutes, form):
    lines = ["Date;Hour;Flow"]
    if form == "across":
        lines = [joined("Date", *range(1, 25 * 60 // minutes + 1))]
    elif form in ("date and ending", "intervals"):
        lines = ["Start;End;Flow" if form == "intervals" else "Time;Flow"]
    for today in (day - timedelta(1), day, day + timedelta(1)):
        times = local_times(today, zone, minutes)
        values = [20 + moment.hour + 2 * moment.fold for moment in times]
        for number, (moment, value) in enumerate(zip(times, values, strict=True), 1):
            ending = f"{number * minutes // 60:02}:{number * minutes % 60:02}"
            end = (moment.astimezone(UTC) + timedelta(minutes=minutes)).astimezone(moment.tzinfo)
            rows = {
                "from 1": joined(today, number, value),
                "from 0": joined(today, number - 1, value),
                "ending": joined(today, ending, value),
                "date and ending": joined(f"{today} {ending}", value),
                "intervals": joined(f"{moment:%F %H:%M}", f"{end:%F %H:%M}", value),
            }
            lines += [rows[form]] if form in rows else []
        lines += [joined(today, *values)] if form == "across" else []
    series = read(lines, time_zone=zone if needs_key else None)
    np.testing.assert_array_equal(series.days, [DAY, DAY + (np.arange(24) == repeated), DAY])
    assert series.hours == (71 if repeated is None else 73)


@pytest.mark.parametrize("day", [date(2025, 3, 30), date(2025, 10, 26)])
@pytest.mark.parametrize("minutes", [60, 15])
@pytest.mark.parametrize(("header", "column"), [("Year;Month;Day;Period;Flow", None), ("MARGINALPDBC;", "column 5")])
def test_year_month_and_day_in_their_own_columns(read, day, minutes, header, column):
    rows = [
        f"{moment:%Y;%m;%d};{number};{20 + moment.hour};"
        for today in (day, day + timedelta(1))
        for number, moment in enumerate(local_times(today, "Europe/Madrid", minutes), 1)
    ]
    np.testing.assert_array_equal(read([header, *rows, "*"], column=column).days, [DAY, DAY])
    with pytest.raises(InputError, match=r"line 2: '2025-02-30' in .* is not a date"):
        read([header, "2025;02;30;1;20;", *rows], column=column)


def test_hours_that_count_on_beside_year_month_and_day(read):
    rows = [f"{number};{row}" for number, row in enumerate(hourly("{t:%Y;%m;%d};{v}", hours=48))]
    np.testing.assert_array_equal(read(["Hour;Year;Month;Day;Flow", *rows], column="Flow").days, [DAY, DAY])


@pytest.mark.parametrize(
    "days",
    [(0, 1, 2), (5, 6, 7, 1, 2), (*range(1, 8), *range(1, 8)), (1, 1, 1, 2, 2), (27, 28, 29, 30), (26, 27, 28, 32)],
    ids=["weekdays from 0", "a week that wraps", "two weeks", "kinds of day", "months of 30 days", "past the month"],
)
@pytest.mark.parametrize("hour", ["{n}", "{t:%H:%M}"])
def test_day_numbers_that_are_no_dates_keep_their_order(read, days, hour):
    rows = [row for at, day in enumerate(days) for row in hourly(f"2023;2;{day};{hour};{{v}}.{at:02}")]
    series = read(["Year;Month;Day;Hour;Flow", *rows], column="Flow")
    np.testing.assert_allclose(series.days, [DAY + at / 100 for at in range(len(days))])


def test_meters_stacked_in_the_first_week_of_a_month(read):
    rows = [row for meter in (1, 2) for day in range(1, 8) for row in hourly(f"{meter};2024;1;{day};{{n}};{meter}")]
    with pytest.raises(InputError, match=r"demand\.rows"):
        read(["id;Year;Month;Day;Hour;Flow", *(row + f".{at}" for at, row in enumerate(rows))], column="Flow")


def test_a_split_date_that_runs_past_midnight(read):
    rows = [row for day in (15, 16) for row in hourly(f"2024;1;{day};{{t.hour}};{day}", START + 6 * HOUR)]
    series = read(["Year;Month;Day;Hour;Flow", *rows], column="Flow")
    np.testing.assert_array_equal(series.days, [[15] * 6 + [16] * 18])


def test_a_typical_year_keeps_its_order(read):
    row = "{t:%Y;%m;%d};{n};"
    rows = hourly(row + "{v}", datetime(2019, 1, 31)) + hourly(row + "7", datetime(2004, 2, 1))
    np.testing.assert_array_equal(read(["Year;Month;Day;Hour;Flow", *rows], column="Flow").days, [DAY, [7] * 24])


@pytest.mark.parametrize(
    ("header", "row", "parts"),
    [
        ("Delivery Date;Delivery Hour;Delivery Interval;Flow", "{t:%F};{n}", (1, 2, 3, 4)),
        ("Year;Month;Day;Hour (local);Minute;Flow", "{t:%Y.0;%m.0;%d.0;%H.0}", (0, 15, 30, 45)),
    ],
)
def test_an_hour_and_its_part_in_two_columns(read, header, row, parts):
    quarters = [hourly(f"{row};{part};{value}") for part, value in zip(parts, ("{v}", 1, 2, 9), strict=True)]
    np.testing.assert_array_equal(read([header, *np.transpose(quarters).ravel()]).days, [(DAY + 12) / 4])


def test_quarters_of_the_year_do_not_part_an_hour(read):
    rows = hourly("{t:%F};{n};1;{v}", datetime(2023, 3, 31)) + hourly("{t:%F};{n};2;{v}", datetime(2023, 4, 1))
    np.testing.assert_array_equal(read(["Date;Hour;Quarter;Flow", *rows], column="Flow").days, [DAY, DAY])


@pytest.mark.parametrize(
    ("zone", "day", "repeated"), [("Europe/Berlin", date(2024, 10, 27), 2), ("America/New_York", date(2024, 11, 3), 1)]
)
@pytest.mark.parametrize("minutes", [30, 5])
def test_ends_on_the_wall_clock_as_it_goes_back(read, zone, day, repeated, minutes):
    starts = local_times(day, zone, minutes)
    ends = [*starts[1:], datetime.combine(day + timedelta(1), time())]
    rows = [f"{end:%F %H:%M};{20 + start.hour + 2 * start.fold}" for start, end in zip(starts, ends, strict=True)]
    np.testing.assert_array_equal(read(["Interval ending;Flow", *rows]).days, [DAY + (np.arange(24) == repeated)])


def test_settlement_periods_change_on_the_british_clock(read):
    times = local_times(date(2024, 10, 27), "Europe/London", 30)
    rows = [joined("2024-10-27", number, 20 + t.hour) for number, t in enumerate(times, 1)]
    np.testing.assert_array_equal(read(["Settlement Date;Settlement Period;Flow", *rows]).days, [DAY])


def test_hour_25_in_the_place_of_the_repeated_hour(read):
    lines = ["Date;Hour;Flow", *hourly("{t:%F};{n};{v}", datetime(2024, 11, 3))]
    lines.insert(3, "2024-11-03;25;23")
    np.testing.assert_array_equal(read(lines).days, [DAY + (np.arange(24) == 1)])


@pytest.mark.parametrize(
    ("header", "row", "extra", "advice"),
    [
        ("Date;Hour;Flow", "{t:%F};{n};{v}", "2024-01-15;25;9", r"demand\.time_zone"),
        ("Date;Hour;Flow", "{t:%F};{n}:00;{v}", "2024-01-15;25:00;9", r"demand\.time_zone"),
        ("Hour;Flow", "{n};{v}", "25;9", "Add a column of dates"),
    ],
)
def test_a_25th_hour_without_a_clock_change(read, header, row, extra, advice):
    lines = [header, *hourly(row, hours=72)]
    lines.insert(25, extra)
    with pytest.raises(InputError, match=f"line 26: .* 25 hours.*{advice}"):
        read(lines)


def test_the_refusal_of_stacked_rows_names_the_key_and_the_choices():
    with pytest.raises(InputError, match=r"""line 3: .*prices\.rows = \{ Name = "EAST" \}.*'EAST', 'WEST'"""):
        read_prices(CASES / "stacked_zones.csv", SeriesSettings()).by_day()


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_a_scenario_file_picks_rows(tmp_path):
    keys = f"file = '{CASES / 'stacked_zones.csv'}'\nrows = {{ Name = 'WEST' }}"
    (tmp_path / "a.toml").write_text(f"network = 'wntr:library/networks/Net1.inp'\n[prices]\n{keys}")
    np.testing.assert_allclose(load_scenario(tmp_path / "a.toml").inputs.prices.by_day().days, [(DAY + 30) / 1000])


@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize(
    ("header", "ours", "theirs", "rows"),
    [
        ("Time;Zone;Flow", "{t};North;{v}", "{t};South;7", {"zone": "north"}),
        ("Time;Id;Flow", "{t};61757;{v}", "{t};61758;7", {"Id": 61757}),
        ("Time;Zone;Flow", "{t};NE;{v}", "{t};ND;7", {"Zone": "NE"}),
        ("Date;Hour;Point;Flow", "{t:%F};{n};A;{v}", "{t:%F};{n};B;7", {"Point": "A"}),
        ("Meter;Time;Flow", "A;{t};{v}", "B;{t:%F %H}:05;7", {"Meter": "A"}),
        ("Hour;Zone;Flow", "{n};A;{v}", "{n};B;7", {"Zone": "A"}),
        ("Zone;Flow", "A;{v}", "B;7", {"Zone": "A"}),
    ],
)
def test_stacked_layouts(read, header, ours, theirs, rows, interleaved):
    cells = np.array([hourly(theirs), hourly(ours)])
    lines = [header, *(cells.T if interleaved else cells).ravel()]
    with pytest.raises(InputError, match=r"demand\.rows = .*Choose from"):
        read(lines)
    np.testing.assert_array_equal(read(lines, rows=rows).days, [DAY])


def test_a_label_in_the_first_row_of_its_group(read):
    lines = ["Zone;Time;Flow", *hourly(";{t};7"), *hourly(";{t};{v}")]
    lines[1], lines[25] = "A" + lines[1], "B" + lines[25]
    with pytest.raises(InputError, match=r"Choose from: 'A', 'B'$"):
        read(lines)
    np.testing.assert_array_equal(read(lines, rows={"Zone": "B"}).days, [DAY])


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_the_fingerprint_follows_the_rows_and_not_their_spelling():
    east, again, west = (
        fingerprint(load_scenario(NET1, settings={"prices": {"file": CASES / "stacked_zones.csv", "rows": rows}}))
        for rows in ({"Name": "EAST"}, {"name": "east"}, {"Name": "WEST"})
    )
    assert east == again != west


def test_rows_are_picked_by_several_columns(read):
    lines = ["Time;Zone;Market type;Flow", *hourly("{t};A;DA;{v}"), *hourly("{t};A;RT;5"), *hourly("{t};B;DA;7")]
    with pytest.raises(InputError, match=r"""\{ Zone = "A", "Market type" = "DA" \}. Choose from: 'DA', 'RT'"""):
        read(lines, rows={"Zone": "A"})
    with pytest.raises(InputError, match=r"no row has 'C' in 'Zone'. Choose from: 'A', 'B'"):
        read(lines, rows={"Zone": "C"})
    np.testing.assert_array_equal(read(lines, rows={"Zone": "A", "Market type": "DA"}).days, [DAY])


@pytest.mark.parametrize(("spellings", "wanted"), [(["Süd", "SU\u0308D"], "süd"), (["", ""], "")])
def test_a_label_is_matched_however_it_is_typed(read, spellings, wanted):
    ours = [f"{row};{spellings[index % 2]}" for index, row in enumerate(hourly("{t};{v}"))]
    series = read(["Time;Flow;Zone", *ours, *hourly("{t};7;Nord")], rows={"Zone": wanted})
    np.testing.assert_array_equal(series.days, [DAY])


@pytest.mark.parametrize("header", ["Profile name", "Name", "Wochentag", "Tariff zone", "Parameter set", "Setpoint"])
def test_labelled_days_are_no_stack(read, header):
    rows = [row for label in ("winter", "spring", "summer") for row in hourly(f"{{n}};{label};{{v}}")]
    series = read([f"Hour;{header};Flow", *rows])
    np.testing.assert_array_equal(series.days, [DAY] * 3)
    assert noted(series, "as one series")


def test_a_meter_that_is_replaced_is_no_stack(read):
    lines = ["Hour;Meter;Flow", *hourly("{n};old;{v}"), *hourly("{n};new;{v}", hours=48)]
    np.testing.assert_array_equal(read(lines).days, [DAY] * 3)


@pytest.mark.parametrize(("header", "label"), [("Period name", "half {half}"), ("Data point", "no {{n}}/{half}")])
def test_labelled_parts_of_an_hour_are_no_stack(read, header, label):
    halves = [hourly(f"{{t:%F %H}}:{30 * half:02};{label.format(half=half)};{{v}}") for half in (0, 1)]
    np.testing.assert_array_equal(read([f"Time;{header};Flow", *np.transpose(halves).ravel()]).days, [DAY])


def test_a_label_that_changes_within_one_series_is_no_stack(read):
    rows = [f"{row};{'peak' if index % 24 > 7 else 'night'}" for index, row in enumerate(hourly("{t};{v}", hours=48))]
    np.testing.assert_array_equal(read(["Time;Flow;Tariff zone", *rows]).days, [DAY, DAY])


@pytest.mark.parametrize(
    "label",
    [
        "{n}",
        "{t.hour}",
        "H{n:02}",
        "HE {n}",
        "Hour {n}",
        "{t:%H:%M}",
        "{e:%H:%M}",
        "{t:%H}-{e:%H}",
        "{t:%I %p}",
        "{n:02}00",
        "Hr{n:02}End",
        "load_h{n}",
    ],
)
def test_hours_across(read, label):
    days = [joined("M1", f"2024-01-{15 + day}", *DAY + day, DAY.sum()) for day in range(2)]
    series = read(
        ["Meter 1", "Exported 2024-02-01", "Page 1 of 1", joined("Meter", "Date", *hourly(label), "Sum"), *days]
    )
    np.testing.assert_array_equal(series.days, [DAY, DAY + 1])
    assert noted(series, "unread: 'Meter', 'Sum'")


def test_stacked_meters_with_hours_across(read):
    days = [joined(meter, 2024, 1, day, *DAY * meter) for meter in (1, 2) for day in (15, 16)]
    lines = [joined("id", "year", "month", "day", *hourly("h{n}")), *days]
    with pytest.raises(InputError, match=r"""demand\.rows = \{ id = "1" \}"""):
        read(lines)
    np.testing.assert_array_equal(read(lines, rows={"id": 2}).days, [DAY * 2] * 2)


def test_hours_across_that_pass_midnight(read):
    with pytest.raises(InputError, match="line 1: the hours start at '06:00' and pass midnight"):
        read([joined("Date", *hourly("{t:%H:%M}", START + 6 * HOUR)), joined("2024-01-15", *DAY)])


def test_a_filler_in_the_25th_column(read):
    lines = [joined("Date", *range(1, 26)), *(joined(f"2024-01-{day}", *DAY, 0) for day in (15, 16))]
    with pytest.raises(InputError, match=r"line 2: '25' is past the end.*demand\.missing"):
        read(lines)
    np.testing.assert_array_equal(read(lines, missing="0").days, [DAY, DAY])


def test_one_day_across_above_its_total(read):
    series = read([joined("Date", *range(1, 25)), joined("2024-01-15", *DAY), joined("Total", *DAY)])
    np.testing.assert_array_equal(series.days, [DAY])


def test_hours_across_under_a_damaged_header(read):
    with pytest.raises(InputError, match="head them 1 to 24"):
        read([joined("Date", "", *range(2, 25)), joined("2024-01-15", *DAY)])


def test_hours_across_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", *(time(half // 2, half % 2 * 30) for half in range(48))])
    book.active.append([START, *DAY.repeat(2)])
    book.create_sheet("Read me").append(["Version", 2])
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_array_equal(read_demand(tmp_path / "a.xlsx", SeriesSettings()).by_day().days, [DAY])


def test_a_column_for_the_repeated_hour(read):
    header = joined("Date", 1, 2, "3A", "3B", *range(4, 25))
    days = [joined(f"2024-10-{day}", *DAY[:3], again, *DAY[3:]) for day, again in ((26, ""), (27, 24))]
    np.testing.assert_array_equal(read([header, *days]).days, [DAY, DAY + (np.arange(24) == 2)])


def test_one_days_report_with_a_row_for_each_quantity(read):
    spain = "Precio marginal en el sistema español (EUR/MWh)"
    lines = [
        "OMIE - Mercado de electricidad;Fecha Emisión :14/10/2025 - 13:20;;15/10/2025;Precio del mercado diario;;",
        joined("", *(f"H{hour}Q{quarter}" for hour in range(1, 25) for quarter in range(1, 5)), ""),
        joined(spain, *(f"  {value:.0f},00" for value in DAY.repeat(4)), ""),
        joined("Energía total (MWh)", *["21.000,5"] * 96, ""),
    ]
    with pytest.raises(InputError, match=r"""prices\.rows = \{ "column 1" = "Precio"""):
        read(lines, read_prices)
    np.testing.assert_allclose(read(lines, read_prices, rows={"column 1": spain}).days, [DAY / 1000])


def test_numbered_meters_are_not_hours(read):
    lines = [joined("Time", *(f"P{meter}" for meter in range(1, 25))), *hourly(joined("{t}", *["{v}"] * 24))]
    with pytest.raises(InputError, match=r"demand\.column"):
        read(lines)
    np.testing.assert_array_equal(read(lines, column="p3").days, [DAY])


def test_a_named_column_beside_numbered_meters(read):
    lines = [joined("t", *range(1, 25), "Flow"), *hourly(joined("{n}", *[7] * 24, "{v}"))]
    np.testing.assert_array_equal(read(lines, column="Flow").days, [DAY])
