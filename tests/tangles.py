"""Random networks that nobody would build, and a check of a solution that is written from each element's definition."""

import math
from typing import NamedTuple

import numpy as np

from towns import read

KINDS = ["pipe"] * 5 + ["CV", "CLOSED", "PRV", "PRV", "PSV", "FCV", "GPV", "PBV", "one point", "kinked", "POWER"]
KINKED = np.array([[5, 60], [10, 58], [12, 35], [30, 30], [35, 5]])  # L/s and m: flat, steep, flat and steep again
CRACKING = np.array([[0, 6], [10, 7], [40, 11]])
REQUIRED_PRESSURE = 14


class Link(NamedTuple):
    kind: str
    start: str
    end: str
    size: float


class Tangle:
    def __init__(self, seed):
        random = np.random.default_rng(seed)
        count = random.integers(3, 25)
        self.elevations = {f"J{at}": random.integers(40) for at in range(count)}
        self.demands = {name: random.choice([0, 0.01, 2, 15]) for name in self.elevations}
        self.levels = {f"T{at}": random.choice([0, 2, 5]) for at in range(random.integers(3))}  # empty to full
        ends = [(f"J{random.integers(at)}", f"J{at}") for at in range(1, count)]
        ends += [tuple(f"J{at}" for at in random.choice(count, 2, replace=False)) for _ in range(count // 2)]
        ends += [(name, f"J{random.integers(count)}") for name in ("R", *self.levels)]
        self.links = []
        for at, pair in enumerate(ends):
            start, end = pair if pair[0] == "R" or random.random() < 0.7 else pair[::-1]
            kind, inlet, outlet = random.choice(KINDS), f"I{at}", f"O{at}"  # EPANET wants valves on their own nodes
            self.elevations |= {inlet: 10, outlet: 10}
            self.links += [
                Link("pipe", start, inlet, 10 ** random.uniform(0, 3)),
                Link(kind, inlet, outlet, random.integers(1, 50)),
                Link("pipe", outlet, end, 10 ** random.uniform(0, 3)),
            ]
        self.network = read(self._text(random))

    def _text(self, random):
        sections = {
            "JUNCTIONS": [f"{name} {height} {self.demands.get(name, 0)}" for name, height in self.elevations.items()],
            "RESERVOIRS": [f"R {random.integers(90)}"],
            "TANKS": [f"{name} {random.integers(20, 90)} {level} 0 5 10 0" for name, level in self.levels.items()],
            "PIPES": [],
            "PUMPS": [],
            "VALVES": [],
            "CURVES": ["point 20 40", *(f"kinked {q} {h}" for q, h in KINKED), *(f"loss {q} {h}" for q, h in CRACKING)],
            "OPTIONS": ["UNITS LPS", "DEMAND MODEL PDA", f"REQUIRED PRESSURE {REQUIRED_PRESSURE}"],
        }
        for at, (kind, start, end, size) in enumerate(self.links):
            section, rest = {
                "pipe": ("PIPES", f"{size} 150 100"),
                "CV": ("PIPES", f"{size} 150 100 0 CV"),
                "CLOSED": ("PIPES", f"{size} 150 100 0 CLOSED"),
                "one point": ("PUMPS", "HEAD point"),
                "kinked": ("PUMPS", "HEAD kinked"),
                "POWER": ("PUMPS", f"POWER {size}"),
                "GPV": ("VALVES", "150 GPV loss"),
                "PBV": ("VALVES", f"50 PBV {size / 10} 5"),
            }.get(kind, ("VALVES", f"150 {kind} {size}"))
            sections[section].append(f"L{at} {start} {end} {rest}")
        return "".join(f"[{name}]\n" + "".join(f"{line}\n" for line in lines) for name, lines in sections.items())

    def worst_misfit(self, state, play=1e-3):
        """In m: how far any element is from its law, given `play` L/s. Also the worst imbalance, in m3/s."""
        head = dict(zip(self.network.node_ids, state.head[:-1], strict=True))
        flows = dict(zip(self.network.link_ids, state.flow * 1000, strict=False))
        misfits, drawn = [], dict.fromkeys(head, 0.0)
        for at, link in enumerate(self.links):
            flow = flows[f"L{at}"]
            drawn[link.start] -= flow
            drawn[link.end] += flow
            least, most = (self._head_needed(link, flow + shift, head) for shift in (-play, play))
            across = head[link.start] - head[link.end]
            misfits.append(max(least - across, across - most))
        imbalances = []
        for name, elevation in self.elevations.items():
            demand, pressure = self.demands.get(name, 0), head[name] - elevation
            imbalances.append(max(-drawn[name], drawn[name] - demand) / 1000)
            if drawn[name] > play:
                misfits.append(REQUIRED_PRESSURE * ((drawn[name] - play) / demand) ** 2 - pressure)
            if drawn[name] < demand - play:
                misfits.append(pressure - REQUIRED_PRESSURE * ((drawn[name] + play) / demand) ** 2)
        return max(misfits), max(imbalances)

    def _head_needed(self, link, flow, head):
        """Across a link for this flow in L/s. It is infinite for a flow that the link cannot carry."""
        kind, start, end, size = link
        source, sink = (start, end) if flow > 0 else (end, start)
        is_one_way = kind in ("CV", "PRV", "PSV", "one point", "kinked", "POWER")
        is_barred = kind == "CLOSED" or (is_one_way and flow < 0) or (kind == "FCV" and flow > size)
        if is_barred or self.levels.get(source) == 0 or self.levels.get(sink) == 5:
            return math.copysign(math.inf, flow)
        match kind:
            case "pipe" | "CV":
                return math.copysign(10.66672 * size * abs(flow / 1000 / 100) ** 1.852 / 0.15**4.871, flow)
            case "PRV":
                return max(head[start] - 10 - size, 0)
            case "PSV":
                return max(10 + size - head[end], 0)
            case "GPV":
                return math.copysign(_along(CRACKING, abs(flow)), flow)
            case "PBV":
                minor = 0.082578 * 5 * (flow / 1000) ** 2 / 0.05**4
                return math.copysign(minor, flow) if minor > size / 10 else size / 10
            case "one point":
                return 40 / 3 * (flow / 20) ** 2 - 160 / 3
            case "kinked":
                return -_along(KINKED, flow)
            case "POWER":  # past a lift of 5,000 m it follows its tangent
                lift = size / 9.80232 / (flow / 1000)
                return -lift if lift < 5000 else 5000**2 / lift - 10_000
        return 0.0


def _along(points, flow):
    """Flat before the first point, and straight on after the last."""
    slope = np.divide(*(points[-1] - points[-2])[::-1])
    return np.interp(flow, *points.T) + slope * max(flow - points[-1, 0], 0)
