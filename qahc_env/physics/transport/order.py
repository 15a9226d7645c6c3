"""The order in which water reaches the nodes, along the links that `follow_flows` has listed."""

from typing import TYPE_CHECKING

import numpy as np

from qahc_env.compiled.jit import inline_kernel, kernel, separate_kernel, unsigned
from qahc_env.compiled.packed import record
from qahc_env.network import NONE

if TYPE_CHECKING:
    from qahc_env.physics.transport.route import Route

MOST_SWEEPS = 2000  # of a loop

VISIT = record(
    number=np.int32,  # from 1, in the order of the search
    lowest=np.int32,  # the lowest number of a node on its loop, as far as is known
    link=np.int32,  # the next into it that is to be followed upstream
    caller=np.int32,  # the node from which it was reached
    finished_before=np.int32,  # how many nodes were then waiting for their loop to close
)


@kernel
def order_nodes(route: "Route") -> None:
    """Upstream nodes first. Where a pump drives water round a loop, its nodes come together, and some out of turn."""
    placed = _order_up_to_loops(route)
    route.has_loop = placed < len(route.nodes)
    if route.has_loop:
        _order_the_rest(route, placed)


@kernel
def next_stretch(route: "Route", first: int) -> tuple[int, bool]:
    """Where the stretch from position `first` ends, and whether it is a loop. No water comes back from beyond it."""
    if not route.has_loop:
        return len(route.order), False
    end = first
    while end < len(route.order) and route.nodes[route.order[end]].last_feeder < end:
        end += 1
    if end > first:
        return end, False
    last = first
    while end <= last:
        last, end = max(last, route.nodes[route.order[end]].last_feeder), end + 1
    return end, True


@inline_kernel
def _order_up_to_loops(route: "Route") -> int:
    """Place each node once it waits for no other, and return how many that are.

    The links out of a placed node join a queue. No processor could guess when, so that is worked out without a branch.
    """
    nodes, order = route.nodes, route.order
    links, link_order = route.links, route.link_order
    placed = moving = 0
    for node in range(len(nodes)):
        order[unsigned(placed)] = node
        placed += nodes[node].waiting == 0
    link = last = NONE
    for position in range(placed):
        stop = nodes[unsigned(order[position])]
        stop.position = position
        if stop.first_out != NONE:
            if last == NONE:
                link = stop.first_out
            else:
                links[unsigned(last)].next_link = stop.first_out
            last = stop.last_out
    while link != NONE:
        passage = links[unsigned(link)]
        link_order[unsigned(moving)], moving = link, moving + 1
        below = nodes[unsigned(passage.downstream)]
        below.waiting = waiting = below.waiting - 1
        order[unsigned(placed)], below.position = passage.downstream, placed
        placed += waiting == 0
        joining = below.first_out | (NONE * (waiting > 0))
        links[unsigned(last)].next_link = joining
        last = last if joining == NONE else below.last_out
        link = passage.next_link
    route.moving = moving
    return placed


@separate_kernel
def _order_the_rest(route: "Route", first: int) -> None:
    """Place the nodes that still wait, from position `first` on, and then list the links between them."""
    nodes, placed = route.nodes, first
    for visit in route.visits:
        visit.number = 0
    for node, stop in enumerate(nodes):
        if stop.waiting:
            placed = _place_with_its_feeders(route, node, placed)
    for node in route.order[first:]:
        stop = nodes[node]
        link = stop.first_in
        while link != NONE:
            feeder = nodes[route.links[link].upstream].position
            stop.last_feeder = max(stop.last_feeder, feeder)
            if feeder >= first:
                route.link_order[route.moving] = link
                route.moving += 1
            link = route.links[link].next_in


@inline_kernel
def _place_with_its_feeders(route: "Route", node: int, placed: int) -> int:
    """Tarjan's search for strongly connected components, run upstream. Returns the new `placed`."""
    nodes, visits = route.nodes, route.visits
    caller = NONE
    visited = finished = 0
    while node != NONE:
        visit = visits[node]
        if not visit.number:
            visited += 1
            visit.number = visit.lowest = visited
            visit.link, visit.caller = nodes[node].first_in, caller
            visit.finished_before = finished
        if visit.link != NONE:
            above = route.links[visit.link].upstream
            if nodes[above].waiting and not visits[above].number:
                caller, node = node, above
                continue
            if nodes[above].waiting:
                visit.lowest = min(visit.lowest, visits[above].lowest)
            visit.link = route.links[visit.link].next_in
            continue
        route.finished[finished], finished = node, finished + 1
        if visit.lowest == visit.number:
            for member in route.finished[visit.finished_before : finished]:
                nodes[member].position, nodes[member].waiting = placed, 0
                route.order[placed], placed = member, placed + 1
            finished = visit.finished_before
        node = visit.caller
    return placed
