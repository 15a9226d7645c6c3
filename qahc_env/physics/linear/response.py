"""What a unit of chlorine, added at a junction for one step, does to a network that is free of it: C A^k B.

At constant flows and tank volumes, each pipe and tank is a linear filter. A node's series is worked out only in its
window: from the step at which chlorine can first be there, to the last from which it still reaches an output in time.
"""

from typing import Annotated, Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel, separate_kernel, unsigned
from qahc_env.compiled.packed import Ints, Packed, record, table
from qahc_env.physics.linear.filter_loops import cascade
from qahc_env.physics.linear.filters import Filters, delay_of, empty_filters, filter_pipe
from qahc_env.physics.transport.grid import Grid
from qahc_env.physics.transport.order import MOST_SWEEPS, next_stretch
from qahc_env.physics.transport.route import Flows, Route, courant_number, survival_in
from qahc_env.physics.transport.sources import LEAST_DOSED_FLOW
from qahc_env.physics.transport.upwind.transport import renewed_share, tank_survival, total

_LOOP_TOLERANCE = 1e-11  # of the chlorine in the loop

WINDOW = record(
    first=np.int32,
    end=np.int32,
    feeder=np.int32,  # the first in the list of links that bring it chlorine within the window
    row=np.int32,  # of its series: its own, or one that is done with and still in the processor's cache
    readers=np.int32,  # the listed links out of it that are still to be filtered
    is_dosed=bool,
    is_kept=bool,  # for an output, in its own row
)
LEG = record(delay=np.int32, next_feeder=np.int32, is_listed=bool)
OUTPUT = record(
    series=np.uint32,  # its row in `filters.series`, with a lane for each booster. A node's is its own
    link=int,  # of a cell, or NONE
    cell=int,
    first=int,  # the response is zero before this step
)


class Responses(Packed):
    outputs: Annotated[Any, OUTPUT, 1]
    windows: Annotated[Any, WINDOW, 1]  # by node
    legs: Annotated[Any, LEG, 1]  # by link
    filters: Filters
    free_rows: Ints


def empty_responses(grid: Grid, outputs: np.ndarray, steps: int, boosters: int) -> Responses:
    """Each output is a node, or the number of nodes plus a cell."""
    nodes = len(grid.nodes)
    cells = np.asarray(outputs, int) - nodes
    is_cell = cells >= 0
    link = np.searchsorted(grid.links.first_cell + grid.links.cells, cells, side="right")
    series = np.where(is_cell, nodes + np.cumsum(is_cell) - 1, outputs)
    return Responses(
        outputs=table(OUTPUT, len(cells), series=series, link=np.where(is_cell, link, nw.NONE), cell=cells),
        windows=table(WINDOW, nodes),
        legs=table(LEG, len(grid.links)),
        filters=empty_filters(grid, nodes + is_cell.sum(), steps, boosters),
        free_rows=np.zeros(nodes + 1),
    )


@separate_kernel
def respond(grid: Grid, flows: Flows, route: Route, boosters: np.ndarray, responses: Responses) -> None:
    """Find the outputs' responses to an impulse at each booster, of which there are `filters.lanes` at most.

    The route must have followed these flows.
    """
    _open_windows(grid, route, boosters, responses)
    _close_windows(grid, flows, route, responses)
    first = 0
    while first < len(route.order):
        end, is_loop = next_stretch(route, first)
        stretch, held = route.order[first:end], 0.0
        if is_loop:
            for node in stretch:
                _clear(responses.filters, node, 0, responses.filters.steps)
        for _ in range(MOST_SWEEPS):  # what comes round a loop grows with each sweep
            _sweep(grid, flows, route, boosters, responses, stretch)
            if not is_loop:
                break
            before, held = held, 0.0
            for node in stretch:
                held += total(responses.filters.series[node, : responses.filters.lanes * responses.windows[node].end])
            if held - before <= _LOOP_TOLERANCE * held:
                break
        first = end
    for output in responses.outputs:
        if output.link == nw.NONE:
            window = responses.windows[output.series]
            output.first = min(window.first, window.end)
        else:
            output.first = _fill_cell(grid, flows, route, responses, output)
        _clear(responses.filters, output.series, 0, output.first)


@inline_kernel
def _open_windows(grid: Grid, route: Route, boosters: np.ndarray, responses: Responses) -> None:
    """Find the first step at which chlorine can be at each node, going downstream from the boosters."""
    windows, steps = responses.windows, responses.filters.steps
    for node in range(len(windows)):
        window = windows[node]
        window.first, window.end = steps, 0
        window.feeder = nw.NONE
        window.row, window.readers = node, 0
        window.is_dosed = window.is_kept = False
    for node in boosters:
        if route.nodes[node].outflow >= LEAST_DOSED_FLOW:
            windows[node].first, windows[node].is_dosed = 0, True
    spreading = True
    while spreading:
        spreading = False
        for position in range(route.moving):
            link = unsigned(route.link_order[position])
            pipe, passage = grid.links[link], route.links[link]
            passage.courant = courant_number(pipe, passage.flow, route.step)
            arrives = pipe.traced & (grid.nodes[unsigned(passage.downstream)].kind != nw.RESERVOIR)
            leg = responses.legs[link]
            leg.delay, leg.is_listed = delay_of(pipe.cells, passage.courant) if arrives else steps, False
            below, first = windows[unsigned(passage.downstream)], windows[unsigned(passage.upstream)].first + leg.delay
            spreading |= route.has_loop & (first < below.first)
            below.first = min(below.first, first)


