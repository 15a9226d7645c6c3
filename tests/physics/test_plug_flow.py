"""The plug-flow kernel against closed forms, an exact tracker of parcels, and balances of mass."""

import math

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qahc_env import network as nw
from qahc_env.network import chemistry
from qahc_env.network.chemistry import Byproducts, TankMixing
from qahc_env.physics.loop import run_step
from qahc_env.physics.params_and_state import build_simulator, simulator_state, simulator_work
from qahc_env.physics.transport.plug_flow.build import plug_cell_counts
from qahc_env.physics.transport.plug_flow.params_and_state import LAYERS, LEAD
from qahc_env.physics.transport.plug_flow.series import count_and_sum
from qahc_env.physics.transport.plug_flow.transport import horizon_of, move_plugs
from qahc_env.physics.transport.route import follow_flows
from simulators import command, hydraulic_run, load, nodes, random_flows

STEP = 10.0
counted_and_summed = numba.njit(lambda series, low, high, steps: count_and_sum(series, low, high, steps))
MODELS = range(len(chemistry.MIXING_NAMES))


def inert(network):
    return network.changed("links", bulk_decay=0, wall_decay=0).changed("tanks", decay=0)


class Bench:
    """The kernel alone, at flows that the test sets."""

    def __init__(self, network, cells):
        self.network = network
        self.simulator = build_simulator(network, np.where(network.links.kind == nw.PIPE, cells, 0), plug_flow=True)
        self.state, self.work = simulator_state(network, self.simulator), simulator_work(self.simulator)
        self.flows = self.work.flows

    def run(self, steps, step=STEP, added=0.0):
        """By substance, node and step."""
        simulator, state, work = self.simulator, self.state, self.work
        follow_flows(simulator.grid, self.flows, work.route, step, horizon_of(step, steps))
        work.route.nodes.added = added
        flow, substances = simulator.chlorine, (state.chlorine,)
        if self.network.chemistry.byproducts:
            substances += state.organic_matter, state.thm
        if simulator.age.is_used:
            flow, substances = simulator.age, (state.age,)
        move_plugs(flow, self.flows, work.route, substances, work.plugs, steps)
        return work.plugs.series[:, : len(self.network.nodes), LEAD : LEAD + steps].astype(float)


class FirstPipe(Bench):
    """Net1 with flow only through pipe 10, of 1 m3. At whichever end the water enters, it is dosed from nothing."""

    def __init__(self, network, cells):
        super().__init__(network.changed("links", diameter=2 / math.sqrt(math.pi), length=1), cells)
        self.ends = nodes(network, "10", "11")

    def flow(self, pipefuls_a_step, steps, dose, step=STEP):
        """What leaves at the other end."""
        inlet, outlet = self.ends if pipefuls_a_step > 0 else self.ends[::-1]
        self.flows.link[0], self.flows.supply = pipefuls_a_step / step, 0
        self.flows.supply[inlet] = abs(pipefuls_a_step) / step
        return self.run(steps, step, dose * (np.arange(11) == inlet))[:, outlet]


def exact_outflow(parcels, pipefuls_a_step, steps, dose):
    """`parcels` are the [volume, concentration] in the pipe from its start, as many as it takes."""
    ordered, size, leaving = parcels if pipefuls_a_step > 0 else parcels[::-1], abs(pipefuls_a_step), []
    for _ in range(steps):
        ordered.insert(0, [size, dose])
        wanted, mass = size, 0.0
        while wanted > 1e-12 * size:
            taken = min(wanted, ordered[-1][0])
            wanted, mass, ordered[-1][0] = wanted - taken, mass + taken * ordered[-1][1], ordered[-1][0] - taken
            if ordered[-1][0] <= 0:
                ordered.pop()
        leaving.append(mass / size)
    parcels[:] = ordered if pipefuls_a_step > 0 else ordered[::-1]
    return np.array(leaving)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(seed=st.integers(0, 2**32), cells=st.sampled_from([8, 16, 40, 256]), fastest=st.floats(-3.5, 1))
