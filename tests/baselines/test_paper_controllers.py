import ctypes
import functools
import itertools
import os
import signal

import cvxpy as cp
import numpy as np
import pyscipopt
import pytest

import qahc_baselines
import qahc_env
from episodes import NET1, RICHMOND
from qahc_baselines.paper import decoupled, miqcqp
from qahc_baselines.paper.pieces import PIECES, TRICKLE, corners
from qahc_env.env import QAHCEnv
from qahc_env.evaluation.player import Player
from qahc_env.physics.linear.metrics import gramian_metrics, target_gramian
from qahc_env.prediction import Envelope
from qahc_env.scenario.load import load_scenario
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.lookahead import LookAhead
from studies.manual import NET3_WEEK, RICHMOND_WEEK
from studies.miqcqp_accuracy import drawn_states, least_costs, ratios
from towns import FEATURES, SHIPPED, town

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


@functools.cache
def net1(hours=24, level=None):
    return load_scenario(NET1, hours=hours, settings=None if level is None else {"tanks": {"initial_level": level}})


def play(name, scenario, split="nominal", seed=0, **options):
    player = Player(lambda env: qahc_baselines.make(name, env, **options), scenario, split)
    return player.play(seed), player.policy


def town_scenario(tmp_path, text, **settings):
    (tmp_path / "town.inp").write_text(text)
    return load_scenario(tmp_path / "town.inp", hours=2, settings={"tanks": {"safe_level": 3}} | settings)


def first_hour(name, scenario, **options):
    """The environment after the policy's first action, and the policy."""
    env = QAHCEnv(scenario, split="nominal")
    policy = qahc_baselines.make(name, env, **options)
    env.step(policy(env.reset(seed=0)[0]))
    return env, policy


def decoupled_problem(policy, state=None):
    solver, state = policy.decoupled, policy.belief.state if state is None else state
    return solver.problem(state, solver.samples, miqcqp.cheapest(*solver.tried(state, solver.samples)))


def test_the_miqcqp_holds_the_safe_level_with_the_energy_of_an_exact_search():
    (played, policy), (exact, _) = play("miqcqp", net1(8, 32.5)), play("coupled-energy", net1(8, 32.5), weight=0)
    assert played.figures["served"] == pytest.approx(1) and played.figures["fallbacks"] == 0
    assert np.ravel(played.recording.trace.levels[1:]) == pytest.approx(32, abs=0.02)
    assert played.recording.outcome("energy_kwh") == pytest.approx(exact.recording.outcome("energy_kwh"), rel=0.01)
    assert [(decision.hour, decision.problem) for decision in policy.decisions] == [(h, "decoupled") for h in range(8)]


def test_the_miqcqps_flows_and_power_are_those_of_the_simulator():
    env, policy = first_hour("miqcqp", net1(1, 32.2))
    problem = decoupled_problem(policy)
    problem.solve(60)
    flows = env.episode_state.simulator.mean_flows.link
    assert problem.flow(np.arange(len(flows))).value / 1000 == pytest.approx(flows, abs=0.01 * flows.max())
    assert problem.power.value == pytest.approx(env.episode_state.simulator.meters.energy, rel=0.02)


def test_a_pipes_pieces_join_points_of_hazen_williams():
    _, policy = first_hour("miqcqp", net1(1))
    points = corners(decoupled_problem(policy).envelope, 0)
    pipe, (flows, losses) = policy.scenario.network.links[0], points.T
    formula = 10.667 * pipe.length * np.sign(flows) * np.abs(flows / pipe.roughness) ** 1.852 / pipe.diameter**4.871
    assert len(points) == PIECES + 1 and losses[1:-1] == pytest.approx(formula[1:-1], rel=1e-3)


@pytest.mark.parametrize("name", ["miqcqp", "coupled-rank"])
def test_richmond_is_served_while_its_tanks_run_low(name):
    levels = {"A": 1.05, "B": 2.4, "C": 0.62, "D": 1.02, "E": 2.68, "F": 0.66}
    played, _ = play(name, load_scenario(RICHMOND, hours=2, settings={"tanks": {"initial_level": levels}}))
    assert played.figures["served"] > 0.9999 and played.figures["fallbacks"] == 0
    assert (played.recording.trace.levels[-1] > played.recording.scenario.safe_levels - 0.1).all()


