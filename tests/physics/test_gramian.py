import numpy as np
import pytest
from scipy import sparse

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.physics.linear.gramian import build_gramian, gramian_work, measure, no_proxies
from qahc_env.physics.linear.metrics import full_gramian, gramian_metrics, gramian_model, target_gramian
from qahc_env.physics.linear.response import empty_responses, respond
from qahc_env.physics.linear.spectrum import eigenvalues
from qahc_env.physics.linear.state_space import LinearModel, linear_model
from qahc_env.physics.transport.grid import build_grid, cell_counts
from qahc_env.physics.transport.route import empty_route, follow_flows
from qahc_env.scenario import placement
from qahc_env.scenario.placement import best_junctions
from simulators import hydraulic_run, load, nodes, random_flows


def measured(gramian, *flows):
    work, proxies = gramian_work(gramian), no_proxies(gramian)
    for one in flows:
        measure(gramian, one, work, proxies)
    return proxies


def assert_equals_dense(gramian, flows, proxies):
    model = gramian_model(gramian, flows)
    a, state, c = (matrix.toarray() for matrix in model[:3])
    dense, reach = np.zeros((len(c), len(c))), np.zeros(len(c))
    for _ in range(model.steps):
        dense, reach, state = dense + c @ state @ (c @ state).T, reach + (c @ state).sum(axis=1), a @ state
    np.testing.assert_allclose(target_gramian(model), dense, atol=1e-12)
    np.testing.assert_allclose([proxies.reach, proxies.diagonal], [reach, dense.diagonal()], rtol=1e-6, atol=1e-9)
    assert proxies.coverage == np.sum(reach > 0.05) / max(len(reach), 1)
    for name, value in gramian_metrics(dense)._asdict().items():
        assert getattr(proxies, name) == pytest.approx(value, rel=1e-4, abs=1e-10), name


@pytest.mark.parametrize("seed", range(24))
def test_proxies_equal_a_dense_computation_at_any_flows(seed):
    (network, cells, flows), random = random_flows(seed), np.random.default_rng(seed)
    outputs = random.choice(11 + cells.sum() * (seed % 2), 8, replace=False)
    traced = random.random(13) < 0.8 if seed % 3 == 0 else True
    boosters, weights = random.choice(9, 3 + seed % 4, replace=False), random.uniform(0.5, 3, 8)
    gramian = build_gramian(network, cells, boosters, outputs, weights, 60, 30, traced)
    assert_equals_dense(gramian, flows, measured(gramian, random_flows(seed + 1)[2], flows))


@pytest.mark.parametrize("seed", range(40))
def test_responses_equal_the_dense_models_at_every_step(seed):
    """With few outputs and a short horizon, most steps are skipped. What earlier flows left behind must not show."""
    (network, cells, flows), random = random_flows(seed), np.random.default_rng(seed)
    cells = np.minimum(cells, random.choice([4, 16, 103]))
    grid, steps = build_grid(network, cells, random.random(13) < 0.95), random.choice([1, 3, 12, 40])
    boosters = random.choice(9, random.integers(1, 5))
    outputs = np.append(random.choice(11, 1 + seed % 5), 11 + random.choice(cells.sum(), 20 * (seed % 2)))
    route, responses = empty_route(grid, 0), empty_responses(grid, outputs, steps, len(boosters))
    responses.filters.series = np.nan
    for one in (random_flows(seed + 1)[2], flows):
        follow_flows(grid, one, route, 300.0, np.inf)
        respond(grid, one, route, boosters, responses)
    ours = responses.filters.series[responses.outputs.series].reshape(len(outputs), -1, responses.filters.lanes)[
        :, :steps
    ]
    a, state, c, _ = linear_model(grid, flows, 300.0, steps, boosters, outputs)
    state = state.toarray()
    for step in range(steps):
        np.testing.assert_allclose(ours[:, step, : len(boosters)], c @ state, 0, 1e-7 if route.has_loop else 1e-13)
        state = a @ state
    assert ours.min() >= 0 and not ours[:, :, len(boosters) :].any()


@pytest.mark.parametrize("name", ["Net1", "Richmond_skeleton", "Net3"])
def test_proxies_equal_a_dense_computation_at_real_flows(name):
    network = load(name)
    state = hydraulic_run(network, 8)
    cells = cell_counts(network, state.peak_flow, 300, 8)
    gramian = build_gramian(network, cells, [0, 5], np.arange(len(network.nodes)), 1.0, 300, 72)
    proxies = measured(gramian, state.mean_flows)
    assert proxies.rank >= 8
    assert_equals_dense(gramian, state.mean_flows, proxies)


