"""Pack a `Network` for the plug-flow kernels."""

import math
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH
from qahc_env.compiled.packed import table
from qahc_env.network import chemistry
from qahc_env.physics.hydraulics.build import tank_volumes
from qahc_env.physics.transport.grid import Grid, Substance, build_grid, pipe_volumes
from qahc_env.physics.transport.plug_flow.params_and_state import LAYERS, LEAD, PLUGS, TANK, Moves, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.reactions import AGEING, RATES, Kinetics, chlorine_kinetics

# The time that water takes to pass one cell at the pipe's highest flow. Each pipe smears a front over one cell.
_STEADY_SECONDS, _STEADY_STEPS = 80.0, 1.0  # whichever is longer
_SHARP_STEPS = 0.25  # below which the error on `train` days no longer falls


def chlorine_flow(network: nw.Network, grid: Grid) -> PlugFlow:
    """The plug flow of chlorine and any by-products. A negative demand's chlorine comes from the file's sources."""
    supplied, byproducts = [np.zeros(len(network.nodes))], network.chemistry.byproducts
    if byproducts:
        supplied += [byproducts.inflow_organic_matter, byproducts.inflow_thm]
    return _plug_flow(network, grid, chlorine_kinetics(network.chemistry), supplied)


def age_flow(network: nw.Network, chlorine_cells: np.ndarray) -> PlugFlow:
    """The plug flow of water age. A negative demand brings water of age 0."""
    grid = build_grid(network, -(-chlorine_cells // WIDTH) * WIDTH)
    return _plug_flow(network, grid, Kinetics(law=AGEING), np.zeros((1, len(network.nodes))))


def _plug_flow(network: nw.Network, grid: Grid, kinetics: Kinetics, supplied: Any) -> PlugFlow:
    mixing = network.chemistry.mixing or [chemistry.TankMixing()] * len(network.tanks)
    model, inlet_share = np.reshape(mixing, (-1, 2)).T
    full = tank_volumes(network, network.tanks.max_level)
    stored = stored_counts(network)
    tanks = table(
        TANK,
        len(model),
        node=network.tanks.node,
        model=model,
        inlet_volume=np.where(model == chemistry.TWO_COMPARTMENTS, inlet_share * full, math.inf),
        layer_volume=np.maximum(full, 1e-9) / (LAYERS - 2),  # the lowest and the highest may be part layers
        first_stored=np.cumsum(stored) - stored,
        stored=stored,
    )
    pipes = grid.links
    return PlugFlow(
        grid=grid,
        kinetics=kinetics,
        tanks=tanks,
        supplied=supplied,
        first_cell=pipes.first_cell,
        cells=pipes.cells,
        cells_per_volume=(pipes.cells - 1) / np.where(pipes.cells > 0, pipes.volume, np.inf),
        is_used=True,
    )


def stored_counts(network: nw.Network) -> np.ndarray:
    """By tank, how many entries of `Substance.stored` it has."""
    models = [mixing.model for mixing in network.chemistry.mixing] or [chemistry.MIXED] * len(network.tanks)
    return np.array([{chemistry.MIXED: 0, chemistry.TWO_COMPARTMENTS: 1}.get(model, LAYERS) for model in models], int)


def empty_substance(plug_flow: PlugFlow) -> Substance:
    grid, tanks = plug_flow.grid, plug_flow.tanks
    return Substance(
        node=np.zeros(len(grid.nodes)),
        cell=np.zeros(grid.cells),
        fill=np.zeros(len(grid.links) + len(tanks)),
        stored=np.zeros(tanks.stored.sum()),
    )


def plug_work(users: list[PlugFlow], steps: int) -> PlugWork:
    """Scratch space for runs of up to `steps` steps, large enough for each of `users` in turn."""
    largest = max(users, key=lambda user: user.supplied.size)
    rows, nodes = largest.supplied.shape
    links, tanks = len(largest.grid.links), len(largest.tanks)
    zones = tanks + max(user.tanks.stored.sum() for user in users)
    padded = LEAD + math.ceil(steps / WIDTH) * WIDTH
    return PlugWork(
        series=np.zeros((rows, nodes + 2, padded)),  # a sum over wide cells reads on, with weights of 0
        parcels=np.zeros((rows, padded)),
        **dict.fromkeys(("starts", "cuts", "ends"), np.zeros(WIDTH)),
        sums=np.zeros(WIDTH**2),
        moves=Moves(**dict.fromkeys(Moves.__annotations__, np.zeros(links))),
        plugs=table(PLUGS, math.ceil(links / WIDTH)),
        rates=table(RATES, links + tanks),
        zones=np.zeros((rows, zones)),
        bottom=np.zeros(tanks),
        reacted_until=np.zeros(zones),
        assumed=np.zeros((rows, nodes)),
        spilled=np.zeros(tanks),
    )


def plug_cell_counts(
    network: nw.Network, peak_flow: np.ndarray, step: float, most: int, is_sharp: bool = False
) -> np.ndarray:
    """Each link's cells: a multiple of `WIDTH`, capped by `most`. Use `is_sharp` where doses jump and make fronts.

    A pipe of n cells holds n - 1 cells of water: its first and last cell are part cells, which together make one.
    """
    seconds = _SHARP_STEPS * step if is_sharp else max(_STEADY_SECONDS, _STEADY_STEPS * step)
    wanted = pipe_volumes(network) / np.maximum(peak_flow * seconds, 1e-12)
    counts = np.minimum(np.ceil(wanted / WIDTH), most // WIDTH).clip(min=1) * WIDTH
    return np.where(network.links.kind == nw.PIPE, counts, 0).astype(int)
