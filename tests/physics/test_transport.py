import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from qahc_env import network as nw
from qahc_env.physics.linear.state_space import linear_model
from qahc_env.physics.loop import run_step
from qahc_env.physics.transport.decay import decay_rate
from qahc_env.physics.transport.grid import build_grid, cell_counts, no_chlorine, pipe_volumes
from qahc_env.physics.transport.route import empty_route, no_flows, plan_route
from qahc_env.physics.transport.upwind.transport import transport
from reference_transport import reference_transport
from simulators import command, load, nodes, random_flows, start


def planned(grid, flows, steps):
    route = empty_route(grid, steps)
    plan_route(grid, flows, route, 10.0)
    return route


def random_chlorine(grid, random):
    chlorine = no_chlorine(grid)
    chlorine.node, chlorine.cell = random.uniform(0, 2, len(grid.nodes)), random.uniform(0, 2, grid.cells)
    return chlorine


def assert_equals_reference(network, grid, flows, steps, random):
    chlorine, route = random_chlorine(grid, random), planned(grid, flows, steps)
    added, floor = random.choice([0, 0, 0.7], (2, len(grid.nodes))) * (route.nodes.inflow > 1e-6)
    route.nodes.added, route.nodes.floor = added, floor
    expected = reference_transport(
        network, grid.links.cells, flows, chlorine.node, chlorine.cell, 10.0, steps, added, floor
    )
    transport(grid, flows, route, chlorine, steps)
    for ours, plain in zip((chlorine.node, chlorine.cell, route.series), expected, strict=True):
        np.testing.assert_allclose(ours, plain, rtol=0, atol=1e-7 if route.has_loop else 1e-11)
        assert ours.min() >= 0


@pytest.mark.parametrize("seed", range(40))
def test_the_kernel_equals_the_plain_reference_at_any_flows(seed):
    network, cells, flows = random_flows(seed)
    assert_equals_reference(network, build_grid(network, cells), flows, 1 + seed, np.random.default_rng(seed))