def test_a_pipe_gives_what_exact_parcels_do_to_within_a_cell(seed, cells, fastest):
    """However often the flow changes and turns, no chlorine is ever further from its place than the cell it is in."""
    random, parcels, early = np.random.default_rng(seed), [[1.0, 0.0]], 0.0
    pipe = FirstPipe(inert(load("Net1")).changed("nodes", chlorine=0), cells)
    switch = random.integers(12)
    for run in range(24):
        speed = 10 ** (fastest - random.uniform(0, 1.5)) * random.choice([-1, 1, 1, 1])
        steps, dose = int(random.choice([1, 3, 8, 12, 17, 90, 360])), float(run >= switch)
        ours, exact = pipe.flow(speed, steps, dose)[0], exact_outflow(parcels, speed, steps, dose)
        ahead = early + np.cumsum(ours - exact) * abs(speed)
        assert ours.min() >= 0 and ours.max() <= 1 + 1e-6
        assert np.abs(ahead).max() <= 0.5 / (cells - 1) + 1e-6 * steps * abs(speed)  # a quarter for each of two fronts
        early = ahead[-1]


def test_a_front_is_as_sharp_after_a_hundred_runs_as_after_one():
    pipe = FirstPipe(inert(load("Net1")).changed("nodes", chlorine=0), 96)
    pipe.flow(0.001, 7, 0)
    series = np.hstack([pipe.flow(0.001, 11, 1)[0] for _ in range(100)])
    assert np.sum((series > 1e-6) & (series < 1 - 1e-6)) <= 1000 / 95 + 2
    assert np.sum(1 - series) == pytest.approx(1000, abs=1e-3)


def test_water_that_stops_and_turns_leaves_by_the_end_it_came_in():
    pipe = FirstPipe(inert(load("Net1")).changed("nodes", chlorine=0), 96)
    pipe.flow(0.001, 300, 1)
    pipe.flows.link = pipe.flows.supply = 0
    pipe.run(360)
    back = pipe.flow(-0.001, 360, 0)[0]
    np.testing.assert_allclose(back[:290], 1, atol=1e-6)
    np.testing.assert_allclose(back[310:], 0, atol=1e-6)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("delay", [8, 16, 64])
def test_a_pipe_that_empties_at_the_end_of_a_vector_of_steps_gives_what_it_held(direction, delay):
    pipe = FirstPipe(inert(load("Net1")), 8)
    pipe.state.chlorine.cell[:8] = held = np.arange(8.0) ** 2
    assert pipe.flow(direction / delay, 90, 0)[0].sum() / delay == pytest.approx(held[1:].mean(), rel=1e-5)


def test_a_flow_too_small_to_count_leaves_even_a_tiny_pipe_as_it_is():
    network = inert(load("Net1")).changed("links", diameter=1e-4, length=1).with_chemistry(bulk_order=2)
    bench = Bench(network, 8)
    bench.state.chlorine.cell[:] = held = np.arange(len(bench.state.chlorine.cell), dtype=float)
    bench.flows.link = 1e-10
    bench.run(360)
    assert bench.state.chlorine.cell == pytest.approx(held)


RATE = 2 / nw.DAY
LAWS = {  # what is left of 2 mg/L after t seconds
    "first order": ({}, RATE, lambda t: 2 * np.exp(-RATE * t)),
    "fast first order": ({}, 20 * RATE, lambda t: 2 * np.exp(-20 * RATE * t)),
    "growth": ({}, -RATE, lambda t: 2 * np.exp(RATE * t)),
    "order 0": ({"bulk_order": 0}, 10 * RATE, lambda t: np.maximum(2 - 10 * RATE * t, 0)),
    "order 0.5": ({"bulk_order": 0.5}, 5 * RATE, lambda t: (math.sqrt(2) - 2.5 * RATE * t) ** 2),
    "order 2": ({"bulk_order": 2}, 20 * RATE, lambda t: 2 / (1 + 40 * RATE * t)),
    "a limit": ({"limiting_potential": 1.5}, 9 * RATE, lambda t: 1.5 + 0.5 * np.exp(-9 * RATE * t)),
}


