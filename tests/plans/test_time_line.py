"""A plan's network on its own time line, judged by plain EPANET on the user's file from its time 0."""

import dataclasses
import datetime
import json
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import CASES
from qahc_env import InputError
from qahc_env import network as nw
from qahc_env.formats.epanet.codes import Link, Node, Time
from qahc_env.formats.epanet.library import open_project
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import export_text
from qahc_env.network import DAY, HOUR
from qahc_env.network.clock import Clock
from qahc_env.network.clock_spans import parse_span
from qahc_env.network.operation import Operation
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.trace import tank_levels
from qahc_env.plans.case import load_case
from qahc_env.plans.start import clock_after, clock_of
from qahc_env.scenario.build import build_scenario
from qahc_env.scenario.load import load_scenario, read_inputs
from qahc_env.scenario.timeline import before_the_start
from qahc_env.task.model import PredictionModel
from qahc_env.task.recording import Recording
from towns import NET1_FILE, SHIPPED, rule, town

DEFAULTS, EXPORTS = CASES / "defaults", CASES / "exports"
TOWN = DEFAULTS / "clock_change" / "town.inp"
NET3 = NET1_FILE.with_name("Net3.inp")
BERLIN = {"time_zone": "Europe/Berlin"}
BANDS = {"07:00-22:00": 0.3, "22:00-07:00": 0.1}
SPRING, AUTUMN = "2024-03-31", "2024-10-27"
QUARTER = 900
FULL_TURN = 35 * DAY  # of all the patterns of the towns
CLOSED_IN_EPANET = 2  # and any lower state
WEEK = " ".join(f"{factor:.2f}" for factor in np.random.default_rng(0).uniform(0.5, 1.5, 84))

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def planned(task, start=None, hours=None, file_days=0, **keys):
    scenario = load_case(task, start, hours, None, {"hydraulic_step": 60} | keys).scenario
    if not file_days:
        return scenario
    clock = dataclasses.replace(scenario.clock, file_days=file_days)
    return build_scenario(dataclasses.replace(scenario.inputs, planned=clock))


def in_epanet(text, times, jump=(np.inf, 0)):
    """The tanks' levels in the file's units, and whether each link is open, at these whole minutes.

    At the time of `jump`, its clock and its patterns are moved on by hand.
    """
    with open_project(InpText("town.inp", text)) as project:
        project.set_time(Time.DURATION, int(times[-1]))
        project.set_time(Time.REPORT_STEP, 60)
        project.set_time(Time.HYDRAULIC_STEP, 60)
        project.call("openH")
        project.call("initH", 0)
        time, step, rows = 0, 1, []
        while step:
            project.call("runH", returns="l")
            if time in times:
                rows.append((project.values(Node.HEAD) - project.values(Node.ELEVATION), project.values(Link.STATE)))
            time += (step := project.call("nextH", returns="l"))
            if step and time == jump[0]:
                project.set_time(Time.CLOCK_START, (project.time(Time.CLOCK_START) + jump[1]) % DAY)
                project.set_time(Time.PATTERN_START, project.time(Time.PATTERN_START) + jump[1] % FULL_TURN)
        is_tank = project.values(Node.DIAMETER) > 0
    levels, statuses = map(np.array, zip(*rows, strict=True))
    return levels[:, is_tank], statuses > CLOSED_IN_EPANET


def our_levels(network, hours):
    """Every quarter of an hour."""
    network = network.with_options(control_step=QUARTER, report_step=QUARTER)
    return np.array([tank_levels(network, state) for state in NetworkRun(network).steps(hours)])


def check_against_epanet(scenario, text, first, jump=(np.inf, 0), unit=1.0, tolerance=0.004):
    """Our run and the export's, over the plan and a day more, from the levels that EPANET has at the time `first`."""
    hours = scenario.hours + 24
    times = QUARTER * np.arange(4 * hours + 1)
    expected = in_epanet(text, first + times, jump)[0] * unit
    network = scenario.network.changed("tanks", level=expected[0])
    assert our_levels(network, hours) == pytest.approx(expected, abs=tolerance)
    export = export_text(Operation(network, np.ones(hours), np.ones(hours), ()).as_network())
    assert in_epanet(export, times)[0] == pytest.approx(expected, abs=tolerance)
    timed = network.controls.threshold[network.controls.kind == nw.AT_TIME]
    assert (timed >= 0).all() and (network.premises.value[network.premises.variable == nw.TIME] >= 0).all()