@pytest.mark.parametrize(
    "feature",
    ["darcy_weisbach", "check_valve", "closed_pipe", "multi_point_pump", "constant_power_pump", "pump_tariffs", "fcv",
     "prv", "psv", "gpv", "pbv", "leakage", "negative_demand", "volume_curve", "full_tank", "pattern_start"],
)  # fmt: skip
def test_the_miqcqp_is_near_an_exact_search_on_users_networks(tmp_path, feature):
    scenario = town_scenario(tmp_path, FEATURES[feature], hydraulic_step=3600)
    (played, _), (exact, _) = play("miqcqp", scenario), play("coupled-energy", scenario, weight=0)
    assert played.figures["fallbacks"] == 0
    assert played.figures["energy_kwh"] == pytest.approx(exact.figures["energy_kwh"], rel=0.05)
    assert played.recording.trace.levels[-1] == pytest.approx(exact.recording.trace.levels[-1], abs=0.02)


@pytest.mark.parametrize("name", ["miqcqp", "coupled-energy"])
def test_a_pump_of_one_speed_runs_only_when_it_is_needed(name):
    played, _ = play(name, load_scenario(net1(5, 33.5), settings={"pumps": {"min_speed": 1.0}}))
    assert played.recording.speeds[:2, 0].tolist() == [0, 1] and min(played.recording.trace.levels) > 31.99


def test_the_miqcqp_can_stop_the_pump_among_many_loops():
    """That is at the very end of every pipe's range, where the pieces' errors add up."""
    scenario = load_scenario(SHIPPED / "asce-tf-wdst/Anytown.inp", hours=7)
    assert play("miqcqp", scenario, "train")[0].figures["energy_kwh"] == 0


@pytest.mark.parametrize(
    ("task", "states", "share"), [(NET3_WEEK, 1, 0.02), (RICHMOND_WEEK, 1, 0.2), ("station", 2, 0.05)]
)
def test_the_miqcqp_admits_every_combination_of_pumps_that_the_simulator_can_run(tmp_path, task, states, share):
    """And with every flow within `share` of the largest, which also spares the solver a long search."""
    if task == "station":
        text = town(pumps="P2 R A HEAD lift\nP3 R A HEAD small", curves="small 12 44")
        task = town_scenario(tmp_path, text, pumps={"min_speed": 1.0})
    env = QAHCEnv(task, split="train")
    policy, scenario = miqcqp.Miqcqp(env), env.scenario
    pumps, to_the_end = len(scenario.pumps), decoupled._SCIP | {"limits/totalnodes": -1, "presolving/maxrounds": -1}
    combinations = np.array(list(itertools.product([1, 0], repeat=pumps)))
    for state in drawn_states(env, policy, range(states)):
        flows = Envelope(policy.belief.model, state, combinations * scenario.max_speed).flows
        can_run = np.flatnonzero(((flows[:, scenario.pump_links] > TRICKLE) == combinations).all(axis=1))
        problem, wanted, true = decoupled_problem(policy, state), cp.Parameter(pumps), cp.Parameter(flows.shape[1])
        errors, allowed = problem.flow(np.arange(true.size)) / 1000 - true, share * flows.max()
        as_simulated = [problem.running == wanted, errors <= allowed, errors >= -allowed]
        admits = cp.Problem(cp.Minimize(0), problem.constraints + as_simulated)
        assert len(can_run) > len(combinations) / 2
        for row in can_run:
            wanted.value, true.value = combinations[row], flows[row]
            admits.solve(solver=cp.SCIP, warm_start=False, scip_params=to_the_end)
            assert admits.status == cp.OPTIMAL, combinations[row]


@pytest.mark.parametrize("task", [NET1, NET3_WEEK, RICHMOND_WEEK])
def test_the_miqcqps_choice_is_near_the_best_by_enumeration(task):
    env = QAHCEnv(task, split="train")
    policy = miqcqp.Miqcqp(env)
    states = list(drawn_states(env, policy, range(3)))
    choices = [policy.speeds(state) for state in states]
    assert ratios(policy, states, choices, least_costs(env, policy, states)).max() < 1.03 and policy.fallbacks == 0


def test_a_pump_that_can_lift_nothing_stays_off(tmp_path):
    text = town(pumps="WEAK R A HEAD weak", curves="weak 28 12")
    played, _ = play("miqcqp", town_scenario(tmp_path, text))
    assert (played.recording.speeds > 0).tolist() == [[True, False]] * 2


