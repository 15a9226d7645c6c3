"""Refuse, by name, what EPANET reads but we cannot simulate."""

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.lines import in_sections, number
from qahc_env.formats.epanet.screen_chemistry import check_reactions
from qahc_env.formats.epanet.text import InpText

_SMALLEST_FIGURE, _LARGEST_FIGURE = 1e-40, 1e12
_EXPONENTS = (0.01, 100.0)
_NARROWEST_TANK = 0.001  # m


def check_network(network: nw.Network, text: InpText) -> None:
    _check_exponents(network, text)
    _check_figures(network, text)
    check_reactions(network, text)
    options, tanks = network.options, network.tanks
    times = options.pattern_start, options.clock_start, options.duration
    if min(options.hydraulic_step, options.pattern_step) < 1 or min(times) < 0:
        negative = (line for line in in_sections(text.lines, "TIMES") if line.says(1, "-") or line.says(2, "-"))
        raise text.error(next(negative, None), "a time in [TIMES] is out of range")
    if len(narrow := tanks.node[(tanks.curve == nw.NONE) & (tanks.diameter < _NARROWEST_TANK)]):
        name = network.node_ids[narrow[0]]
        raise text.error(text.definition(name, of_node=True), f"tank {name} is less than 1 mm wide")
    for tank in tanks[tanks.curve != nw.NONE]:
        if len(network.curves[tank.curve]) < 2 or (np.diff(network.curves[tank.curve], axis=0) <= 0).any():
            name = network.node_ids[tank.node]
            raise text.error(text.definition(name, of_node=True), f"the volume curve of tank {name} does not rise")
    for link in np.flatnonzero(network.links.kind == nw.GPV):
        curve, name = network.links.curve[link], network.link_ids[link]
        if curve == nw.NONE or len(network.curves[curve]) < 2:
            raise text.error(text.definition(name, of_node=False), f"valve {name} needs a curve of two points or more")
    if unreached := _nodes_without_source(network):
        name = network.node_ids[min(unreached)]
        raise text.error(text.definition(name, of_node=True), f"junction {name} has no path to a reservoir or tank")


def _check_exponents(network: nw.Network, text: InpText) -> None:
    options, (least, most) = network.options, _EXPONENTS
    for name, exponent, is_used in (
        ("PRESSURE", options.pressure_exponent, options.pressure_driven),
        ("EMITTER", options.emitter_exponent, network.nodes.emitter.any()),
    ):
        if is_used and not least <= exponent <= most:
            lines = [line for line in in_sections(text.lines, "OPTIONS") if line.says(0, name[:4]) and line.word(2)]
            cause = f"the {name.lower()} exponent must be from {least:g} to {most:g}, not {exponent:g}: 0.5 is usual"
            raise text.error(lines[-1], cause)


def _check_figures(network: nw.Network, text: InpText) -> None:
    """EPANET reads nan, inf, 1e300 and 1e-300 as numbers."""
    tables = [value for value in vars(network).values() if isinstance(value, np.recarray)]
    columns = [rows[name] for rows in tables for name in rows.dtype.names or ()]
    columns += [*network.patterns, *network.curves, np.array(list(vars(network.options).values()))]
    columns += network.chemistry.figures()
    if all(_usable(column).all() for column in columns):
        return
    for line in text.lines:
        for field in line.fields[1:]:
            if (value := number(field)) is not None and not _usable(value):
                raise text.error(line, f"{field} is not a usable number")
    raise text.error(None, "a figure in it is too large or too small to compute with")


def _usable(values: np.ndarray | float) -> np.ndarray:
    size = np.abs(values)
    return (size == 0) | ((size > _SMALLEST_FIGURE) & (size < _LARGEST_FIGURE))


def _nodes_without_source(network: nw.Network) -> set[int]:
    neighbours: list[list[int]] = [[] for _ in network.node_ids]
    for start, end in zip(network.links.start.tolist(), network.links.end.tolist(), strict=True):
        neighbours[start].append(end)
        neighbours[end].append(start)
    unreached = set(range(network.junction_count))
    frontier = list(range(network.junction_count, len(neighbours)))
    while frontier:
        fresh = unreached.intersection(neighbours[frontier.pop()])
        unreached -= fresh
        frontier += fresh
    return unreached
