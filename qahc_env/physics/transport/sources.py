"""Where chlorine is added: a file's own sources, and the boosters that a task controls."""

from typing import Annotated, Any

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import Ints, Packed
from qahc_env.physics.hydraulics.tables import Patterns, pattern_factor
from qahc_env.physics.transport.grid import Grid, Substance
from qahc_env.physics.transport.route import Flows, Route

LEAST_DOSED_FLOW = 3.15e-7  # m3/s: EPANET's 0.005 gpm


class Sources(Packed):
    of_file: Annotated[Any, nw.SOURCE, 1]
    boosters: Ints  # junctions
    tops_up: bool  # a booster's dose is a set point; otherwise it is added to the water that passes


@kernel
def apply_file_sources(
    sources: Sources, patterns: Patterns, period: int, grid: Grid, flows: Flows, route: Route, chlorine: Substance
) -> None:
    for source in sources.of_file:
        stop, kind = route.nodes[source.node], grid.nodes[source.node].kind
        strength = source.strength * pattern_factor(patterns, source.pattern, period)  # if negative, it dechlorinates
        if source.kind == nw.CONCEN and kind == nw.RESERVOIR:
            chlorine.node[source.node] = max(strength, 0.0)
        elif stop.outflow < LEAST_DOSED_FLOW:
            continue
        elif source.kind == nw.SETPOINT:
            stop.floor = max(strength, 0.0)
        elif source.kind == nw.MASS:
            stop.added = strength / stop.outflow
        elif source.kind == nw.CONCEN and kind == nw.JUNCTION:
            stop.added = strength * flows.supply[source.node] / stop.outflow
        else:
            stop.added = strength


@kernel
def apply_boosters(sources: Sources, route: Route, doses: Any) -> None:
    for booster, node in enumerate(sources.boosters):
        stop = route.nodes[node]
        dose = doses[booster] if stop.outflow >= LEAST_DOSED_FLOW else 0.0
        stop.floor, stop.added = (dose, 0.0) if sources.tops_up else (0.0, dose)
