"""The MIQCQP with valves, pumps of constant power and real networks, against EPANET and enumeration."""

import cvxpy as cp
import numpy as np
import pytest

import qahc_baselines
from episodes import reference_data
from qahc_baselines.paper import decoupled
from qahc_baselines.paper.miqcqp import Miqcqp, cheapest
from qahc_baselines.paper.pieces import TRICKLE
from qahc_env.env import QAHCEnv
from qahc_env.formats.epanet.text import InpText
from qahc_env.prediction import Envelope
from qahc_env.scenario.load import load_scenario
from qahc_env.verification.replay import replay_plainly
from studies.bench.networks import REAL
from studies.miqcqp_accuracy import drawn_states, from_poor_start, least_costs, ratios
from towns import read, town

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

TO_THE_END = decoupled._SCIP | {"limits/totalnodes": -1}


def two_tanks(valve, pump="HEAD lift", speed=1.0):
    """The pump feeds tank U, and through valve V the higher tank T. So its speed sets the valve's state."""
    return town(
        JUNCTIONS="A 0 0\nB 0 3\nC 0 2",
        TANKS="U 27 3 0.5 8 16 0\nT 30 3 0.5 8 16 0",
        PIPES="AB A B 200 200 110\nBU B U 900 100 110\nCT C T 500 125 110",
        PUMPS=f"P R A {pump}",
        VALVES=f"V B C 150 {valve}",
        EMITTERS="",
        QUALITY="R 1",
        COORDINATES="",
        TIMES="DURATION 1",
        STATUS=f"P {speed}",
    )


def small_task(folder, text, **settings):
    (folder / "town.inp").write_text(text)
    keys = {"pumps": {"min_speed": 0.55, "max_speed": 1.0}, "tanks": {"safe_level": 3}} | settings
    return QAHCEnv(load_scenario(folder / "town.inp", hours=2, settings=keys), split="nominal")


def real_task(name):
    return QAHCEnv(reference_data("ctown.inp") if name == "C-Town" else REAL[name][0], split="train")


@pytest.mark.parametrize(
    ("valve", "pump", "speed", "state"),
    [
        ("PRV 37", "HEAD lift", 0.62, "shut"),
        ("PRV 37", "HEAD lift", 0.75, "open"),
        ("PRV 37", "HEAD lift", 0.95, "active"),
        ("PSV 38", "HEAD lift", 0.65, "shut"),
        ("PSV 38", "HEAD lift", 0.78, "active"),
        ("PSV 38", "HEAD lift", 0.95, "open"),
        ("FCV 11", "HEAD lift", 0.62, "reversed"),
        ("FCV 11", "HEAD lift", 0.75, "open"),
        ("FCV 11", "HEAD lift", 0.95, "active"),
        ("PRV 37", "POWER 10", 0.7, "open"),
        ("PRV 37", "POWER 10", 0.95, "active"),
    ],
)
def test_far_from_its_centre_the_model_has_epanets_flows_and_heads(tmp_path, valve, pump, speed, state):
    """It is exact with the pump off, and is asked for the flow that EPANET has at this speed."""
    # For a metric file, EPANET 2.3 gives a pump of constant power 1 / 0.7457 times that power.
    text = two_tanks(valve, pump.replace("POWER 10", "POWER 7.457"), speed)
    network = read(text)
    epanet = replay_plainly(InpText("town.inp", text), network, 1)
    flows, pressures = 1000 * epanet.lowest_flow[0], epanet.lowest_pressure[0, :3]
    passed, dropped = flows[network.link_ids.index("V")], pressures[1] - pressures[2]
    states = {"shut": abs(passed) < 0.01, "reversed": passed < 0, "active": dropped > 0.1, "open": True}
    assert next(name for name, holds in states.items() if holds) == state

    policy = Miqcqp(small_task(tmp_path, two_tanks(valve, pump)))
    solver, start = policy.decoupled, policy.belief.state
    problem, link = solver.problem(start, solver.samples, *solver.tried(start, np.zeros((1, 1)))), network.pumps.link
    problem.constraints.append(problem.flow(link) == flows[link])
    largest = 1000 * problem.envelope.flows.max()
    assert problem.solve(60) == pytest.approx([speed], abs=0.01)
    assert problem.flow(np.arange(len(flows))).value == pytest.approx(flows, abs=0.01 * largest)
    assert problem.head(np.arange(3)).value == pytest.approx(pressures, abs=0.01 * pressures.max())