def town_with(times="", **sections):
    """A town whose tank neither fills nor empties, and shows whether the pump P ran."""
    return town(
        TANKS="T 41 8 0 12 45 0",
        PATTERNS=f"day {WEEK}\ntariff 1 1 2 3 0.5\ntide 1 1.2 0.8",
        RESERVOIRS="R 10 tide",
        TIMES=f"DURATION 24\nPATTERN TIMESTEP 2:00\nRULE TIMESTEP 0:01\n{times}",
        **sections,
    )


def saved(folder, text):
    (folder / "town.inp").write_text(text)
    return folder / "town.inp"


def as_time(minute):
    return f"{minute // 60}:{minute % 60:02}"


def stop(form, first, end):
    """The sections that stop the pump from one minute to the other."""
    first, end = as_time(first), as_time(end)
    kind, variable = form.split()
    shut, run = "PUMP P STATUS IS CLOSED", "PUMP P STATUS IS OPEN"
    if kind == "control":
        return {"controls": f"LINK P CLOSED AT {variable} {first}\nLINK P OPEN AT {variable} {end}"}
    time = f"SYSTEM {variable}"
    rules = {
        "within": rule(f"{time} >= {first}\nAND {time} < {end}", f"{shut}\nELSE {run}"),
        "outside": rule(f"{time} <= {first}\nOR {time} > {end}\nOR TANK T LEVEL > 11.9", f"{run}\nELSE {shut}"),
        "equal": rule(f"{time} = {first}", f"{shut}\n") + rule(f"{time} = {end}", run, "2"),
        "unequal": rule(f"{time} <> {first}", f"PIPE BE STATUS IS OPEN\nELSE {shut}\n")
        + rule(f"{time} = {end}", run, "2"),
    }
    return {"rules": rules[kind]}


FORMS = [
    f"{kind} {time}" for kind in ("control", "within", "outside", "equal", "unequal") for time in ("TIME", "CLOCKTIME")
]


def hours_stopped(scenario):
    """The quarter hours in whose middle the pump stands, in hours since the start."""
    middles = np.arange(420, scenario.hours * HOUR, QUARTER)
    is_open = in_epanet(export_text(scenario.network), middles)[1][:, scenario.pump_links[0]]
    return ((middles[~is_open] - 420) / HOUR).tolist()


@pytest.mark.parametrize("name", ["rule_clock_eq", "rule_opens", "rule_time_ok"])
@pytest.mark.parametrize("start", ["06:00", "07:00", "22:13"])
def test_a_later_start_finds_the_links_as_the_files_rules_leave_them(name, start):
    path, first = DEFAULTS / "rules_at_start" / f"{name}.inp", 60 * parse_span(f"{start}-0").first_minute
    scenario, times = planned(path, start, 12), np.arange(0, 24 * HOUR, HOUR) + 600
    main = scenario.network.link_ids.index("MAIN")
    expected = in_epanet(path.read_text(), [first, *(first + times)])[1][:, main]
    assert in_epanet(export_text(scenario.network), [0, *times])[1][:, main].tolist() == expected.tolist()
    assert scenario.network.tanks.level == pytest.approx([3])


def test_a_nightly_transfer_comes_again_after_the_files_end():
    folder = DEFAULTS / "timed_controls_dropped"
    scenario = planned(folder / "day.toml", "8:00")
    check_against_epanet(scenario, (folder / "twin.inp").read_text(), 8 * HOUR)
    assert "The file's timed controls repeat every 24 h." in scenario.notices


@pytest.mark.parametrize(
    ("path", "start", "first"),
    [(NET3, "08:00", 28800), (NET3, "15:37", 56220), (SHIPPED / "asce-tf-wdst/BWSN_Network_1.inp", "19:30", 41400)],
)
def test_a_shipped_network_goes_on_from_a_later_start_as_in_epanet(path, start, first):
    check_against_epanet(planned(path, start, 6), path.read_text(), first, unit=nw.FOOT, tolerance=0.02)


