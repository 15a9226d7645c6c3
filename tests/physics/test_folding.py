"""Trees and chains that are folded out of Newton's system keep the flows and heads that they have in it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qahc_env.formats.epanet.read import read_network
from qahc_env.physics.hydraulics.build import build_hydraulics, hydraulic_work, initial_state
from qahc_env.physics.hydraulics.newton import ACCURACY
from qahc_env.physics.hydraulics.solver import solve_whole
from qahc_env.physics.hydraulics.stepping import solve
from qahc_env.physics.run import NetworkRun
from towns import FEATURES, SHIPPED, read

ROUGHNESS = {"H-W": 110, "D-W": 0.5, "C-M": 0.012}


def village(seed, formula="H-W"):
    """Long runs of pipes laid either way round, with branches, rings, twin pipes and a few valves."""
    random = np.random.default_rng(seed)
    count = random.integers(2, 60)
    ends = [(at - 1 if random.random() < 0.8 else random.integers(at), at) for at in range(1, count)]
    ends += [random.choice(count, 2, replace=False) for _ in range(random.integers(5))]
    junctions = [f"J{at} {random.uniform(0, 25)} {random.choice([0, 0.1, 0.5])}" for at in range(count)]
    pipes, valves = [f"feed R J0 100 200 {ROUGHNESS[formula]}"], []
    if random.random() < 0.5:
        pipes.append(f"riser T J{random.integers(count)} 100 150 {ROUGHNESS[formula]}")
    else:
        pipes.append(f"riser T R 100 150 {ROUGHNESS[formula]}")
    for at, pair in enumerate(ends):
        start, end = random.permutation(pair)
        if random.random() < 0.1:
            valves.append(f"L{at} J{start} J{end} 100 TCV {random.uniform(0, 50)}")
        else:
            size = f"{random.uniform(10, 300)} {random.choice([100, 150])}"
            pipes.append(f"L{at} J{start} J{end} {size} {ROUGHNESS[formula]} {random.choice([0, 3])}")
    sections = {
        "JUNCTIONS": junctions,
        "RESERVOIRS": ["R 70"],
        "TANKS": ["T 62 3 0 6 20 0"],
        "PIPES": pipes,
        "VALVES": valves,
        "OPTIONS": ["UNITS LPS", f"HEADLOSS {formula}", "DEMAND MODEL PDA", "REQUIRED PRESSURE 20"],
    }
    return read("".join(f"[{name}]\n" + "".join(f"{row}\n" for row in rows) for name, rows in sections.items()))


def on_its_core(network):
    """However small it is."""
    params = build_hydraulics(network)
    params.core.is_used = True
    return params, initial_state(network, params), hydraulic_work(params)


def assert_as_whole(params, state, work):
    """The whole circuit, started from this solution, must find nothing to change."""
    whole = state.copy()
    solve_whole(params, whole, work)
    assert state.flow == pytest.approx(whole.flow, abs=ACCURACY * np.abs(whole.flow).sum() + 1e-9)
    assert state.head == pytest.approx(whole.head, abs=1e-3)


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 2**32), st.sampled_from(list(ROUGHNESS)), st.sampled_from([1.0, 1.2]))
def test_a_village_is_solved_alike_in_and_out_of_a_shortfall(seed, formula, roughness):
    params, state, work = on_its_core(village(seed, formula))
    state.roughness_factor, was_short = roughness, False
    for state.demand_factor in (0.1, 3.0, 300.0, 30.0, 0.1, 0.2):
        whole_solves = state.whole_solves
        solve(params, state, work)
        assert_as_whole(params, state, work)
        is_short = (state.flow[params.consumers.branch] < work.requested[params.consumers.node]).any()
        assert (state.whole_solves > whole_solves) == (is_short or was_short)
        was_short = is_short


@pytest.mark.parametrize("feature", FEATURES)
def test_a_day_of_each_kind_of_element_is_the_same_on_the_core(feature):
    network = read(FEATURES[feature])
    runs = NetworkRun(network), NetworkRun(network)
    runs[0].params.core.is_used, runs[1].params.core.is_used = True, False
    (pressures, flows), (whole_pressures, whole_flows) = (run.pressures_and_flows(24) for run in runs)
    assert flows == pytest.approx(whole_flows, abs=1e-5)
    assert pressures == pytest.approx(whole_pressures, abs=1e-3)


def test_a_shortfall_at_the_end_of_a_tree_is_that_of_the_closed_form():
    """With losses that go with the flow's square, q^2 (r + 20 m / demand^2) is the head above the consumer."""
    network = read(
        "[JUNCTIONS]\nA 0 0\nB 0 0\nC 10 10\n[RESERVOIRS]\nR 40\n[PIPES]\n1 R A 1 1000 150\n"
        "[VALVES]\n2 A B 100 TCV 50\n3 C B 100 TCV 30\n"
        "[OPTIONS]\nUNITS LPS\nDEMAND MODEL PDA\nREQUIRED PRESSURE 20\n"
    )
    params, state, work = on_its_core(network)
    resistance = 80 / (2 * 9.81456 * (np.pi * 0.05**2) ** 2)
    assert params.core.circuit.links == 0
    for factor in (1.0, 2.0, 5.0, 0.5):
        state.demand_factor, demand = factor, 0.01 * factor
        solve(params, state, work)
        served = min(demand, np.sqrt(30 / (resistance + 20 / demand**2)))
        assert state.flow == pytest.approx([served, served, -served, served], rel=1e-3)
        assert state.head[2] == pytest.approx(40 - resistance * served**2, abs=0.02)
    assert state.whole_solves == 3


@pytest.mark.parametrize(("name", "share"), [("ky4", 0.5), ("MICROPOLIS_v1", 0.25), ("L-TOWN", 0.42)])
def test_a_real_network_is_solved_on_a_small_core(name, share):
    network = read_network(next(SHIPPED.parent.rglob(f"{name}.inp")))
    run = NetworkRun(network)
    for solution, _ in run.solutions(3):
        assert_as_whole(run.params, solution, run.work)
    assert run.params.core.circuit.links < share * len(network.links)
    assert run.state.hydraulics.whole_solves == 0


@pytest.mark.parametrize("junctions", range(57, 65))
def test_a_line_stays_on_its_core_beside_an_empty_tank_however_its_nodes_fill_their_blocks(junctions):
    nodes = "".join(f"J{at} 0 0.1\n" for at in range(junctions))
    pipes = "".join(f"P{at} J{at - 1} J{at} 100 200 100\n" for at in range(1, junctions))
    network = read(
        f"[JUNCTIONS]\n{nodes}[RESERVOIRS]\nR 50\n[TANKS]\nT 60 0 0 5 10 0\n"
        f"[PIPES]\n{pipes}feed R J0 100 200 100\nriser T J0 100 200 100\n[OPTIONS]\nUNITS LPS\n"
    )
    *_, last = NetworkRun(network).steps(3)
    assert last.hydraulics.whole_solves == 0
    assert last.hydraulics.flow[network.link_ids.index("feed")] == pytest.approx(network.demands["base"].sum())