@pytest.mark.parametrize("delay", [0.4, 6.5, 77.7, 1000.0])
@pytest.mark.parametrize("law", LAWS)
def test_steady_water_reacts_for_its_travel_time(law, delay):
    laws, rate, left = LAWS[law]
    pipe = FirstPipe(load("Net1").changed("links", bulk_decay=rate, wall_decay=0).with_chemistry(**laws), 256)
    series = [pipe.flow(1 / delay, 90, 2)[0] for _ in range(13)][-1]
    assert series.mean() == pytest.approx(left(delay * STEP), abs=2e-4)


@pytest.mark.parametrize("exponent", [1e-3, 0.6, 0.7, 5, 30, 1e6, -2])
@pytest.mark.parametrize("delay", [0.001, 0.4, 6.5, 77.7])
def test_first_order_decay_of_any_speed_is_exponential(exponent, delay):
    pipe = FirstPipe(load("Net1").changed("links", bulk_decay=exponent / (delay * STEP), wall_decay=0), 256)
    series = [pipe.flow(1 / delay, 360, 2)[0] for _ in range(2)][-1]
    assert series[-100:] == pytest.approx(2 * math.exp(-exponent), rel=1e-5, abs=1e-6)
    assert series.min() >= 0 and pipe.state.chlorine.cell.min() >= 0
    assert series.max() <= 2 * math.exp(-exponent / 2 if exponent > 0 else -2 * exponent) + 1e-5


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(0, 2**32), st.integers(1, 90), st.floats(0, 5), st.floats(0, 0.5))
def test_the_steps_within_a_band_are_counted(seed, steps, level, spread):
    series = np.random.default_rng(seed).normal(level, spread, LEAD + 96).astype(np.float32)
    counted = series[LEAD : LEAD + steps]
    count, summed = counted_and_summed(series, 1.0, 4.0, steps)
    assert count == np.sum((counted >= 1 - 2e-6) & (counted <= 4 + 8e-6))
    assert summed == pytest.approx(counted.sum(dtype=float), abs=1e-3)


@pytest.mark.parametrize("delay", [0.4, 6.5, 77.7, 1000.0])
def test_the_age_of_steady_water_is_its_travel_time(delay):
    pipe = FirstPipe(load("Net1").with_chemistry(age=np.zeros(11)), 96)
    series = [pipe.flow(1 / delay, 360, 0)[0] for _ in range(5)][-1]
    assert series.mean() * nw.HOUR == pytest.approx(delay * STEP, abs=0.5)


def byproducts(count, rate=0.16 / nw.HOUR):
    organic, thm = np.full(count, 1.5), np.full(count, 5.0)
    return Byproducts(rate, 0.61, 32.8, organic, thm, organic, thm, thm_limit=40.0)


@pytest.mark.parametrize("speed_up", [1, 30])
def test_byproducts_follow_the_closed_form_of_a_second_order_reaction(speed_up):
    rate = speed_up * 0.16 / nw.HOUR
    pipe = FirstPipe(inert(load("Net1")).with_chemistry(byproducts=byproducts(11, rate)), 256)
    chlorine, organic, thm = [pipe.flow(1 / 500, 360, 2) for _ in range(3)][-1].mean(axis=1)
    spare = 1.5 - 0.61 * 2  # the organic matter that would be left if all the chlorine reacted
    left = spare * 2 / (1.5 * math.exp(spare * rate * 500 * STEP) - 0.61 * 2)
    assert (chlorine, organic, thm) == pytest.approx((left, spare + 0.61 * left, 5 + 32.8 * (2 - left)), rel=1e-3)