def test_micropolis_keeps_its_rules_on_the_clock_through_a_change():
    path = SHIPPED / "asce-tf-wdst/MICROPOLIS_v1.inp"
    scenario, text = planned(path, "2024-10-26 19:13", 1, prices=BERLIN), path.read_text("latin-1")
    check_against_epanet(scenario, text, 69180, (27 * HOUR, -HOUR), unit=nw.FOOT, tolerance=0.02)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    form=st.sampled_from(FORMS),
    quarters=st.lists(st.integers(1, 95).filter(lambda at: not 7 < at < 13), min_size=2, max_size=2, unique=True),
    start=st.integers(0, 24 * 60 - 1),
    eve=st.sampled_from([("2024-06-01", 0, 0), ("2024-03-30", 26, 1), ("2024-10-26", 27, -1)]),
    file_days=st.integers(0, 3),
    pattern_start=st.sampled_from([0, 30, 180]),
)
def test_any_daily_schedule_follows_the_wall_clock_from_any_start(
    tmp_path_factory, form, quarters, start, eve, file_days, pattern_start
):
    """EPANET repeats only what is on the clock, so that is the form which it is given."""
    minutes, times = sorted(15 * quarter for quarter in quarters), f"PATTERN START {as_time(pattern_start)}"
    path = saved(tmp_path_factory.mktemp("town"), town_with(times, **stop(form, *minutes)))
    twin = town_with(times, **stop(f"{form.split()[0]} CLOCKTIME", *minutes))
    date, hour_of_change, jump = eve
    scenario = planned(path, f"{date} {as_time(start)}", 6, file_days, prices=BERLIN)
    first = file_days * DAY + 60 * start
    if file_days:
        is_open = in_epanet(twin, [first])[1][0, scenario.pump_links[0]]
        links = scenario.network.links.copy()
        links.status[scenario.pump_links], links.setting[scenario.pump_links] = is_open, is_open
        scenario = dataclasses.replace(scenario, network=dataclasses.replace(scenario.network, links=links))
    check_against_epanet(scenario, twin, first, (file_days * DAY + hour_of_change * HOUR, jump * HOUR))


@pytest.mark.parametrize("form", FORMS)
def test_what_falls_due_in_the_skipped_hour_happens_as_the_clocks_jump(tmp_path, form):
    def stopped(first, end):
        return hours_stopped(planned(saved(tmp_path, town_with(**stop(form, first, end))), SPRING, 6, prices=BERLIN))

    assert stopped(150, 210) == [2, 2.25]
    assert stopped(90, 150) == [1.5, 1.75]
    assert stopped(120, 180) == stopped(135, 165) == []


@pytest.mark.parametrize("form", FORMS)
def test_what_falls_due_in_the_repeated_hour_happens_twice(tmp_path, form):
    path = saved(tmp_path, town_with(**stop(form, 135, 165)))
    assert hours_stopped(planned(path, AUTUMN, 6, prices=BERLIN)) == [2.25, 2.5, 3.25, 3.5]


def test_a_plan_that_starts_as_the_clocks_jump_still_has_the_skipped_controls(tmp_path):
    path = saved(tmp_path, town_with(**stop("equal CLOCKTIME", 150, 210)))
    assert hours_stopped(planned(path, f"{SPRING} 03:00", 2, file_days=3, prices=BERLIN)) == [0, 0.25]


@pytest.mark.parametrize("form", ["control TIME", "within TIME"])
def test_a_week_goes_on_after_hundreds_of_days_at_no_more_cost(tmp_path, form):
    text = town_with("DURATION 168", **stop(form, 60 * 55, 60 * 60))
    early, late = (planned(saved(tmp_path, text), "05:00", 24, file_days) for file_days in (2, 702))
    check_against_epanet(late, text, 53 * HOUR)
    assert len(late.network.controls) + len(late.network.premises) <= len(early.network.controls) + 8


