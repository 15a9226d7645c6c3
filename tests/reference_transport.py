"""The upwind model written plainly, one step at a time for the whole network. It shares no code with the kernel."""

import numpy as np

from qahc_env import network as nw

STAGNANT = 1e-9


class Pipe:
    """In a step the water moves `courant` cells on, and each cell takes the mean of what then lies in it."""

    def __init__(self, link, cells, flow, step, decay_factor):
        self.source, self.sink = (link.start, link.end) if flow >= 0 else (link.end, link.start)
        self.cells = cells if flow >= 0 else cells[::-1]
        self.flow = abs(flow) if abs(flow) > STAGNANT else 0.0
        self.survival = np.exp(-link.bulk_decay * decay_factor * step)
        count, position = len(cells), np.arange(len(cells))
        courant = self.flow * step / (np.pi * link.diameter**2 / 4 * link.length / count) if count else 0.0
        self.from_cells = np.clip(1 - np.abs(position[:, None] - position - courant), 0, 1)
        self.from_inflow = np.clip(courant - position, 0, 1)
        self.leaving = np.clip(courant - position[::-1], 0, 1) / (courant or 1)
        self.passing = max(1 - count / courant, 0) if courant else float(not count)

    def outflow(self, entering):
        return self.leaving @ self.cells + self.passing * entering

    def advance(self, entering):
        self.cells[:] = self.survival * (self.from_cells @ self.cells + self.from_inflow * entering)


def reference_transport(network, counts, flows, node, cell, step, steps, added, floor):
    """With bulk decay only. Returns the nodes, the cells, and what left each node in each step."""
    node, cell, kinds, links = node.copy(), cell.copy(), network.nodes.kind, network.links
    parts = np.split(cell, np.cumsum(counts)[:-1])
    pipes = [Pipe(*row, step, flows.decay_factor) for row in zip(links, parts, flows.link, strict=True)]
    feeds = [[pipe for pipe in pipes if pipe.sink == at and pipe.flow] for at in range(len(node))]
    inflow = flows.supply + [sum(pipe.flow for pipe in feed) for feed in feeds]
    tank_at = {at: tank for tank, at in enumerate(network.tanks.node)}
    volume, leaving, series = flows.volume.copy(), node.copy(), []

    def mixed(at):
        mass = sum(pipe.flow * pipe.outflow(leaving[pipe.source]) for pipe in feeds[at])
        if kinds[at] == nw.TANK:
            tank = tank_at[at]
            survival = np.exp(-network.tanks.decay[tank] * flows.decay_factor * step)
            if not inflow[at]:
                return node[at] * survival
            return (node[at] * survival * volume[tank] + mass * step) / (volume[tank] + inflow[at] * step)
        return mass / inflow[at] if kinds[at] == nw.JUNCTION and inflow[at] > STAGNANT else node[at]

    for _ in range(steps):
        new, before = node.copy(), np.inf
        while np.abs(leaving - before).max() > 1e-13:  # short pipes pass water on within the step, even round a loop
            before = leaving.copy()
            for at in range(len(node)):
                new[at] = mixed(at)
                leaving[at] = max(new[at] + added[at], floor[at])
        for pipe in pipes:
            pipe.advance(leaving[pipe.source])
        node, volume = np.where(kinds == nw.JUNCTION, leaving, new), np.maximum(volume + flows.growth * step, 0)
        series.append(leaving.copy())
    for at in np.flatnonzero((kinds == nw.JUNCTION) & (inflow <= STAGNANT)):
        ends = [parts[link][0] for link in np.flatnonzero((links.start == at) & (counts > 0))]
        ends += [parts[link][-1] for link in np.flatnonzero((links.end == at) & (counts > 0))]
        node[at] = np.mean(ends) if ends else node[at]
    return node, cell, np.transpose(series)