@pytest.mark.skipif(os.name != "posix", reason="it calls the C library")
def test_ctrl_c_in_a_solve_interrupts_and_is_no_fallback(monkeypatch):
    send = ctypes.CDLL(None)["raise"]  # from Python code, the interrupt would be raised inside SCIP's callback
    send.argtypes = [ctypes.c_int, ctypes.py_object]

    class CtrlC(pyscipopt.Eventhdlr):
        eventexec = staticmethod(functools.partial(send, signal.SIGINT))

        def eventinit(self):
            self.model.catchEvent(pyscipopt.SCIP_EVENTTYPE.NODEFOCUSED, self)

    class Interrupted(pyscipopt.Model):
        def optimize(self):
            self.includeEventhdlr(CtrlC(), "ctrl-c", "")
            super().optimize()

    env = QAHCEnv(net1(1, 32.2), split="nominal")
    policy, (observation, _) = miqcqp.Miqcqp(env), env.reset(seed=0)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores the signal
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pyscipopt.scip, "Model", Interrupted)
        policy(observation)
    signal.signal(signal.SIGINT, before)
    assert policy.fallbacks == 0 and not policy.decisions
    assert policy(observation) == miqcqp.Miqcqp(env)(observation)


def test_a_solver_out_of_nodes_keeps_its_start(monkeypatch):
    monkeypatch.setitem(decoupled._SCIP, "limits/totalnodes", 1)
    scenario = load_scenario(SHIPPED / "asce-tf-wdst/Net3.inp", hours=1, settings={"tanks": {"safe_level": {"1": 3.9}}})
    (played, _), (exact, _) = play("miqcqp", scenario), play("coupled-energy", scenario, weight=0)
    assert played.figures["energy_kwh"] == pytest.approx(exact.figures["energy_kwh"], rel=0.15)


def test_a_solver_out_of_time_still_gives_a_usable_action():
    played, policy = play("miqcqp", net1(3, 32.5), time_limit=0)
    assert played.figures["fallbacks"] == 3 and {decision.problem for decision in policy.decisions} == {"search"}
    assert 31.99 < played.recording.trace.levels[-1] < 32.3


@pytest.mark.parametrize("name", ["miqcqp", "coupled-rank"])
def test_an_episode_does_not_depend_on_the_one_before(name):
    player = Player(lambda env: qahc_baselines.make(name, env), net1(3, 32.5), "train")
    first, _, again = (player.play(seed) for seed in (1, 2, 1))
    assert (first.actions == again.actions).all() and len(player.policy.decisions) == 3


@pytest.mark.parametrize(("name", "weight"), [("coupled-energy", 0.8), ("coupled-energy", 2), ("coupled-rank", 1)])
def test_each_net1_decision_is_within_one_percent_of_brute_force(name, weight):
    """The objective is written out again here, from what the environment itself reports."""
    env = QAHCEnv(net1(), split="nominal")
    policy = qahc_baselines.make(name, env, weight=weight)
    scenario, (observation, _) = env.scenario, env.reset(seed=0)
    per_kwh, per_trace = (
        24 / (scenario.nominal_volume * scenario.pumping_energy),
        1 / policy.objective(0).references[0, 0],
    )
    look_ahead, grid = LookAhead(CompiledTask(scenario, "nominal")), np.linspace(-0.601, 1, 500)
    for _ in range(24):
        action, state = policy(observation), env.episode_state.copy()
        state.simulator.tracks_chlorine = False
        outcomes, ends = look_ahead.roll_out(state, np.append(action, grid)[:, None, None], measures_gramian=True)
        values = (per_kwh * outcomes["energy_kwh"] - weight * per_trace * outcomes["gramian_trace"])[:, 0]
        is_safe = outcomes["cost"][:, 0] < 1e-6
        level = np.minimum((ends.proxies.reach > 0.05).sum(axis=1), 7) * (name == "coupled-rank")
        assert is_safe[0] and level[0] == level[is_safe].max() == policy.decisions[-1].level
        best = values[is_safe & (level == level[0])].min()
        assert values[0] <= best + 0.01 * abs(best) + 1e-9
        observation, *_ = env.step(action)


def test_coupled_energy_raises_the_trace_and_serves_all_demand():
    (coupled, _), (decoupled, _) = play("coupled-energy", net1()), play("miqcqp", net1())
    assert coupled.figures["gramian_trace"] > 1.05 * decoupled.figures["gramian_trace"]
    assert coupled.figures["served"] == pytest.approx(1)


def test_the_general_objective_is_that_of_dense_gramians():
    sets, weights, speed = [["11", "12"], ["21", "23", "2"]], [0.3, 0.7], np.array([[0.95]])
    _, policy = first_hour("coupled-energy", net1(1), targets=sets, weight=weights, eigenvalue_weight=0.2)
    objective, scenario = policy.objective(0), policy.scenario
    expected = 0
    for targets, weight, (trace, smallest) in zip(sets, weights, objective.references, strict=True):
        env = QAHCEnv(scenario, split="nominal", settings={"gramian": {"targets": targets}})
        env.reset(seed=0)
        energy = env.step(env.action_for(speed[0]))[4]["energy_kwh"] / scenario.nominal_volume / scenario.pumping_energy
        dense = gramian_metrics(target_gramian(env.gramian_model()))
        expected -= weight * dense.trace / trace + 0.2 * dense.smallest / smallest
    assert objective.evaluate(policy.belief.state, speed).value == pytest.approx(energy + expected, rel=1e-3)


