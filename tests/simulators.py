"""Networks and simulators for the tests of the chlorine model."""

import functools

import numpy as np

from episodes import CASES
from qahc_env import network as nw
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.read import read_network
from qahc_env.physics.hydraulics.controls import set_speed
from qahc_env.physics.params_and_state import build_simulator, simulator_state, simulator_work
from qahc_env.physics.run import NetworkRun
from qahc_env.physics.transport.grid import build_grid, cell_counts
from qahc_env.physics.transport.route import no_flows


def hydraulic_run(network, hours):
    """The state after a run without chlorine, which shows the highest flows and the lowest heads."""
    *_, last = NetworkRun(network).steps(hours)
    return last


@functools.cache
def load(name):
    """One of the test cases, or a network that ships with epyt. Chlorine decays in all of them."""
    path = CASES / f"{name}.inp"
    network = read_network(path if path.exists() else next(package_folder("epyt").rglob(path.name)))
    if network.links.bulk_decay.any():
        return network
    return network.changed("links", bulk_decay=1 / nw.DAY).changed("tanks", decay=0.5 / nw.DAY)


def nodes(network, *ids):
    return np.array([network.node_ids.index(node) for node in ids], int)


def start(network, boosters=(), most_cells=32, tops_up=True, doses_per_hour=1):
    cells = cell_counts(network, hydraulic_run(network, 24).peak_flow, 10, most_cells)
    simulator = build_simulator(network, cells, boosters, tops_up)
    return simulator, simulator_state(network, simulator, doses_per_hour), simulator_work(simulator)


def command(network, state, speeds):
    state.hydraulics.commanded[network.pumps.link] = 1
    for link, speed in zip(network.pumps.link, np.broadcast_to(speeds, len(network.pumps)), strict=True):
        set_speed(state.hydraulics, int(link), float(speed))


def random_flows(seed):
    """Net1's layout with flows that no solver would give: loops, standing water, and pipes of any Courant number."""
    random, network = np.random.default_rng(seed), load("Net1")
    links, count = network.links, len(network.links)
    network = network.changed("links", length=10 ** random.uniform(0, 3, count), wall_decay=0)
    network = network.changed("links", bulk_decay=random.uniform(0, 1e-3, count)).changed("tanks", decay=1e-4)
    cells = np.where(links.kind == nw.PIPE, random.choice([*range(1, 53), 96, 103], count), 0)
    flows = no_flows(build_grid(network, cells))
    flows.link = random.normal(0, 0.03, count) * random.choice([0, 1e-6, 1], count, p=[0.15, 0.05, 0.8])
    gained = np.bincount(np.append(links.end, links.start), np.append(flows.link, -flows.link))
    junction = network.nodes.kind == nw.JUNCTION
    flows.draw, flows.supply = np.maximum(gained, 0) * junction, np.maximum(-gained, 0) * junction
    flows.volume, flows.growth = random.choice([0, 3, 500]), gained[network.tanks.node]
    flows.decay_factor = random.uniform(0.5, 2)
    return network, cells, flows
