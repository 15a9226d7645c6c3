"""What the paper's controllers may be told beyond the paper: the limits on switching, and a margin on the reserve."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qahc_baselines
from episodes import NET1
from qahc_baselines.paper.holds import holds_under
from qahc_cli.policies import resolve
from qahc_env.evaluation.player import Player
from qahc_env.network.switching import Switching
from qahc_env.prediction import GramianProbe
from qahc_env.scenario.load import load_scenario

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

PAPERS = ["miqcqp", "coupled-energy"]


def play(name, hours, pumps=None, **options):
    """Net1 from just above its reserve. Where the pump is on/off, it is wanted about every other hour."""
    scenario = load_scenario(NET1, hours=hours, settings={"tanks": {"initial_level": 32.5}, "pumps": pumps or {}})
    options = options | ({"weight": 0} if name == "coupled-energy" else {})
    return Player(lambda env: qahc_baselines.make(name, env, **options), scenario, "nominal").play(0)


def starts(on):
    """The pump was on before."""
    return np.flatnonzero(np.diff(on, prepend=1) > 0)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.lists(st.booleans(), min_size=60, max_size=60), st.integers(1, 5), st.integers(0, 4), st.integers(0, 4))
def test_whatever_is_wished_the_holds_keep_the_limits(wishes, most, run, rest):
    limits = Switching(*np.array([[most], [run], [rest]]), np.ones((1, 1), bool), np.zeros((0, 1), bool))
    on = []
    for wish in wishes:
        holds = holds_under(limits)
        assert rest > 1 or not holds.off[0]  # for its starts alone, a pump is never kept from a tank that needs it
        on.append(int(holds.on[0] or (wish and not holds.off[0])))
        limits = limits.after(np.array([on[-1:]], bool))
    started, switched = starts(on), np.flatnonzero(np.diff(on, prepend=1))
    assert (started[most:] - started[: max(len(started) - most, 0)] >= 24).all()
    assert (np.diff(switched) >= np.where(np.array(on)[switched[:-1]], run, rest)).all()


@pytest.mark.parametrize("name", PAPERS)
def test_told_the_limits_a_controller_keeps_them_and_its_reserve(name):
    pumps = {"min_speed": 1.0, "max_starts": 2}
    literal, fair = (play(name, 12, pumps, switching=switching) for switching in (False, True))
    counts = [len(starts((played.recording.speeds[:, 0] > 0).astype(int))) for played in (literal, fair)]
    assert counts[0] > 2 == counts[1]
    assert min(fair.recording.trace.levels) > 31.99 and fair.figures["fallbacks"] == 0


@pytest.mark.parametrize("name", PAPERS)
def test_a_pump_that_must_rest_stays_off_however_low_the_tank(name):
    played = play(name, 5, {"min_speed": 1.0, "min_rest": 3}, switching=True)
    assert (played.recording.speeds[:, 0] > 0).tolist() == [True, False, False, False, True]
    assert min(played.recording.trace.levels) < 31.9 and played.figures["fallbacks"] == 0


@pytest.mark.parametrize("name", PAPERS)
def test_a_margin_raises_the_level_that_is_held_by_its_share_of_the_room(name):
    levels = np.ravel(play(name, 4, margin=0.05).recording.trace.levels)
    assert levels[1:] == pytest.approx(32 + 0.05 * (45.72 - 32), abs=0.02)


def test_without_a_weight_and_a_level_the_coupled_controllers_are_one_and_read_no_gramian(monkeypatch):
    scenario = load_scenario(NET1, hours=8)
    makers = [("coupled-energy", {}), ("coupled-rank", {"level": 0}), ("coupled-rank", {})]
    energy, rank, with_level = (
        Player(lambda env, name=name, more=more: qahc_baselines.make(name, env, weight=0, **more), scenario, "train")
        for name, more in makers
    )
    expected = energy.play(0).actions
    assert (with_level.play(0).actions != expected).any()
    assert (rank.play(0).actions == expected).all()
    monkeypatch.delattr(GramianProbe, "measure")
    assert (rank.play(0).actions == expected).all() and (energy.play(0).actions == expected).all()


@pytest.mark.parametrize(("text", "value"), [("true", True), ("True", True), ("False", False)])
def test_an_option_may_be_spelt_as_in_toml_or_as_in_python(text, value):
    assert resolve(f"miqcqp@switching={text}", load_scenario(NET1)).make.keywords["switching"] is value