@pytest.mark.parametrize(("rate", "organic_yield", "organic"), [(160, 1, 0.2), (1000, 1, 0.05), (100, 50, 1.5)])
@pytest.mark.parametrize("delay", [5, 30, 300])
def test_scarce_organic_matter_that_reacts_fast_makes_no_more_thm_than_it_can(rate, organic_yield, organic, delay):
    nodes = np.ones(11)
    scarce = Byproducts(rate / nw.DAY, organic_yield, 32.8, organic * nodes, 0 * nodes, organic * nodes, 0 * nodes, 80)
    pipe = FirstPipe(inert(load("Net1")).with_chemistry(byproducts=scarce), 256)
    chlorine, left, thm = [pipe.flow(1 / delay, 360, 2) for _ in range(3)][-1].mean(axis=1)
    spare = 2 - organic / organic_yield  # the chlorine that is left when the organic matter is used up
    expected = spare / (1 - (1 - spare / 2) * math.exp(-spare * organic_yield * rate / nw.DAY * delay * STEP))
    assert (chlorine, thm) == pytest.approx((expected, 32.8 * (2 - expected)), rel=0.01)
    assert left + thm * organic_yield / 32.8 == pytest.approx(organic, rel=1e-5)


def stored(simulator, substance, volumes):
    """In the pipes and the tanks, in m3 times the substance's unit."""
    links, mass = simulator.grid.links, 0.0
    for pipe, fill in zip(links, substance.fill, strict=False):
        if pipe.cells:
            cells = substance.cell[pipe.first_cell : pipe.first_cell + pipe.cells]
            mass += (cells[1:-1].sum() + fill * cells[0] + (1 - fill) * cells[-1]) * pipe.volume / (pipe.cells - 1)
    for tank, volume, bottom in zip(simulator.chlorine.tanks, volumes, substance.fill[len(links) :], strict=True):
        zones, inlet = substance.stored[tank.first_stored :][: tank.stored], min(volume, tank.inlet_volume)
        if tank.stored == LAYERS:
            edges = np.arange(2 * LAYERS + 1).clip(bottom, bottom + volume / tank.layer_volume)
            mass += np.diff(edges) @ np.tile(zones, 2) * tank.layer_volume
        else:
            mass += inlet * substance.node[tank.node] + (volume - inlet) * zones.sum()
    return mass


def tangle(seed):
    """Net1's layout with pipes of any length, and water of any quality in them."""
    random = np.random.default_rng(seed)
    network = inert(random_flows(seed)[0]).with_chemistry(mixing=(TankMixing(seed % 4, 0.6),))
    bench = Bench(network, random.choice([8, 16, 48, 200], 13))
    chlorine = bench.state.chlorine
    for values in (chlorine.node, chlorine.cell, chlorine.stored):
        values[:] = random.uniform(0, 2, len(values))
    return bench, random


def test_mass_is_conserved_at_any_flows_with_loops_and_reversal():
    loops = 0
    for seed in range(40):
        (bench, random), volume = tangle(seed), 4000.0
        flows, chlorine, stops = bench.flows, bench.state.chlorine, bench.work.route.nodes
        for run in range(6):
            flows.assign(random_flows(6 * seed + run)[2])
            steps, flows.volume = int(random.choice([1, 5, 12, 90, 360])), volume
            before = stored(bench.simulator, chlorine, [volume])
            series = bench.run(steps, added=random.choice([0, 0.7], 11) * (flows.supply > 0))[0]
            volume += flows.growth[0] * steps * STEP
            reservoir = stops[9]
            gained = STEP * (stops.injected @ stops.outflow + chlorine.node[9] * steps * reservoir.outflow)
            lost = STEP * (series.sum(axis=1) @ flows.draw + reservoir.absorbed * reservoir.inflow)
            moved = STEP * steps * np.abs(flows.link).sum()
            after = stored(bench.simulator, chlorine, [volume])
            in_pipes = bench.simulator.grid.links.volume.sum()
            assert after - before == pytest.approx(gained - lost, abs=1e-6 * (moved + in_pipes))
            assert min(series.min(), chlorine.cell.min()) >= 0
            loops += bench.work.route.has_loop
    assert loops > 10