@pytest.mark.parametrize("rank_by", ["eigenvalues", "stable"])
def test_the_rank_level_is_lowered_to_the_highest_that_a_dense_gramian_has(rank_by):
    env, policy = first_hour("coupled-rank", net1(1), rank_by=rank_by, level=8)
    dense = gramian_metrics(target_gramian(env.gramian_model()))
    rank = dense.rank if rank_by == "eigenvalues" else int(dense.trace / dense.largest)
    assert policy.decisions[0][1:3] == ("rank", rank) and policy.fallbacks == 0


def test_an_energy_level_is_lowered_and_then_given_up():
    _, lowered = first_hour("coupled-energy", net1(1), level=2.5)
    assert lowered.decisions[0].problem == "energy" and 0 < lowered.decisions[0].level < 2.5
    played, policy = play("coupled-energy", net1(2, 32.5), level=100)
    assert played.figures["fallbacks"] == 2 and {decision.problem for decision in policy.decisions} == {"decoupled"}
    assert played.actions == pytest.approx(play("miqcqp", net1(2, 32.5))[0].actions)


def test_stages_change_the_proxy_and_a_tank_is_a_target_while_it_fills():
    stages = {1: {"proxy": "energy", "weight": 0, "targets": ["13", "2"]}}
    played, policy = play("coupled-rank", net1(2, 36), targets=["12", "2"], level=2, stages=stages)
    assert [decision[1:4] for decision in policy.decisions] == [("rank", 2, ("12", "2")), ("energy", 0, ("13",))]
    assert np.sign(np.diff(np.ravel(played.recording.trace.levels))).tolist() == [1, -1]


def test_pipe_ends_are_targets_and_a_path_keeps_chlorine_off_other_links():
    def diagonal(**options):
        env, policy = first_hour("coupled-energy", net1(1), weight=4, targets=["11", "21"], pipe_ends=True, **options)
        targets, state = policy.objective(0).sets[0], env.episode_state
        return dict(zip(targets.names, targets.probe.measure(state.repeat(1), [0]).diagonal[0], strict=True))

    whole, path = diagonal(), diagonal(path=["10", "11"])
    assert whole["10:first"] > whole["10:last"] > whole["11:first"] > whole["11:last"] > 0 and whole["21"] > 0
    assert list(path) == ["11", "21", "10:first", "10:last", "11:first", "11:last"]
    assert path["21"] == 0 and path["11"] > 0


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("coupled-energy", {"wieght": 1}, "Did you mean 'weight'"),
        ("coupled-energy", {"weight": float("nan")}, "weight=nan"),
        ("coupled-energy", {"weight": [1, 2]}, "one for each of the 1 sets"),
        ("coupled-energy", {"targets": ["99"]}, "no node '99'"),
        ("coupled-energy", {"path": ["99"]}, "no link '99'"),
        ("coupled-rank", {"targets": [["11"], ["12"]]}, "one set"),
        ("coupled-rank", {"stages": {24: {}}}, "hours from 0 to 23"),
        ("miqcqp", {"time_limit": -1}, "time_limit"),
        ("miqcqp", {"switching": "yes"}, "switching must be true or false, not 'yes'"),
        ("miqcqp", {"margin": 1}, "margin must be a share, at least 0 and below 1"),
        ("coupled-rank", {"margin": float("nan")}, "margin must be a share"),
        ("coupled-rank", {"margin": "0.2"}, "margin must be a share"),
        ("coupled-energy", {"margn": 0.2}, "Did you mean 'margin'"),
        ("coupled-energy", {"stages": {6: {"margin": 0.2}}}, "a stage cannot set it"),
    ],
)
def test_a_bad_option_is_refused(name, options, message):
    with pytest.raises(qahc_env.InputError, match=message):
        qahc_baselines.make(name, QAHCEnv(NET1), **options)


def test_on_net3_miqcqp_starts_the_large_pump_rather_than_let_a_tank_fall_below_its_reserve():
    env = QAHCEnv(NET3_WEEK, split="nominal", hours=1)
    policy = qahc_baselines.make("miqcqp", env)
    observation, _ = env.reset(seed=0, options={"tank_levels": env.scenario.safe_levels + 0.2})
    ahead = env.look_ahead(env.action_for([[[1, 0]], [[1, 1]]]))["score_low_level"][:, 0]
    assert ahead[0] > 0 == ahead[1]
    policy.reset()
    assert env.step(policy(observation))[4]["score_low_level"] == 0
