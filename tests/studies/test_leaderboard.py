"""The stored leaderboard: the tasks still give its scores, the manual shows it, and it bears out what we claim."""

from itertools import product

import pytest

import qahc_agents
import qahc_baselines
import qahc_env
from episodes import NET1, RICHMOND, TASKS, WEEK_TASKS
from studies import gaming
from studies.leaderboard_plan import best_margin, boards, gramian_pairs, with_limits
from studies.leaderboard_tables import closest_to_oracle, tables
from studies.manual import ROOT

BOARDS, WEEK_BOARDS = boards("tasks"), boards("weeks")
PAPERS = ("miqcqp", "coupled-rank", "coupled-energy")


@pytest.mark.parametrize(
    ("task", "split", "policy"),
    [
        *product(TASKS, ["test", "shift"], ["rules", "ppo", "sac"]),
        *product(WEEK_TASKS, ["test"], ["rules", "ppo"]),
    ],
)
def test_a_task_id_keeps_its_meaning(task, split, policy):
    def make_policy(env):
        return qahc_baselines.make(policy, env) if policy == "rules" else qahc_agents.load(policy, env, training_seed=0)

    stored = (BOARDS | WEEK_BOARDS)[task, split].rows[policy].first
    again = qahc_env.evaluate(make_policy, task, episodes=3, split=split)
    assert stored.fingerprint == again.fingerprint
    for figure in ("score", "energy_cost", "compliance", "chlorine_kg"):
        assert again.episodes[figure] == pytest.approx(stored.episodes[figure][:3], rel=1e-3)


def test_the_manual_shows_what_is_stored():
    for page, blocks in tables().items():
        for name, table in blocks.items():
            assert f"<!-- {name} -->\n{table}\n<!-- /{name} -->" in (ROOT / page).read_text("utf-8")
    assert gaming.table() in (ROOT / gaming.PAGE).read_text("utf-8")


@pytest.mark.parametrize("key", BOARDS)
def test_every_policy_has_a_row_and_none_beats_the_oracle(key):
    assert {name.partition("@")[0] for name in BOARDS[key].rows} == {*qahc_baselines.NAMES, "ppo", "sac"}
    assert closest_to_oracle(BOARDS[key])[0] >= -0.003


@pytest.mark.parametrize("key", [*BOARDS, *WEEK_BOARDS])
def test_every_row_with_the_gramian_has_a_twin_without_it_on_the_same_episodes(key):
    rows, pairs = (BOARDS | WEEK_BOARDS)[key].rows, gramian_pairs(key[0])
    assert {name for name in rows if name.startswith("coupled")} <= {*pairs, *pairs.values()}
    assert all(rows[name].seeds == rows[twin].seeds for name, twin in pairs.items())


@pytest.mark.parametrize("task", WEEK_TASKS)
def test_the_papers_controllers_keep_the_limit_on_starts_when_they_are_told_it(task):
    for name in PAPERS:
        results = WEEK_BOARDS[task, "test"].rows[with_limits(name, best_margin(task))].first
        assert max(results.episodes["score_excess_starts"]) == 0


def test_on_net1_the_better_agent_and_the_mpc_are_near_the_oracle():
    summary = BOARDS[NET1, "test"].summary()
    agent = min(("ppo", "sac"), key=lambda name: summary[name]["score"]["mean"])
    for name in (agent, "economic-mpc"):
        assert summary[name]["gap_to_oracle"]["mean"] < 0.05
        assert summary[name]["compliance"]["mean"] >= 0.99
    assert summary["ppo"]["compliance"]["mean"] >= 0.985


@pytest.mark.parametrize("task", [NET1, RICHMOND])
def test_ppo_beats_the_rules_a_fixed_speed_and_the_papers_controllers(task):
    rows = BOARDS[task, "test"].rows
    assert max(rows["ppo"].gap_to(rows[name])["high"] for name in ("rules", "constant", *PAPERS)) < 0


@pytest.mark.parametrize("task", WEEK_TASKS)
def test_every_policy_has_ten_test_weeks_and_ppo_beats_the_rules_and_a_constant(task):
    rows = WEEK_BOARDS[task, "test"].rows
    assert {name.partition("@")[0] for name in rows} == {*qahc_baselines.NAMES, "ppo"}
    assert {len(row.seeds) for row in rows.values()} == {10}
    assert max(rows["ppo"].gap_to(rows[name])["high"] for name in ("rules", "constant")) < 0


@pytest.mark.parametrize("task", WEEK_TASKS)
def test_no_policy_beats_the_oracle_on_average_over_weeks(task):
    summary = WEEK_BOARDS[task, "test"].summary()
    assert min(figures["gap_to_oracle"]["mean"] for figures in summary.values()) == 0
