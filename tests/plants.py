"""Networks and plants for the tests of the chlorine model."""

import functools
from pathlib import Path

import numpy as np

from qahc_env import network as nw
from qahc_env.epanet.library import package_folder
from qahc_env.epanet.read import read_network
from qahc_env.hydraulics.controls import set_speed
from qahc_env.quality.grid import cell_counts
from qahc_env.simulator.as_written import hydraulic_run
from qahc_env.simulator.plant import build_plant, plant_state, plant_work

CASES = Path(__file__).parent / "cases"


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


def start(network, boosters=(), most_cells=32, tops_up=True, doses_an_hour=1):
    cells = cell_counts(network, hydraulic_run(network, 24).peak_flow, 10, most_cells)
    plant = build_plant(network, cells, boosters, tops_up)
    return plant, plant_state(network, plant, doses_an_hour), plant_work(plant)


def command(network, state, speeds):
    state.hydraulics.commanded[network.pumps.link] = 1
    for link, speed in zip(network.pumps.link, np.broadcast_to(speeds, len(network.pumps)), strict=True):
        set_speed(state.hydraulics, int(link), float(speed))
