from types import SimpleNamespace

import numpy as np
import pytest

from episodes import NET1, RICHMOND
from qahc_cli.paper import cases, controllability, studies
from qahc_cli.paper.runs import PlayedDay, play, play_both
from qahc_cli.paper.sweep import Point, marks
from qahc_cli.paper.verdicts import of_number, of_statement
from qahc_env.scenario.load import load_scenario

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.errors.Notice")


@pytest.mark.parametrize(
    ("figures", "verdict"),
    [
        ((10, 8.9), "reproduced"),
        ((20, 8.9), "partly"),
        ((30, 8.9), "not"),
        ((2, -2), "not"),
        ((-7, -11, -3), "reproduced"),
        ((-1.5, -11, -3), "partly"),
        ((np.nan, 20), "not"),
        ((np.inf, 0.278), "not"),
    ],
)
def test_a_number_is_marked_by_its_distance_from_the_papers(figures, verdict):
    assert of_number(*figures) == verdict


def test_a_statement_is_marked_by_the_parts_that_hold():
    assert [of_statement(*parts) for parts in ((1, 1), (1, 0), (0, 0), ())] == ["reproduced", "partly", "not", "not"]


def test_the_rank_is_full_once_water_crosses_the_pipe_within_the_hour():
    """A dose moves one cell a step, so 360 steps reach 360 states at most."""
    slow, quick = (controllability.measure_at_velocity(cases.three_node(), velocity) for velocity in (0.26, 0.3))
    assert (slow.states, slow.metrics.rank, quick.percent) == (int(1000 / 2.6) + 1, 360, 100)


def test_the_time_to_a_set_point_is_interpolated():
    run = SimpleNamespace(tank_chlorine=np.array([0, 0.4, 1.2, 0.5]))
    assert [PlayedDay.minutes_to_reach(run, value) for value in (0, 1)] == pytest.approx([0, 105])
    assert np.isnan(PlayedDay.minutes_to_reach(run, 2))


@pytest.mark.parametrize(
    ("make", "least", "most", "mean", "head"),
    [(cases.net1, 100, 820, 412, 920), (cases.three_node, 240, 800, 510, 908)],
)
def test_the_networks_have_their_authors_demand_and_tank_head(make, least, most, mean, head):
    scenario = make()
    run = play(scenario, lambda env: lambda _: env.action_for([0.9]))
    gpm = run.recording.outcome("requested_m3") / 3600 / cases.GPM
    assert (gpm.min(), gpm.max(), gpm.mean()) == pytest.approx((least, most, mean), rel=1e-4)
    bottom = scenario.network.nodes.elevation[scenario.network.tanks.node[0]]
    assert (bottom + run.levels[0]) / 0.3048 == pytest.approx(head)


def test_every_case_keeps_the_papers_upwind_scheme():
    studied = [*cases.three_node_cases().values(), *cases.net1_cases().values(), *cases.richmond_cases().values()]
    assert {case.scenario.settings.chlorine.transport for case in studied} == {"upwind"}


def test_richmonds_targets_move_to_the_tanks_that_fill():
    levels = np.ones((3, 6))  # of C, A, D, B, E and F
    levels[1:, 0], levels[2, 1] = 0.5, 2
    run = SimpleNamespace(
        scenario=load_scenario(RICHMOND), recording=SimpleNamespace(trace=SimpleNamespace(levels=levels))
    )
    assert cases.moving_targets(run) == {
        0: {"targets": ["10", "325"]},
        1: {"targets": ["10", "325", "164", "284", "A"]},
    }


def test_the_boosters_shares_add_up_to_the_chlorine_that_was_metered():
    case = cases.net1_cases()["Scenario 1"]
    for run in play_both(case._replace(scenario=load_scenario(case.scenario, hours=2))).runs.values():
        assert run.booster_kg().sum(axis=1) == pytest.approx(run.recording.outcome("chlorine_kg"), rel=0.02)


def test_the_command_writes_its_table_and_plots(qahc, tmp_path, monkeypatch):
    """On the first hours of the cases, and a few velocities."""

    def shortened(make_cases, hours):
        return lambda: {
            name: case._replace(scenario=load_scenario(case.scenario, hours=hours))
            for name, case in make_cases().items()
        }

    hours = {"Three-node": 2, "Net1": 7, "Richmond": 1}
    short = {name: (shortened(make, hours[name]), compare) for name, (make, compare) in studies._OF_CONTROL.items()}
    monkeypatch.setattr(studies, "_OF_CONTROL", short)
    monkeypatch.setattr(studies, "_OF_CONTROLLABILITY", [controllability.rank_against_velocity])
    monkeypatch.setattr(controllability, "_VELOCITIES", np.array([0.27, 0.28]))
    assert qahc("paper", "--out", "out").code == 0
    assert len(list((tmp_path / "out").glob("*.png"))) == 5
    verdicts, causes, times = (tmp_path / "out/table.md").read_text().split("\n\n")
    assert "| 0.278 ft/s | 0.28 ft/s | reproduced |" in verdicts
    assert len(causes.splitlines()) - 2 == verdicts.count("| not |")
    assert "100 % at 1 ft/s" in causes
    assert "| A day, coupled | 432 s |" in times and "reproduced" not in times


def test_the_default_is_the_smallest_weight_that_raises_the_trace_by_a_fifth():
    rows = [(0, 1.0, 0.9), (0.5, 1.19, 0.8), (1, 1.21, 1.0), (2, 2.0, 1.1)]
    curve = [Point(weight, trace, 0, 1, 1, score) for weight, trace, score in rows]
    assert {name: point.weight for name, point in marks(curve).items()} == {"zero": 0, "default": 1, "best score": 0.5}
    assert "default" not in marks(curve[:2])


def test_the_sweep_writes_its_curve_and_refuses_a_bad_weight(qahc, tmp_path):
    assert qahc("sweep", NET1, "--weights", "4", "--episodes", 1, "--hours", 2, "--out", "out").code == 0
    table = (tmp_path / "out/sweep.md").read_text().splitlines()
    assert len(table) == 2 + 4 and "default" in table[3] and (tmp_path / "out/sweep.png").exists()
    for weights in ("much", "-1"):
        assert qahc("sweep", NET1, "--weights", weights, "--episodes", 1, "--hours", 1).code == 2


def test_over_a_day_the_rank_is_full_in_just_the_hours_above_the_threshold():
    row, *_, (name, figure) = controllability.three_node_day()
    assert (row.ours, name, len(figure.axes)) == ("24 of 24 hours agree", "three_node_day", 4)
