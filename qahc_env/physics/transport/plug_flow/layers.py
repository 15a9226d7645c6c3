"""FIFO and LIFO tanks, whose water lies in layers that do not mix.

Volumes are in layers. The water lies from `bottom` to `top` on a ring of them, enters at the top and spills from the
bottom. A layer reacts only when it is touched, and at the end of the run.
"""

import math

from qahc_env.compiled.jit import inline_kernel, kernel, separate_kernel
from qahc_env.network import chemistry
from qahc_env.physics.transport.plug_flow.params_and_state import LAYERS, LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.reactions import react_parcel
from qahc_env.physics.transport.route import Flows, Route

_FILM = 1e-6  # of a layer: what a tank shows while nothing leaves it


@separate_kernel
def stack_layers(plug_flow: PlugFlow, flows: Flows, route: Route, work: PlugWork, tank: int) -> None:
    row, series = plug_flow.tanks[tank], work.series[:, plug_flow.tanks[tank].node]
    is_queue, layers_per_step = row.model == chemistry.FIRST_IN_FIRST_OUT, work.step / row.layer_volume
    entering, leaving = route.nodes[row.node].inflow * layers_per_step, route.nodes[row.node].outflow * layers_per_step
    # A queue spills the same water that it lets out, so its spill stays part of its outflow.
    spill = 0.0 if is_queue else min(flows.draw[row.node] * layers_per_step, leaving)
    leaving, spilled = leaving - spill, 0.0
    bottom = work.bottom[tank]
    top = bottom + flows.volume[tank] / row.layer_volume
    for layer in range(LAYERS):
        work.reacted_until[_zone_of(plug_flow, tank, layer)] = 0.0
    for at in range(LEAD, LEAD + work.steps):
        now = (at - LEAD + 0.5) * work.step
        # A queue gives all that it holds before any of the inflow, and a stack gives the inflow first.
        taken = min(leaving if is_queue else max(leaving - entering, 0.0), top - bottom)
        added = max(entering - (leaving - taken), 0.0)
        if_still = 1.0 if entering > 0 and not is_queue else 0.0
        of_inflow = 1 - taken / leaving if leaving > 0 else if_still
        low, high = (bottom, bottom + max(taken, _FILM)) if is_queue else (top - max(taken, _FILM), top)
        _read_layers(plug_flow, work, tank, low, high, now)
        for substance in range(len(plug_flow.supplied)):
            work.parcels[substance, 0] = series[substance, at]
            series[substance, at] = of_inflow * series[substance, at] + (1 - of_inflow) * work.zones[substance, tank]
        bottom, top = (bottom + taken, top) if is_queue else (bottom, top - taken)
        if spill > 0:
            oldest = min(spill, top - bottom)
            _read_layers(plug_flow, work, tank, bottom, bottom + max(oldest, _FILM), now)
            spilled += (oldest * work.zones[0, tank] + (spill - oldest) * work.parcels[0, 0]) / spill
            bottom, added = bottom + oldest, added - (spill - oldest)
        _add_layers(plug_flow, work, tank, bottom, top, added, now)
        top += added
    for layer in range(LAYERS):
        _bring_up_to(plug_flow, work, tank, _zone_of(plug_flow, tank, layer), work.steps * work.step)
    for substance in range(len(plug_flow.supplied)):
        work.zones[substance, tank] = series[substance, LEAD + work.steps - 1]
    work.bottom[tank], work.spilled[tank] = bottom % LAYERS, spilled


@kernel
def _read_layers(plug_flow: PlugFlow, work: PlugWork, tank: int, low: float, high: float, now: float) -> None:
    """Put the mean of the water between these heights into the tank's own zone."""
    for substance in range(len(plug_flow.supplied)):
        work.zones[substance, tank] = 0.0
    for layer in range(math.floor(low), math.ceil(high)):
        zone, share = _zone_of(plug_flow, tank, layer), (min(high, layer + 1.0) - max(low, layer)) / (high - low)
        _bring_up_to(plug_flow, work, tank, zone, now)
        for substance in range(len(plug_flow.supplied)):
            work.zones[substance, tank] += share * work.zones[substance, zone]


@kernel
def _add_layers(
    plug_flow: PlugFlow, work: PlugWork, tank: int, bottom: float, top: float, volume: float, now: float
) -> None:
    """Put `volume` layers of the water in the first column of `work.parcels` on top of the tank."""
    for layer in range(math.floor(top), math.ceil(top + volume)):
        zone, held = _zone_of(plug_flow, tank, layer), max(top - max(bottom, layer), 0.0)
        added = min(top + volume, layer + 1.0) - max(top, layer)
        if added > 0:
            _bring_up_to(plug_flow, work, tank, zone, now)
            for substance in range(len(plug_flow.supplied)):
                mass = held * work.zones[substance, zone] + added * work.parcels[substance, 0]
                work.zones[substance, zone] = mass / (held + added)


@inline_kernel
def _zone_of(plug_flow: PlugFlow, tank: int, layer: int) -> int:
    return len(plug_flow.tanks) + plug_flow.tanks[tank].first_stored + layer % LAYERS


@kernel
def _bring_up_to(plug_flow: PlugFlow, work: PlugWork, tank: int, zone: int, now: float) -> None:
    rates = work.rates[len(plug_flow.grid.links) + tank]
    react_parcel(plug_flow.kinetics, rates, work.zones, zone, now - work.reacted_until[zone])
    work.reacted_until[zone] = now
