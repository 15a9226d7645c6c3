"""One plan goes on from the state of another."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from episodes import CASES
from planning import BANDS, DEFAULTS, NET3, TOWN, plan
from qahc_env import InputError
from qahc_env.plans.assessor import Assessor
from qahc_env.plans.case import load_case
from qahc_env.plans.result import Plan
from studies.plan_judge import judge
from studies.plan_judge_water import TrackedWater

AGEING = DEFAULTS / "age_from_zero" / "town.inp"
WATER = {"chlorine": {"source": 1.0, "bulk_decay": 1.0, "initial": 0.5}, "tanks": {"initial_chlorine": 0.5}}


def run(task, speeds, state=None, start=None, **keys):
    """The plan that is just these speeds."""
    assessor = Assessor(load_case(task, start, len(speeds) * keys.get("step", 3600) // 3600, None, keys, state))
    assessor.better_than_none = lambda verdict: verdict
    verdict = assessor.verdict(assessor.commands.action_for(np.reshape(speeds, (len(speeds), -1))))
    return Plan(assessor, verdict, was_stopped=False)


@pytest.mark.parametrize(
    "task", [AGEING, DEFAULTS / "tank_mixed.inp", DEFAULTS / "timed_controls_dropped" / "town.inp"], ids=str
)
def test_two_plans_come_to_the_same_as_one(task, tmp_path):
    speeds = [1, 1, 0, 1, 0, 0, 1, 1, 0, 1] * 3
    run(task, speeds[:3], **WATER).save_state(tmp_path / "s.json")
    run(task, speeds[3:23], tmp_path / "s.json", **WATER).save_state(tmp_path / "s.json")
    last, whole = run(task, speeds[23:], tmp_path / "s.json", **WATER), run(task, speeds, **WATER)
    assert last.levels.to_numpy() == pytest.approx(whole.levels.to_numpy()[23:], abs=1e-4)
    assert last.outcome.end.chlorine.node == pytest.approx(whole.outcome.end.chlorine.node, abs=2e-3)


def test_three_chained_days_keep_their_floor_in_one_run_of_epanet(tmp_path):
    chlorine = {"source": 0.3, "bulk_decay": 0.8, "band": [0.2, 4], "boosters": ["J1"], "initial": 0.6}
    keys = {"chlorine": chlorine, "tanks": {"initial_chlorine": 0.6}, "age": {"enabled": False}}
    state, speeds, setpoints = None, [], []
    for day in range(3):
        found = plan(AGEING, state=state, prices={"bands": BANDS}, pumps={"max_starts": 2}, **keys)
        found.save_state(state := tmp_path / f"{day}.json")
        speeds, setpoints = [*speeds, *found.speeds.P], [*setpoints, *found.setpoints.J1]
        assert found.feasible
    water = TrackedWater(initial=(0.6, 0.6), source=0.3, bulk_decay=0.8, setpoints={"J1": setpoints})
    whole = judge(AGEING, {"P": speeds}, 72, water=water)
    assert min(whole.water.lowest.values()) >= 0.2
    assert whole.final_level["T"] == pytest.approx(found.levels["T"].iloc[-1], abs=0.005)
    assert np.convolve(np.diff(speeds, prepend=0) > 0, np.ones(24)).max() <= 2


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.booleans(), min_size=8, max_size=8), st.integers(1, 7))
def test_starts_runs_and_rests_count_across_the_cut(tmp_path_factory, on, cut):
    keys = {"pumps": {"max_starts": 2, "min_run": 2, "min_rest": 3}, "plan": {"demand_margin": 0}}
    state = tmp_path_factory.mktemp("state") / "s.json"

    def broken(found):
        return {miss.kind for miss in found.verdict.misses} & {"max_starts", "min_run", "min_rest"}

    first = run(TOWN, on[:cut], **keys)
    first.save_state(state)
    assert broken(first) | broken(run(TOWN, on[cut:], state, **keys)) == broken(run(TOWN, on, **keys))


def test_no_start_is_lost_when_the_step_grows(tmp_path):
    run(TOWN, [1, 0, 1, 0], step=900).save_state(tmp_path / "s.json")
    misses = run(TOWN, [1], tmp_path / "s.json", pumps={"max_starts": 2}).verdict.misses
    assert [(miss.limit, miss.value) for miss in misses] == [("pumps.max_starts", 3)]


def test_a_link_that_a_level_control_left_open_stays_open(tmp_path):
    """Tank 1 is then between the two levels of pipe 330's controls."""
    speeds = [[0, 1]] + [[1, 1]] * 4 + [[1, 0]] * 2
    first = run(NET3, speeds)
    first.save_state(tmp_path / "s.json")
    case = load_case(NET3, None, 1, {"1": 5.5}, {}, tmp_path / "s.json")
    network = case.scenario.network
    assert network.links.status[network.link_ids.index("330")] == 1 and case.scenario.clock.second == 7 * 3600
    assert network.tanks.level.tolist() == pytest.approx([5.5, *first.levels.iloc[-1, 1:]])


