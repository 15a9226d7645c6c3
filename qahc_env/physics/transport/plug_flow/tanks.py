"""Turn the series of a tank's inflow into that of its outflow, by EPANET's four models of mixing.

A tank is worked on in `work.zones`, and kept only when the run is over, because a loop is swept more than once.
"""

import math
from typing import Any

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, Lanes, lane_numbers, last_lane, load, pick, spread, store, where_less
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, separate_kernel
from qahc_env.network import chemistry
from qahc_env.physics.transport.grid import Substance
from qahc_env.physics.transport.plug_flow.layers import stack_layers
from qahc_env.physics.transport.plug_flow.params_and_state import LEAD, PlugFlow, PlugWork
from qahc_env.physics.transport.plug_flow.reactions import AGEING, GENERAL, react_parcel
from qahc_env.physics.transport.plug_flow.series import sum_of
from qahc_env.physics.transport.route import Flows, Route

_NO_VOLUME = 1e-30  # m3, in place of none


@kernel
def fill_tanks(plug_flow: PlugFlow, substance: Substance) -> None:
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
        stack_layers(plug_flow, flows, route, work, tank)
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


@kernel
def _mix_linearly(plug_flow: PlugFlow, flows: Flows, route: Route, work: PlugWork, tank: int) -> None:
    """`_mix_zones` for the usual case: one zone, and a step that loses a share of the content and gains an amount.

    Eight steps are chained at once, each to all before it. The content itself stays in double precision.
    """
    keep_loops_rolled()
    node, rates = plug_flow.tanks[tank].node, work.rates[len(route.links) + tank]
    content, series = work.zones[0, tank], work.series[0, node]
    step, lanes = work.step, lane_numbers()
    entering = route.nodes[node].inflow * step
    volume, growth = flows.volume[tank], flows.growth[tank] * step
    is_age = plug_flow.kinetics.law == AGEING
    decayed, ageing = (0.0, step / nw.HOUR) if is_age else (-math.expm1(-rates.decay * step), 0.0)
    losses, steps = work.parcels[0], work.steps
    for at in range(0, steps, WIDTH):
        renewed = entering / (entering + max(volume + growth * at + growth * lanes, _NO_VOLUME))
        gained = renewed * load(series, LEAD + at) + (1 - renewed) * ageing
        store(losses, LEAD + at, where_less(lanes, steps - at, renewed + (1 - renewed) * decayed, 0.0))
        store(series, LEAD + at, where_less(lanes, steps - at, gained, 0.0))
    lost = gained = spread(0.0)
    for at in range(0, steps, WIDTH):
        if entering or at == 0 or steps - at < WIDTH:  # without inflow, every eight steps do the same
            lost, gained = load(losses, LEAD + at), load(series, LEAD + at)
            lost, gained = _chained(*_chained(*_chained(lost, gained, 1), 2), 4)
        store(series, LEAD + at, max(content + (gained - lost * content), 0.0))
        content = content * (1.0 - last_lane(lost)) + last_lane(gained)  # in scalars, which the next turn has sooner
    work.zones[0, tank] = max(content, 0.0)


@inline_kernel
def _chained(lost: Lanes, gained: Lanes, back: int) -> tuple[Lanes, Lanes]:
    """Compose each lane's loss and gain with those of the lane `back` before it: one round of a prefix scan."""
    earlier = max(lane_numbers() - back, 0.0)
    kept = where_less(lane_numbers(), back, 0.0, 1 - lost)
    return lost + kept * pick(lost, earlier), gained + kept * pick(gained, earlier)


@separate_kernel
def _mix_zones(plug_flow: PlugFlow, flows: Flows, route: Route, work: PlugWork, tank: int) -> None:
    """Water comes and goes through the inlet zone. What that cannot hold is in a second, from which the tank spills."""
    row, zones = plug_flow.tanks[tank], work.zones
    step = route.step
    rates, second = work.rates[len(route.links) + tank], len(plug_flow.tanks) + row.first_stored
    entering, growth = route.nodes[row.node].inflow * step, flows.growth[tank] * step
    spill, spilled = flows.draw[row.node] * step, 0.0
    for at in range(work.steps):
        volume = max(flows.volume[tank] + growth * at, _NO_VOLUME)
        inlet, beyond = min(volume, row.inlet_volume), max(volume - row.inlet_volume, 0.0)
        passed_on = max(volume + growth - row.inlet_volume, 0.0) - beyond + spill * row.stored
        drawn_back = max(-passed_on, 0.0)
        react_parcel(plug_flow.kinetics, rates, zones, tank, step)
        if row.stored:
            react_parcel(plug_flow.kinetics, rates, zones, second, step)
        for substance in range(len(plug_flow.supplied)):
            series, water = work.series[substance, row.node], zones[substance]
            # A tank of one zone draws nothing back, and must not read `water[second]`, which is not its own.
            returned = drawn_back * water[second] if drawn_back else 0.0
            mass = inlet * water[tank] + entering * series[LEAD + at] + returned
            series[LEAD + at] = water[tank] = mass / (inlet + entering + drawn_back)
            if passed_on > 0:
                water[second] = (beyond * water[second] + passed_on * water[tank]) / (beyond + passed_on)
        spilled += zones[0, second] if row.stored else 0.0
    work.spilled[tank] = spilled