@pytest.mark.parametrize("seed", range(12))
def test_what_the_scratch_space_held_before_changes_nothing(seed):
    results = []
    for rubbish in (0, 1e6):
        bench, random = tangle(seed)
        plugs = bench.work.plugs
        for run in range(4):
            plugs.series[:, :, LEAD:] = plugs.parcels = plugs.starts = plugs.cuts = plugs.ends = plugs.sums = rubbish
            plugs.zones = plugs.assumed = rubbish
            bench.flows.assign(random_flows(4 * seed + run)[2])
            bench.flows.volume = 4000
            results.append(
                bench.run(int(random.choice([1, 5, 12, 90, 357]))).tobytes() + bench.state.chlorine.cell.tobytes()
            )
    assert results[:4] == results[4:]


@pytest.mark.parametrize(
    "name", ["Net1", "Richmond_skeleton", "Net3", "tank_empty", "tank_full", "stagnant_branch", "negative_demand"]
)
@settings(derandomize=True, deadline=None, max_examples=8)
@given(seed=st.integers(0, 2**32), model=st.sampled_from(MODELS), step=st.sampled_from([10, 300]), spills=st.booleans())
def test_chlorine_is_conserved_and_never_negative_under_random_speeds(name, seed, model, step, spills):
    random, network = np.random.default_rng(seed), inert(load(name)).with_options(pressure_driven=True)
    network = network.changed("nodes", chlorine=random.uniform(0, 2, len(network.nodes)))
    network = network.changed("tanks", overflows=spills)
    network = network.with_chemistry(mixing=(TankMixing(model, 0.7),) * len(network.tanks))
    boosters = np.setdiff1d(random.choice(network.junction_count, 2), network.sources.node)
    cells = plug_cell_counts(network, hydraulic_run(network, 6).peak_flow, step, 96)
    simulator = build_simulator(network, cells, boosters, bool(seed % 2), step, plug_flow=True)
    state, work = simulator_state(network, simulator), simulator_work(simulator)
    expected = at_start = stored(simulator, state.chlorine, state.hydraulics.volume)
    throughput = 0.0
    for _ in range(36):
        pumps = len(network.pumps)
        command(network, state, random.uniform(0.6, 1.2, pumps) * (random.random(pumps) >= 0.3))
        state.doses = random.uniform(0, 3, len(boosters))
        run_step(simulator, state, work, None)
        expected += state.meters.chlorine_in - state.meters.chlorine_out
        throughput += state.meters.chlorine_in + state.meters.chlorine_out
        assert min(state.chlorine.node.min(), state.chlorine.cell.min()) >= 0
        assert 0 <= state.meters.compliant <= state.meters.delivered * (1 + 1e-12)
    found = stored(simulator, state.chlorine, state.hydraulics.volume)
    assert abs(found - expected) <= 1e-6 * max(throughput, at_start)


@pytest.mark.parametrize("model", MODELS)
def test_organic_matter_and_thm_keep_their_balance_in_every_drop(model):
    network = load("Net1").with_chemistry(byproducts=byproducts(11), mixing=(TankMixing(model, 0.5),))
    simulator = build_simulator(network, plug_cell_counts(network, np.full(13, 0.05), STEP, 96), plug_flow=True)
    state, work, over_limit = simulator_state(network, simulator), simulator_work(simulator), 0.0
    for _ in range(48):
        run_step(simulator, state, work, None)
        over_limit += state.meters.over_thm_limit
    for part in ("node", "cell", "stored"):
        organic, thm = getattr(state.organic_matter, part), getattr(state.thm, part)
        np.testing.assert_allclose(organic / 0.61 + thm / 32.8, 1.5 / 0.61 + 5 / 32.8, rtol=3e-6)
    assert state.thm.node.max() > 20 and (over_limit > 0) == (state.thm.cell.max() > 40)


@pytest.mark.parametrize(("level", "complies"), [(0.199, False), (0.2, True), (4.0, True), (4.001, False)])
def test_water_on_the_edge_of_the_band_complies(level, complies):
    network = inert(load("Net1")).changed("nodes", chlorine=level)
    simulator = build_simulator(network, plug_cell_counts(network, np.full(13, 0.05), STEP, 96), plug_flow=True)
    state, work = simulator_state(network, simulator), simulator_work(simulator)
    for _ in range(48):
        run_step(simulator, state, work, None)
        assert state.meters.compliant == pytest.approx(complies * state.meters.requested)