@pytest.mark.parametrize("form", ["control TIME", "within TIME"])
@pytest.mark.parametrize(("start", "file_days", "offset"), [("09:30", 0, 3.5), ("05:13", 1, 23), ("06:00", 400, 0)])
def test_the_days_before_a_plan_arrive_in_phase_with_it(tmp_path, form, start, file_days, offset):
    """Neither the schedule's 3 days nor the tariff's 10 hours divide the 8 days."""
    text = town_with("DURATION 72\nSTART CLOCKTIME 6 AM", **stop(form, 60 * 30, 60 * 50))
    scenario = planned(saved(tmp_path, text), start, 48, file_days, demand={"scale": 0.9}, tanks={"initial_level": 6})
    (network, seconds), (longer, _) = before_the_start(scenario, 8), before_the_start(scenario, 11)
    assert seconds == 8 * DAY + offset * HOUR and seconds % network.options.control_step == 0
    assert network.tanks.level == pytest.approx([8]) and network.options.control_step >= QUARTER
    assert network.demands["base"] == pytest.approx(0.9 * scenario.inputs.network.demands["base"])
    first = file_days * DAY + (scenario.clock.second - 6 * HOUR) % DAY
    before = np.arange(-72 * HOUR + 600, 0, HOUR)
    for pattern in range(3):
        expected = scenario.inputs.network.pattern_at(pattern, first + before)
        assert network.pattern_at(pattern, seconds + before).tolist() == expected.tolist()
    is_open = in_epanet(export_text(network), seconds + before)[1][:, scenario.pump_links[0]]
    hour_of_schedule = (first + before) / HOUR % 72
    assert is_open.tolist() == ((hour_of_schedule < 30) | (hour_of_schedule >= 50)).tolist()
    assert longer.options.clock_start == network.options.clock_start == (scenario.clock.second - seconds) % DAY


def test_the_days_before_a_plan_have_the_mean_day_of_its_demand():
    days = np.outer([1, 3], np.arange(24) + 5.0)
    scenario = planned(TOWN, "07:30", 3, demand={"values": days.ravel().tolist(), "unit": "L/s"})
    network, _ = before_the_start(scenario, 2)
    drawn = network.demands["base"].sum() * network.pattern_at(network.demands.pattern[0], HOUR * np.arange(55))
    assert 1000 * drawn == pytest.approx(np.resize(days.mean(axis=0), 55))


def clock(start, after=None, task=TOWN, **keys):
    return clock_of(start, read_inputs(task, None, {"prices": BERLIN} | keys), after)


@pytest.mark.parametrize(
    ("start", "hours", "wall_hours"),
    [(SPRING, 23, 24), (AUTUMN, 25, 24), ("2024-03-30 07:00", 23, 24), (f"{SPRING} 03:00", 24, 24), ("07:00", 24, 24)],
)
def test_a_plan_is_a_day_of_the_wall_clock_unless_its_hours_are_stated(start, hours, wall_hours):
    for found in (clock(start), clock(start, task="QAHC-Net1-v0")):
        assert (found.hours, found.wall_hours, found.day_of_steps().max()) == (hours, wall_hours, 0)
    stated = clock(start, hours=24)
    assert (stated.hours, stated.wall_hours) == (24, 48 - hours)
    assert clock(start, hours=48).day_of_steps().tolist().index(1) == hours


def test_labels_and_spans_follow_the_wall_clock():
    spring, autumn = clock(f"{SPRING} 00:30"), clock(AUTUMN)
    assert [spring.label(step)[11:] for step in range(4)] == ["00:30", "01:30", "03:30", "04:30"]
    assert [autumn.label(step)[11:] for step in range(1, 5)] == ["01:00", "02:00+02:00", "02:00+01:00", "03:00"]
    assert (spring.label(23), autumn.label(25)) == ("2024-04-01 00:30", "2024-10-28 00:00")

    def touched(found, text):
        return np.flatnonzero(found.touched_by(parse_span(text))).tolist()

    assert (touched(spring, "02:00-03:00"), touched(spring, "03:00-03:15")) == ([], [1])
    assert (touched(autumn, "02:00-03:00"), touched(autumn, f"{AUTUMN} 08:00-09:00")) == ([2, 3], [9])


