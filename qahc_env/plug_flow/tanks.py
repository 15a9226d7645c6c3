"""Turn the series of a tank's inflow into that of its outflow, by EPANET's four models of mixing.

A tank is worked on in `work.zones`, and kept only when the run is over, because a loop is swept more than once.
"""

import math
from typing import Any

from qahc_env import chemistry
from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel, simd_kernel
from qahc_env.compiled.lanes import WIDTH, lane_numbers, store
from qahc_env.compiled.linking import separate_kernel
from qahc_env.plug_flow.params_and_state import LAYERS, LEAD, PlugFlow, PlugWork
from qahc_env.plug_flow.reactions import AGEING, GENERAL, react_parcel, slow_survival
from qahc_env.plug_flow.series import sum_of
from qahc_env.quality.grid import Chlorine
from qahc_env.quality.route import Flows, Route


@kernel
def fill_tanks(plug_flow: PlugFlow, substance: Chlorine) -> None:
    """Give all of each tank the water that its node shows."""
    for row in plug_flow.tanks:
        for stored in range(row.first_stored, row.first_stored + row.stored):
            substance.stored[stored] = substance.node[row.node]


@inline_kernel
def mix_tank(plug_flow: PlugFlow, flows: Flows, route: Route, substances: Any, work: PlugWork, tank: int) -> None:
    row, zones = plug_flow.tanks[tank], work.zones
    for at, substance in enumerate(substances):
        zones[at, tank] = substance.node[row.node]
        for stored in range(row.first_stored, row.first_stored + row.stored):
            zones[at, len(plug_flow.tanks) + stored] = substance.stored[stored]
    work.bottom[tank] = substances[0].fill[len(route.links) + tank]
    if row.model == chemistry.MIXED and plug_flow.kinetics.law != GENERAL:
        _mix_linearly(plug_flow, flows, route, work, tank)
    elif row.model in (chemistry.MIXED, chemistry.TWO_COMPARTMENTS):
        _mix_zones(plug_flow, flows, route, work, tank)
    else:
        _stack_layers(plug_flow, flows, route, work, tank)
    if row.model in (chemistry.MIXED, chemistry.FIRST_IN_FIRST_OUT):  # these spill what they let out
        work.spilled[tank] = sum_of(work.series[0, row.node], work.steps) if flows.draw[row.node] else 0.0


@inline_kernel
def keep_tanks(plug_flow: PlugFlow, substances: Any, work: PlugWork) -> None:
    tanks = plug_flow.tanks
    for at, substance in enumerate(substances):
        for tank, row in enumerate(tanks):
            substance.node[row.node] = work.zones[at, tank]
            substance.fill[len(plug_flow.grid.links) + tank] = work.bottom[tank]
        for stored in range(len(substance.stored)):
            substance.stored[stored] = work.zones[at, len(tanks) + stored]


@simd_kernel
def _mix_linearly(plug_flow: PlugFlow, flows: Flows, route: Route, work: PlugWork, tank: int) -> None:
    """`_mix_zones` for one zone and one substance whose step is the same linear map each time: the usual case."""
    node, rates, step = plug_flow.tanks[tank].node, work.rates[len(route.links) + tank], route.step
    content, series = work.zones[0, tank], work.series[0, node, LEAD : LEAD + work.steps]
    entering, volume, growth = route.nodes[node].inflow * step, flows.volume[tank], flows.growth[tank] * step
    if entering == 0 and rates.is_slow:
        for at in range(0, len(series), WIDTH):
            store(series, at, content * slow_survival((lane_numbers() + (at + 1)) * (-rates.decay * step)))
        work.zones[0, tank] = content * math.exp(-rates.decay * step * len(series))
        return
    is_age = plug_flow.kinetics.law == AGEING
    survival, ageing = (1.0, step / nw.HOUR) if is_age else (math.exp(-rates.decay * step), 0.0)
    for at in range(len(series)):
        renewed = entering / (entering + max(volume + growth * at, 1e-30))
        content = ((1 - renewed) * survival) * content + ((1 - renewed) * ageing + renewed * series[at])
        series[at] = content
    work.zones[0, tank] = content