@pytest.mark.parametrize(("boosters", "outputs"), [([], [1, 2]), ([0], []), ([], []), ([8], [0])])
def test_all_proxies_are_zero_when_nothing_can_be_steered(boosters, outputs):
    network = load("Net1")
    flows = hydraulic_run(network, 1).mean_flows
    gramian = build_gramian(network, np.where(network.links.kind == nw.PIPE, 4, 0), boosters, outputs, 1.0, 300, 72)
    proxies = measured(gramian, flows)
    assert (proxies.trace, proxies.rank, proxies.log_det, proxies.smallest, proxies.coverage) == (0, 0, 0, 0, 0)
    assert_equals_dense(gramian, flows, proxies)


def test_no_dose_crosses_the_first_pipe_of_net1_within_an_hour():
    network = load("Net1")
    state = hydraulic_run(network, 1)
    cells, booster, target = cell_counts(network, state.peak_flow, 10, 448), nodes(network, "10"), nodes(network, "11")
    reach = [
        measured(build_gramian(network, cells, booster, target, 1.0, 10, steps), state.mean_flows).reach[0]
        for steps in (360, 720)
    ]
    assert reach[0] == 0 and 0.85 < reach[1] < 1


def test_metrics_of_a_delay_line_in_closed_form():
    model = LinearModel(sparse.eye_array(5, k=-1) / 2, sparse.eye_array(5, 1), sparse.eye_array(2, 5, k=2), 3)
    np.testing.assert_allclose(full_gramian(model), np.diag([1, 1 / 4, 1 / 16, 0, 0]))
    assert gramian_metrics(full_gramian(model)) == pytest.approx((3, 21 / 16, np.log(1 / 64), 1 / 16, 1))
    assert gramian_metrics(target_gramian(model)) == pytest.approx((1, 1 / 16, np.log(1 / 16), 1 / 16, 1 / 16))


@pytest.mark.parametrize("size", [1, 2, 3, 9, 60])
@pytest.mark.parametrize("kind", ["full", "low rank", "graded", "repeated", "diagonal", "zero"])
def test_eigenvalues_equal_lapacks(size, kind):
    random = np.random.default_rng(size)
    root = random.normal(size=(size, size))
    root = {
        "full": root,
        "low rank": root[:, :2],
        "graded": root * random.permutation(np.geomspace(1e-14, 10, size))[:, None],
        "repeated": np.linalg.qr(root)[0] * random.choice([1, 2], size),
        "diagonal": np.diag(root[0]),
        "zero": 0 * root,
    }[kind]
    matrix, values = root @ root.T, np.zeros(size)
    eigenvalues(np.tril(matrix), values, np.zeros((2, size)))
    np.testing.assert_allclose(np.sort(values), np.linalg.eigvalsh(matrix), rtol=0, atol=1e-13 * np.trace(matrix))


def covered_demand(network, boosters):
    junctions, covered = np.arange(network.junction_count), 0.0
    day = [hydraulic_run(network, hour).mean_flows for hour in range(1, 25)]
    cells = cell_counts(network, np.max([abs(flows.link) for flows in day], axis=0), 300, 16)
    for flows in day:
        proxies = measured(build_gramian(network, cells, boosters, junctions, 1.0, 300, 72), flows)
        covered += flows.draw[junctions] @ (proxies.reach > 0.05)
    return covered


def test_each_booster_covers_as_much_further_demand_as_any_junction_could():
    network = load("Net1")
    chosen = best_junctions(network, 2).tolist()
    for placed in range(2):
        best = max(covered_demand(network, [*chosen[:placed], node]) for node in {*range(9)} - {*chosen[:placed]})
        assert covered_demand(network, chosen[: placed + 1]) == pytest.approx(best)


def test_a_search_on_samples_covers_nearly_as_much(monkeypatch):
    network = load("Net3")
    full = covered_demand(network, best_junctions(network, 4))
    monkeypatch.setattr(placement, "_SEARCH_BUDGET", 0)
    monkeypatch.setattr(placement, "_MOST_CONSUMERS", 40)
    assert covered_demand(network, best_junctions(network, 4)) > 0.9 * full


def test_any_number_of_boosters_up_to_one_a_junction_is_placed():
    network = load("Net1")
    assert len(best_junctions(network, 0)) == 0
    assert sorted(best_junctions(network, 9)) == list(range(9))
    with pytest.raises(InputError, match="10 boosters on 9 junctions"):
        best_junctions(network, 10)