def test_a_start_in_the_repeated_hour_is_its_first_pass_unless_it_has_an_offset():
    assert clock(f"{AUTUMN} 02:30").label(0) == f"{AUTUMN} 02:30+02:00"
    second = datetime.datetime(2024, 10, 27, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Berlin"))
    for start in (f"{AUTUMN} 2:30+01:00", f"{AUTUMN}T01:30Z", second):
        assert (clock(start).label(0), clock(start).hours) == (f"{AUTUMN} 02:30+01:00", 24)


@pytest.mark.parametrize(
    ("start", "keys", "message"),
    [
        (f"{SPRING} 02:30", {}, "there is no 2024-03-31 02:30 in Europe/Berlin"),
        (f"{SPRING} 07:00+02:00", {"prices": {}}, "the network's is not known"),
        ("07:00+02:00", {}, "needs a date"),
        ("07:00:30", {}, "whole minutes"),
        ("0001-01-01", {}, "calendar"),
        ("9999-12-29", {}, "calendar"),
        (SPRING, {"demand": {"time_zone": "Europe/London"}}, "demand.time_zone: .* is not prices.time_zone"),
    ],
)
def test_a_start_that_cannot_be_placed_is_refused(start, keys, message):
    with pytest.raises(InputError, match=message):
        clock(start, **keys)


def test_each_plan_starts_where_the_last_one_ended():
    after = clock_after(planned(TOWN, "2024-10-26 07:00", 20, prices=BERLIN))
    assert (after.label(0), after.file_days) == (f"{AUTUMN} 02:00+01:00", 1)
    for start in (None, "02:00", AUTUMN, f"{AUTUMN} 02:00", after.label(0)):
        assert clock(start, after) == dataclasses.replace(after, hours=24)
    for start in ("03:00", "2024-10-28", f"{AUTUMN} 02:00+02:00"):
        with pytest.raises(InputError, match=rf"start at .*{start[:10]}.* that of {AUTUMN} 02:00\+01:00"):
            clock(start, after)
    undated = clock_after(planned(TOWN, "22:00", 51, file_days=5))
    assert (undated.second, undated.date, undated.file_days) == (HOUR, None, 8)
    assert clock(SPRING, undated) == Clock(HOUR, 23, HOUR, datetime.date(2024, 3, 31), after.zone, 0, 8)


def paid(scenario):
    """The mean price of each step in the plan's network."""
    minutes = np.arange(0, scenario.hours * HOUR, 60)
    network, pump = scenario.network, scenario.network.pumps[0]
    return (pump.price * network.pattern_at(pump.price_pattern, minutes)).reshape(scenario.clock.steps, -1).mean(axis=1)


@pytest.mark.parametrize("name", [path.stem for path in sorted(EXPORTS.glob("*.toml"))])
def test_a_plan_pays_the_prices_of_its_own_hours(name):
    case = json.loads((EXPORTS / f"{name}.json").read_text())
    scenario = planned(EXPORTS / f"{name}.toml", case["command"].split('"')[1], 24)
    model = PredictionModel(scenario)
    start, right = model.start(), pytest.approx(case["right"]["price"], abs=1e-7)
    assert paid(scenario) == right and Recording(scenario, start).prices == right and model.prices(start)[:24] == right
    assert (start.episode.price_factors == 1).all() and (start.episode.demand_factors == 1).all()


def test_the_day_that_clocks_go_forward_has_23_prices_and_its_demand_by_the_wall_clock():
    scenario = planned(DEFAULTS / "clock_change" / "day.toml", SPRING)
    assert (scenario.hours, scenario.currency) == (23, "EUR")
    assert 1000 * paid(scenario)[:4] == pytest.approx([60, 52, 47, 50])
    check_against_epanet(scenario, TOWN.read_text(), 0, (2 * HOUR, HOUR))


@pytest.mark.parametrize("prices", [{"bands": BANDS}, {"values": [0.1] * 7 + [0.3] * 15 + [0.1] * 2}])
@pytest.mark.parametrize(("date", "cheap_hours"), [(SPRING, 6), (AUTUMN, 8)])
def test_bands_and_undated_prices_follow_the_wall_clock(prices, date, cheap_hours):
    assert paid(planned(TOWN, date, prices=prices | BERLIN)) == pytest.approx(
        [0.1] * cheap_hours + [0.3] * 15 + [0.1] * 2
    )


@pytest.mark.parametrize(
    ("start", "change", "hydraulic_step", "pattern_step"),
    [
        ("07:13", "12:00", 60, HOUR),
        ("07:00", "12:15", 60, 900),
        ("07:00", "12:07", 60, 60),
        ("07:00", "12:07", 300, 300),
        ("07:00", "12:15", 1800, 1800),
        ("07:00", "12:30", HOUR, HOUR),
        ("07:30", "12:30", HOUR, 1800),
    ],
)
def test_prices_shorten_no_hydraulic_step(start, change, hydraulic_step, pattern_step):
    bands = {f"00:00-{change}": 0.1, f"{change}-24:00": 0.4}
    scenario, exact = (
        planned(TOWN, start, 8, hydraulic_step=step, prices={"bands": bands}) for step in (hydraulic_step, 60)
    )
    assert scenario.network.options.pattern_step == pattern_step
    assert len(scenario.network.patterns[0]) == DAY // pattern_step
    assert paid(scenario) == pytest.approx(paid(exact)) and scenario.step_prices == pytest.approx(paid(exact))
    is_averaged = parse_span(f"{change}-0").first_minute * 60 % pattern_step > 0
    assert any("takes the mean" in notice for notice in scenario.notices) == is_averaged


def timed(first, values, minutes=60):
    start = datetime.datetime.fromisoformat(first)
    return [[str(start + datetime.timedelta(minutes=at * minutes)), value] for at, value in enumerate(values)]


def test_prices_that_end_too_soon_are_refused_and_a_filled_gap_is_named():
    prices = {"values": timed("2025-11-12 14:00", [0.1, 0.2, None, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0])}
    with pytest.raises(InputError, match=r"a value for 2025-11-13 00:00.* from 2025-11-12 14:00 to 2025-11-13 00:00"):
        planned(TOWN, "2025-11-12 20:30", 4, prices=prices)
    within, beside = (planned(TOWN, start, 3, prices=prices) for start in ("14:00", "18:00"))
    assert paid(within) == pytest.approx([0.1, 0.2, 0.3]) and np.isfinite(within.tariff).all()
    assert any("2025-11-12 16:00 to 2025-11-12 17:00" in notice for notice in within.notices)
    assert not any("planned times" in notice for notice in beside.notices)


def drawn(scenario):
    """In L/s, by step of the plan and of the day after it."""
    return scenario.demand_rates / 3.6


def test_demand_has_its_own_step_and_past_the_series_is_that_of_the_day_before():
    values = np.random.default_rng(1).uniform(10, 30, 4 * 30).round(2)
    demand = {"values": timed("2024-07-15 00:00", values.tolist(), 15), "unit": "L/s"}
    for start, hours in (("2024-07-15 06:00", 24), ("2024-07-16 02:00", 2)):
        scenario = planned(TOWN, start, hours, step=QUARTER, demand=demand)
        first = 4 * (6 if hours == 24 else 26)
        assert drawn(scenario) == pytest.approx(np.append(values, values[-96:])[first : first + 4 * (hours + 24)])
    unitless = planned(TOWN, "2024-07-15 06:00", 2, step=QUARTER, demand={"values": demand["values"]})
    assert drawn(unitless)[:8] == pytest.approx(22 * values[24:32] / values.mean(), rel=1e-4)


def test_a_factor_on_a_plans_demand_reaches_its_export():
    scenario = planned(DEFAULTS / "demand_unit" / "day.toml", "2024-07-15 06:30", 6)
    model = PredictionModel(scenario)
    state = model.start()
    state.episode.demand_factors *= 1.05
    recording = Recording(scenario, state)
    for _ in range(6):
        recording.add(state := model.roll_out(state, np.ones((1, 1, 1))).ends.at(0))
    assert recording.outcome("requested_m3") == pytest.approx(1.05 * scenario.demand_rates[:6])
    levels = in_epanet(export_text(recording.operation().as_network()), HOUR * np.arange(7))[0]
    assert levels == pytest.approx(np.array(recording.trace.levels), abs=0.005)


def test_demand_is_in_the_unit_that_its_file_names():
    path = DEFAULTS / "demand_unit" / "day.toml"
    assert drawn(planned(path))[:3] == pytest.approx([14.3, 11.44, 11.44])
    assert load_scenario(path).nominal_demand[:3] / 3.6 == pytest.approx([14.3, 11.44, 11.44])
    assert drawn(planned(path, demand={"unit": "LPS"}))[0] == pytest.approx(14.3)
    for load in (planned, lambda path, **keys: load_scenario(path, settings=keys)):
        with pytest.raises(InputError, match=r"m3/h.*L/s|L/s.*m3/h"):
            load(path, demand={"unit": "m3/h"})