def test_the_command_saves_over_its_own_state_only_for_a_feasible_plan(qahc):
    common = "plan", TOWN, "--hours", 3, "--effort", 0.01, "--save-state", "s.json", "--json"
    first = qahc(*common, "--start", "2024-05-01").json
    second = qahc(*common, "--state", "s.json").json
    assert second["times"][0] == first["times"][-1] == "2024-05-01 03:00"
    assert second["tank_level_m"]["T"][0] == pytest.approx(first["tank_level_m"]["T"][-1])
    Path("t.toml").write_text(f"network = {json.dumps(str(TOWN))}\n[tanks]\nfinal_level = 6\n")
    saved, done = Path("s.json").read_bytes(), qahc("plan", "t.toml", *common[2:], "--state", "s.json")
    assert done.code == 1 and Path("s.json").read_bytes() == saved and "left as it was" in done.err


def test_a_state_never_replaces_an_input_or_is_replaced_by_an_output(qahc):
    Path("town.inp").write_text(TOWN.read_text())
    run(TOWN, [1]).save_state("s.json")
    for flags in (("--save-state", "town.inp"), ("--state", "s.json", "--csv", "s.json")):
        assert "would be lost" in qahc("plan", "town.inp", *flags).err
    assert "of its own" in qahc("plan", "town.inp", "--save-state", "x", "--csv", "x").err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:50], "damaged"),
        (lambda text: "[]", "not a qahc plan state file"),
        (lambda text: text.replace('"format": 1', '"format": 2'), "Upgrade qahc"),
        (lambda text: text.replace('"T"', '"U"'), "of another network"),
        (lambda text: text.replace('"open"', '"ajar"'), r"links\.P\.status"),
        (lambda text: text.replace('"tank_levels": {"T": ', '"tank_levels": {"T": 1'), "outside the tank"),
        (lambda text: text.replace('"setting": 1.0', '"setting": NaN'), r"links\.P\.setting"),
    ],
)
def test_a_bad_state_is_refused(change, message, tmp_path):
    run(TOWN, [1]).save_state(path := tmp_path / "s.json")
    path.write_text(change(path.read_text()))
    with pytest.raises(InputError, match=f"s.json: .*{message}"):
        plan(state=path)


def test_a_state_of_another_time_is_refused(tmp_path):
    run(TOWN, [1], start="2024-05-01").save_state(tmp_path / "s.json")
    with pytest.raises(InputError, match="saved state is that of 2024-05-01 01:00"):
        plan(start="2024-05-02 01:00", state=tmp_path / "s.json")


def test_a_state_of_format_1_opens_whole():
    stored = CASES.parent / "stored" / "plan_state_1.json"
    saved, case = json.loads(stored.read_text()), load_case(AGEING, None, 1, None, WATER, stored)
    start = Assessor(case).file_controls.outcome.recording.trace
    assert case.scenario.clock.label(0) == "2024-05-01 05:00" and start.levels[0] == saved["tank_levels"]["T"]
    assert start.chlorine[0].tolist() == list(saved["water"]["chlorine"]["nodes"].values())
    assert start.age[0].tolist() == list(saved["water"]["age"]["nodes"].values())
    assert case.scenario.switching.before[:, 0].tolist() == [False, True, True, False, False, True]


def test_the_page_starts_a_pump_that_the_state_has_off(qahc):
    """Also where the file has it running without a control, and where the plan repeats."""
    text = TOWN.read_text()
    Path("town.inp").write_text(text[: text.index("[CONTROLS]")] + text[text.index("[ENERGY]") :])
    run(Path("town.inp"), [0]).save_state("s.json")
    for keys in ("hours = 1", "[plan]\nrepeats = true\n[pumps]\nmax_starts = 0"):
        Path("t.toml").write_text(f'network = "town.inp"\n{keys}\n')
        assert "01:00  Start pump P" in qahc("plan", "t.toml", "--state", "s.json", "--effort", 0.01).out