def test_the_random_flows_cover_every_path_of_the_kernel():
    routes = [(planned(build_grid(n, cells), flows, 1), cells) for n, cells, flows in map(random_flows, range(40))]
    courant, cells = np.hstack([(route.links.courant, cells) for route, cells in routes])
    assert sum(route.has_loop for route, _ in routes) >= 3
    assert {*(cells[(courant > 0) & (courant <= 1)] // 4)} >= set(range(14))
    assert min(np.sum((courant > 1) & (courant < cells)), np.sum(courant > cells), np.sum(courant == 0)) > 20


@pytest.mark.parametrize("name", ["Net1", "Richmond_skeleton"])
def test_the_kernel_equals_the_plain_reference_for_an_hour_of_real_flows(name):
    network = load(name).changed("links", wall_decay=0)
    simulator, state, work = start(network, most_cells=96)
    command(network, state, 1)
    run_step(simulator, state, work, None)
    assert_equals_reference(network, simulator.grid, work.flows, 360, np.random.default_rng(0))


def first_pipe(cells, courant, decay):
    """Net1 with flow only from its reservoir, through the pump and pipe 10, to junction 11."""
    network = load("Net1").changed("links", bulk_decay=decay, wall_decay=0)
    grid = build_grid(network, np.where(network.links.kind == nw.PIPE, cells, 0))
    flows, chlorine = no_flows(grid), no_chlorine(grid)
    flows.link[[0, network.link_ids.index("9")]] = courant * pipe_volumes(network)[0] / cells / 10
    chlorine.node[nodes(network, "9")] = 1.0
    route = planned(grid, flows, 360)
    transport(grid, flows, route, chlorine, 360)
    return route.series[nodes(network, "11")[0]]


@pytest.mark.parametrize(("cells", "courant"), [(4, 0.02), (20, 0.1), (48, 0.3), (150, 0.9), (100, 1 - 1e-12)])
def test_a_front_arrives_as_the_binomial_law_says(cells, courant):
    np.testing.assert_allclose(first_pipe(cells, courant, 0), stats.binom.sf(cells - 1, range(360), courant), atol=1e-9)


@pytest.mark.parametrize(("cells", "courant"), [(48, 0.4), (48, 2.5), (4, 7.0)])
def test_steady_water_decays_over_its_travel_time(cells, courant):
    lost = -np.log(first_pipe(cells, courant, 1e-5)[-1])
    assert lost == pytest.approx(1e-5 * 10 * cells / courant, rel=1e-3)


def test_standing_water_decays_exponentially():
    network = load("Net1").changed("links", bulk_decay=2e-5, wall_decay=0).changed("tanks", decay=3e-5)
    grid = build_grid(network, np.where(network.links.kind == nw.PIPE, 8, 0))
    flows, chlorine = no_flows(grid), no_chlorine(grid)
    chlorine.node = chlorine.cell = 1
    transport(grid, flows, planned(grid, flows, 360), chlorine, 360)
    np.testing.assert_allclose(chlorine.node, np.exp(-3600 * np.array([2e-5, 0, 3e-5]))[network.nodes.kind])


@pytest.mark.parametrize(("reynolds", "sherwood"), [(0.5, 2), (1000, 8.614), (1e5, 3489)])
def test_wall_decay_is_limited_by_mass_transfer(reynolds, sherwood):
    """The Sherwood numbers are worked out from the formulas of EPANET's manual, at a Schmidt number of 816."""
    network = load("Net1").changed("links", diameter=0.2, length=1000, bulk_decay=1e-6, wall_decay=3e-6)
    grid = build_grid(network.with_options(viscosity=1.02e-6, diffusivity=1.25e-9), np.zeros(13, int))
    transfer = sherwood * 1.25e-9 / 0.2
    flows = no_flows(grid)
    flows.link = reynolds * 1.02e-6 * np.pi * 0.2 / 4
    rate = decay_rate(grid, 0, planned(grid, flows, 1).film_resistance, 1.0)
    assert rate - 1e-6 == pytest.approx(4 / 0.2 / (1 / 3e-6 + 1 / transfer), rel=2e-3)


def test_cell_counts_keep_the_courant_number_within_one_at_the_peak_flow():
    network, peak = load("Net1"), np.geomspace(1e-4, 0.3, 13)
    cells = cell_counts(network, peak, 10, 400)
    assert cells.max() == 400 and not cells[network.links.kind != nw.PIPE].any()
    assert (peak * 10 * cells <= pipe_volumes(network))[cells > 4].all()


@pytest.mark.parametrize("seed", range(25))
def test_the_sparse_matrices_take_the_kernels_steps(seed):
    network, cells, flows = random_flows(seed)
    grid, random, boosters, flows.growth = build_grid(network, cells), np.random.default_rng(seed), [1, 5], 0
    chlorine, route, doses = random_chlorine(grid, random), planned(grid, flows, 20), np.array([0.5, 1.5])
    model = linear_model(grid, flows, 10.0, 20, boosters, [2, 12], [2.0, 3.0])
    state = np.concatenate([chlorine.node, chlorine.cell])
    for _ in range(20):
        state = model.A @ state + model.B @ doses
    route.nodes.added[boosters] = doses * (route.nodes.outflow[boosters] > 3.15e-7)
    transport(grid, flows, route, chlorine, 20)
    np.testing.assert_allclose(state, np.concatenate([chlorine.node, chlorine.cell]), atol=1e-7)
    np.testing.assert_allclose(model.C @ state, [2 * chlorine.node[2], 3 * chlorine.cell[1]], atol=1e-6)


def stored(network, simulator, state):
    """Grams in the pipes and tanks."""
    links = simulator.grid.links
    volumes = np.repeat(links.volume / np.maximum(links.cells, 1), links.cells)
    return volumes @ state.chlorine.cell + state.hydraulics.volume @ state.chlorine.node[network.tanks.node]


@pytest.mark.parametrize(
    "name",
    ["Net1", "Richmond_skeleton", "Net3", "tank_empty", "tank_full", "stagnant_branch", "boosters", "negative_demand"],
)
@settings(derandomize=True, deadline=None, max_examples=12)
@given(seed=st.integers(0, 2**32), tops_up=st.booleans(), idle=st.sampled_from([0, 0.3, 0.9]))
def test_chlorine_is_conserved_and_never_negative_under_random_speeds(name, seed, tops_up, idle):
    random = np.random.default_rng(seed)
    network = load(name).changed("links", bulk_decay=0, wall_decay=0).changed("tanks", decay=0)
    network = network.changed("nodes", chlorine=random.uniform(0, 2, len(network.nodes)))
    boosters = np.setdiff1d(random.choice(network.junction_count, 2), network.sources.node)
    simulator, state, work = start(network.with_options(pressure_driven=True), boosters, 16, tops_up)
    expected, throughput = stored(network, simulator, state), 0.0
    for _ in range(36):
        pumps = len(network.pumps)
        command(network, state, random.uniform(0.6, 1.2, pumps) * (random.random(pumps) >= idle))
        state.doses = random.uniform(0, 3, len(boosters))
        run_step(simulator, state, work, None)
        expected += state.meters.chlorine_in - state.meters.chlorine_out
        throughput += state.meters.chlorine_in + state.meters.chlorine_out
        assert min(state.chlorine.node.min(), state.chlorine.cell.min()) >= 0
        assert 0 <= state.meters.compliant <= state.meters.delivered * (1 + 1e-12)
    assert abs(stored(network, simulator, state) - expected) <= 1e-6 * throughput


def test_compliance_and_the_dosed_mass_are_metered():
    network = load("Net1").changed("links", bulk_decay=0, wall_decay=0).changed("tanks", decay=0)
    for level, complies in [(0.19, False), (0.21, True), (3.99, True), (4.01, False)]:
        simulator, state, work = start(network.changed("nodes", chlorine=level), nodes(network, "10"), tops_up=False)
        run_step(simulator, state, work, None)
        assert state.meters.compliant == pytest.approx(complies * state.meters.requested)
    state.doses = 0.5
    run_step(simulator, state, work, None)
    assert state.meters.dosed == pytest.approx(0.5 * state.meters.water_in)
