"""The order of the nodes, against SciPy's strongly connected components."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse import csgraph

from qahc_env.physics.transport.grid import build_grid
from qahc_env.physics.transport.order import next_stretch
from qahc_env.physics.transport.route import empty_route, follow_flows, no_flows
from simulators import load


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(st.integers(0, 2**32), st.sampled_from([600.0, 1e5, np.inf]), st.floats(0, 0.5))
def test_water_comes_back_only_within_a_loop_and_no_other_node_is_swept_again(seed, horizon, turned):
    random, network = np.random.default_rng(seed), load("Net3")
    count, ends = len(network.nodes), random.choice(len(network.nodes), len(network.links))
    starts = (ends + random.integers(1, 6, len(ends))) % count
    grid = build_grid(network.changed("links", start=starts, end=ends), np.full(len(ends), 8))
    flows, route = no_flows(grid), empty_route(grid, 0)
    flows.link = 10 ** random.uniform(-3, 1, len(ends)) * np.where(random.random(len(ends)) < turned, -1, 1)
    follow_flows(grid, flows, route, 10.0, horizon)
    is_timely = np.abs(flows.link) * horizon > grid.links.volume
    above, below = route.links.upstream[is_timely], route.links.downstream[is_timely]
    graph = sparse.coo_array((np.ones(len(above)), (above, below)), (count, count))
    component = csgraph.connected_components(graph, connection="strong")[1]

    assert sorted(route.order) == list(range(count))
    assert sorted(route.link_order[: route.moving]) == np.flatnonzero(is_timely).tolist()
    position = np.argsort(route.order)
    assert (position[above] < position[below])[component[above] != component[below]].all()
    first, loops = 0, []
    while first < count:
        end, is_loop = next_stretch(route, first)
        if is_loop:
            loops.append(sorted(route.order[first:end]))
        first = end
    expected = [np.flatnonzero(component == each).tolist() for each in np.flatnonzero(np.bincount(component) > 1)]
    assert sorted(loops) == sorted(expected) and route.has_loop == bool(expected)