@separate_kernel
def _mix_zones(plug_flow: PlugFlow, flows: Flows, route: Route, work: PlugWork, tank: int) -> None:
    """Water comes and goes through the inlet zone. What that cannot hold is in a second, from which the tank spills."""
    row, zones, step = plug_flow.tanks[tank], work.zones, route.step
    rates, second = work.rates[len(route.links) + tank], len(plug_flow.tanks) + row.first_stored
    entering, growth = route.nodes[row.node].inflow * step, flows.growth[tank] * step
    spill, spilled = flows.draw[row.node] * step, 0.0
    for at in range(work.steps):
        volume = max(flows.volume[tank] + growth * at, 1e-30)
        inlet, beyond = min(volume, row.inlet_volume), max(volume - row.inlet_volume, 0.0)
        passed_on = max(volume + growth - row.inlet_volume, 0.0) - beyond + spill * row.stored
        drawn_back = max(-passed_on, 0.0)
        react_parcel(plug_flow.kinetics, rates, zones, tank, step)
        if row.stored:
            react_parcel(plug_flow.kinetics, rates, zones, second, step)
        for substance in range(len(plug_flow.supplied)):
            series, water = work.series[substance, row.node], zones[substance]
            mass = inlet * water[tank] + entering * series[LEAD + at] + (drawn_back and drawn_back * water[second])
            series[LEAD + at] = water[tank] = mass / (inlet + entering + drawn_back)
            if passed_on > 0:
                water[second] = (beyond * water[second] + passed_on * water[tank]) / (beyond + passed_on)
        spilled += zones[0, second] if row.stored else 0.0
    work.spilled[tank] = spilled


@separate_kernel
def _stack_layers(plug_flow: PlugFlow, flows: Flows, route: Route, work: PlugWork, tank: int) -> None:
    """The water lies from `bottom` to `top` on a ring of layers. It enters at the top, and spills from the bottom.

    Volumes are in layers. A layer reacts only when it is touched, and at the end.
    """
    row, step, substances = plug_flow.tanks[tank], route.step, len(plug_flow.supplied)
    first, is_queue = len(plug_flow.tanks) + row.first_stored, row.model == chemistry.FIRST_IN_FIRST_OUT
    entering, growth, spill = (
        route.nodes[row.node].inflow * step / row.layer_volume,
        flows.growth[tank] * step / row.layer_volume,
        flows.draw[row.node] * step / row.layer_volume,
    )
    leaving = max(entering - growth - (0.0 if is_queue else spill), 0.0)
    leaving *= leaving > 1e-9 * entering  # not the rounding of a tank that only fills
    bottom, spilled = work.bottom[tank], 0.0
    top = bottom + flows.volume[tank] / row.layer_volume
    for zone in range(first, first + LAYERS):
        work.reacted_until[zone] = 0.0
    for at in range(work.steps):
        now, column = (at + 0.5) * step, LEAD + at
        # A queue gives what it holds before any of the inflow, and a stack gives the inflow first.
        taken = min(leaving if is_queue else max(leaving - entering, 0.0), top - bottom)
        added = max(entering - (leaving - taken), 0.0)
        start = bottom if is_queue else top - taken
        if leaving > 0 and taken > 0:
            _read_layers(plug_flow, work, tank, start, start + taken, now)
        elif leaving == 0 and (is_queue or entering == 0):
            _read_layers(plug_flow, work, tank, start - 1e-6 * (not is_queue), start + 1e-6 * is_queue, now)
        passing = 1 - taken / leaving if leaving > 0 else 1.0 * (entering > 0 and not is_queue)
        bottom, top = (bottom + taken, top) if is_queue else (bottom, top - taken)
        overflow = 0.0 if is_queue else min(spill, top - bottom)
        for substance in range(substances):
            inflow, shown = work.series[substance, row.node, column], work.zones[substance, tank]
            work.parcels[substance, 0] = inflow
            work.series[substance, row.node, column] = passing * inflow + (1 - passing) * shown
        if overflow > 0:
            _read_layers(plug_flow, work, tank, bottom, bottom + overflow, now)
            spilled += (overflow * work.zones[0, tank] + (spill - overflow) * work.parcels[0, 0]) / spill
            bottom, added = bottom + overflow, added - (spill - overflow)
        _add_layers(plug_flow, work, tank, bottom, top, added, now)
        top += added
    for zone in range(first, first + LAYERS):
        _bring_up_to(plug_flow, work, tank, zone, work.steps * step)
    for substance in range(substances):
        work.zones[substance, tank] = work.series[substance, row.node, LEAD + work.steps - 1]
    work.bottom[tank], work.spilled[tank] = bottom % LAYERS, spilled


@kernel
def _read_layers(plug_flow: PlugFlow, work: PlugWork, tank: int, low: float, high: float, now: float) -> None:
    """Put the mean of the water between these heights into the tank's own zone."""
    high = max(high, low + 1e-9)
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
    """Of the water in the first column of `work.parcels`."""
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
