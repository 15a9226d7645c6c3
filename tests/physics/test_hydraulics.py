"""Whatever the pumps are told, the solver gives a physical answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qahc_env import network as nw
from qahc_env.formats.epanet.read import read_network
from qahc_env.physics.as_written import simulate_hydraulics
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.trace import tank_levels
from simulators import hydraulic_run
from towns import FEATURES, RICHMOND_FILE, operation, read, town

WEEK = 7 * 24


def pressure_driven(network):
    return network.with_options(pressure_driven=True, minimum_pressure=0.0, required_pressure=14.0)


def check_physics(network, hours):
    """Returns the number of solves."""
    states, links, tanks = NetworkRun(network).steps(hours), network.links, network.tanks
    stored, throughput, gained = next(states).hydraulics.volume.sum(), 0.0, 0.0
    # m3/s: closed links pass a trace, which gives heads to what is cut off. Under fixed demands those are extreme.
    seepage = 1e-8 if network.options.pressure_driven else 1e-7
    for state in states:
        water, meters, mean = state.hydraulics, state.meters, state.mean_flows
        assert np.isfinite([*water.head, *water.flow, meters.energy_cost]).all()
        assert meters.energy >= 0
        assert 0 <= meters.delivered <= meters.requested * (1 + 1e-12)
        levels = tank_levels(network, state)
        assert (np.abs(levels - levels.clip(tanks.min_level, tanks.max_level)) < 1e-9).all()
        assert (mean.link[links.check_valve | (links.kind == nw.PUMP)] >= -1e-9).all()
        net = mean.supply - mean.draw
        np.add.at(net, links.end, mean.link)
        np.subtract.at(net, links.start, mean.link)
        assert np.abs(net[: network.junction_count]).max() < seepage
        gained, throughput = (
            gained + meters.water_in - meters.water_out,
            throughput + meters.water_in + meters.water_out,
        )
    assert water.volume.sum() - stored == pytest.approx(gained, abs=1e-6 * throughput + seepage * hours * nw.HOUR)
    assert water.unconverged == 0
    return water.solves


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(
    feature=st.sampled_from(sorted(FEATURES)),
    speeds=st.lists(st.just(0.0) | st.floats(0.05, 1.5), min_size=12, max_size=12),
    demand=st.sampled_from([0.0, 0.2, 1.0, 4.0]),
    fill=st.sampled_from([0.0, 0.02, 0.5, 1.0]),
    fixed_demands=st.booleans(),
)
def test_water_balances_under_any_speeds(feature, speeds, demand, fill, fixed_demands):
    network = read(FEATURES[feature])
    tanks = network.tanks
    network = network.changed("tanks", level=tanks.min_level + fill * (tanks.max_level - tanks.min_level))
    network = network if fixed_demands else pressure_driven(network)
    episode = operation(network, np.transpose([speeds]), pumps=np.array([0]), demand_factors=np.full(12, demand))
    check_physics(episode.as_network(), 12)


@pytest.mark.parametrize("policy", ["on", "off", "random switches", "random speeds"])
def test_a_week_of_richmond_is_physical_and_does_not_chatter(policy):
    network, random = pressure_driven(read_network(RICHMOND_FILE)), np.random.default_rng(1)
    switches = random.random((WEEK, 7)) < {"on": 1, "off": 0}.get(policy, 0.6)
    speeds = switches * (random.uniform(0.3, 1.2, (WEEK, 7)) if policy == "random speeds" else 1)
    solves = check_physics(operation(network, speeds).as_network(), WEEK)
    assert solves / WEEK < 20


def test_nothing_is_served_from_an_empty_tank_with_the_pump_off():
    network = pressure_driven(read(town(EMITTERS="", TANKS="T 45 1 0.5 8 16 0", status="P CLOSED")))
    trace = simulate_hydraulics(network, 12)
    assert trace.delivered == pytest.approx(np.pi * 8**2 * 0.5, rel=1e-6)
    assert trace.energy_kwh == 0


def test_a_pipe_loses_the_hazen_williams_head():
    text = "[JUNCTIONS]\nJ 0 50\n[RESERVOIRS]\nR 80\n[PIPES]\nP R J 1000 200 120\n[OPTIONS]\nUNITS LPS\n"
    loss = 10.667 * 1000 * 0.05**1.852 / (120**1.852 * 0.2**4.871)
    assert hydraulic_run(read(text), 1).hydraulics.head[0] == pytest.approx(80 - loss, abs=1e-3)


def test_fixed_demands_return_after_being_cut_off():
    text = (
        "[JUNCTIONS]\nA 0 0\nB 0 40\n[RESERVOIRS]\nR 50\n[PIPES]\nRA R A 1000 450 100\nAB A B 1000 450 100\n"
        "[CONTROLS]\nLINK AB CLOSED AT TIME 1\nLINK AB OPEN AT TIME 2\n[OPTIONS]\nUNITS LPS\n"
    )
    check_physics(read(text), 4)
    assert simulate_hydraulics(read(text), 4).served == pytest.approx(3 / 4)