@inline_kernel
def _close_windows(grid: Grid, flows: Flows, route: Route, responses: Responses) -> None:
    """Find where each window ends, going upstream from the outputs. List the links that matter, with their decay."""
    windows = responses.windows
    for output in responses.outputs:
        node = np.int64(output.series) if output.link == nw.NONE else route.links[output.link].upstream
        if node != nw.NONE:
            windows[node].end, windows[node].is_kept = responses.filters.steps, True
    spreading = True
    while spreading:
        spreading = False
        for position in range(route.moving - 1, -1, -1):
            link = unsigned(route.link_order[unsigned(position)])
            passage, leg = route.links[link], responses.legs[link]
            above, below = windows[unsigned(passage.upstream)], windows[unsigned(passage.downstream)]
            end = below.end - leg.delay
            if above.first < end:
                spreading |= route.has_loop & (end > above.end)
                above.end = max(above.end, end)
                if not leg.is_listed:
                    leg.is_listed = True
                    leg.next_feeder, below.feeder = below.feeder, link
                    above.readers += 1
                    passage.survival = survival_in(grid, flows, route, link)


@inline_kernel
def _sweep(
    grid: Grid, flows: Flows, route: Route, boosters: np.ndarray, responses: Responses, stretch: np.ndarray
) -> None:
    filters, windows = responses.filters, responses.windows
    free = 0
    for node in stretch:
        window = windows[unsigned(node)]
        if window.first >= window.end:
            continue
        if free and not window.is_kept:
            free -= 1
            window.row = responses.free_rows[unsigned(free)]
        stop, mixer = route.nodes[unsigned(node)], grid.nodes[unsigned(node)]
        row = window.row * filters.stride
        link, fed = window.feeder, False
        if link == nw.NONE:
            _clear(filters, window.row, window.first, window.end)
        while link != nw.NONE:
            passage, leg = route.links[unsigned(link)], responses.legs[unsigned(link)]
            above = windows[unsigned(passage.upstream)]
            first, source = above.first + leg.delay, above.row * filters.stride + above.first
            if not fed:
                _clear(filters, window.row, window.first, first)
            cells, share = grid.links[unsigned(link)].cells, passage.flow / stop.inflow
            run = source, row + first, window.end - first, fed
            filter_pipe(filters, passage, cells, passage.courant, leg.delay, share, run)
            link, fed = leg.next_feeder, True
            above.readers -= 1
            responses.free_rows[unsigned(free)] = above.row
            free += (above.readers == 0) & ~(above.is_kept | route.has_loop)  # a loop reads its rows again
        if fed and mixer.kind == nw.TANK:
            renewed = renewed_share(stop.inflow * route.step, flows.volume[mixer.tank])
            kept, start = (1 - renewed) * tank_survival(mixer, flows, route.step), row + window.first
            cascade(filters.series, filters.lanes, (start, start, window.end - window.first, False), (1, kept, renewed))
        if window.is_dosed:
            for lane in range(len(boosters)):
                filters.series[window.row, lane] += boosters[lane] == node


@kernel
def _fill_cell(grid: Grid, flows: Flows, route: Route, responses: Responses, output: Any) -> int:
    """Write the response of an output that is a cell, and return the first step that was filled.

    After a step, a cell holds what the next step finds in it.
    """
    filters = responses.filters
    pipe, passage = grid.links[output.link], route.links[output.link]
    if passage.upstream == nw.NONE or not pipe.traced:
        return filters.steps
    behind = output.cell - pipe.first_cell
    if passage.upstream != pipe.start:
        behind = pipe.cells - 1 - behind
    entered, delay = responses.windows[passage.upstream].first, delay_of(behind, passage.courant)
    first = entered + delay
    if first >= filters.steps:
        return filters.steps
    source, target = passage.upstream * filters.stride + entered, output.series * filters.stride + first
    passage.survival = survival_in(grid, flows, route, output.link)
    filter_pipe(filters, passage, behind + 1, 1.0, delay + 1, 1.0, (source, target, filters.steps - first, False))
    return first


@inline_kernel
def _clear(filters: Filters, series: int, first: int, end: int) -> None:
    values = filters.series[unsigned(series)]
    for at in range(filters.lanes * first, filters.lanes * end):
        values[unsigned(at)] = 0.0