@pytest.mark.parametrize("pump", ["HEAD lift", "POWER 10"])
@pytest.mark.parametrize("valve", ["PRV 37", "PSV 38", "FCV 11"])
def test_from_a_poor_start_the_solver_finds_the_speed_that_just_holds_the_tank_behind_a_valve(tmp_path, valve, pump):
    env = small_task(tmp_path, two_tanks(valve, pump), tanks={"safe_level": {"U": 1, "T": 3.1}})
    policy = Miqcqp(env)
    states = [policy.belief.state]
    choice = from_poor_start(policy, states[0])
    assert not choice.is_fallback and 0.6 < choice.speeds[0] < 0.95
    assert ratios(policy, states, [choice.speeds], least_costs(env, policy, states)) < 1.03


def test_at_a_shorter_step_the_models_cost_is_still_the_simulators(tmp_path):
    policy = Miqcqp(small_task(tmp_path, two_tanks("PRV 37"), step=900, tanks={"safe_level": {"U": 1, "T": 3.02}}))
    solver, start = policy.decoupled, policy.belief.state
    problem = solver.problem(start, solver.samples, *solver.tried(start, np.ones((1, 1))))
    answer = solver.tried(start, problem.solve(60)[None])[0]
    kwh = problem.cost.value * decoupled.reference_energy(policy.scenario)
    assert 0.6 < answer.speeds[0] < 0.95 and kwh == pytest.approx(answer.figures[0], rel=0.05)


@pytest.mark.parametrize(("name", "misses"), [("C-Town", 1), ("L-Town", 0), ("Richmond-Full", 0), ("ky4", 0)])
def test_on_a_real_network_the_solver_finds_the_best_combination_from_the_worst(name, misses):
    """In C-Town a level may open a valve within the hour, which can hide the best from a start so far away."""
    env = real_task(name)
    policy = Miqcqp(env)
    states = list(drawn_states(env, policy, range(5)))
    choices = [from_poor_start(policy, state) for state in states]
    assert not any(choice.is_fallback for choice in choices)
    found = ratios(policy, states, [choice.speeds for choice in choices], least_costs(env, policy, states))
    assert (found > 1.03).sum() <= misses


@pytest.mark.filterwarnings("ignore::RuntimeWarning:cvxpy")
@pytest.mark.parametrize("name", ["C-Town", "Richmond-Full"])
def test_a_few_binaries_give_a_real_networks_flows_at_combinations_that_were_not_sampled(name):
    env = real_task(name)
    policy, links = Miqcqp(env), np.arange(len(env.scenario.network.links))
    solver, state = policy.decoupled, policy.belief.state
    unseen, seen = solver.samples[21::25], np.delete(solver.samples, np.s_[21::25], axis=0)
    problem = solver.problem(state, seen, cheapest(*solver.tried(state, seen)))
    simulated = Envelope(policy.belief.model, state, np.vstack([seen[0], unseen]))
    for flows in simulated.flows[1:]:
        is_running = flows[env.scenario.pump_links[problem.pumps]] > TRICKLE
        fixed = cp.Problem(cp.Minimize(problem.cost), [*problem.constraints, problem.running == is_running])
        fixed.solve(solver=cp.SCIP, scip_params=TO_THE_END)
        assert problem.flow(links).value / 1000 == pytest.approx(flows[links], abs=0.05 * simulated.flows.max())
    assert sum(variable.size for variable in fixed.variables() if variable.attributes["boolean"]) < len(links) / 5


def test_a_coupled_controller_falls_back_on_the_miqcqp_where_there_is_a_prv(tmp_path):
    env = small_task(tmp_path, two_tanks("PRV 37"), tanks={"safe_level": {"U": 1, "T": 3.1}})
    policy, (observation, _) = qahc_baselines.make("coupled-energy", env, level=1000), env.reset(seed=0)
    assert policy(observation) == Miqcqp(env)(observation)
    assert policy.decisions[0].problem == "decoupled" and policy.fallbacks == 1


def test_without_a_pump_there_is_nothing_to_solve(tmp_path):
    (tmp_path / "town.inp").write_text(town(PUMPS="", pipes="RA R A 100 300 100", RESERVOIRS="R 50", ENERGY=""))
    env = QAHCEnv(tmp_path / "town.inp", hours=1, dosing="agent")
    policy = Miqcqp(env)
    assert env.action_space.contains(policy(env.reset(seed=0)[0])) and policy.fallbacks == 0
