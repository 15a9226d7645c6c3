"""The map's pipes and junctions: their chlorine, and the way that water flows."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import BoundaryNorm, ListedColormap

from qahc_env.rendering.free_space import xy
from qahc_env.rendering.moment import Moment
from qahc_env.rendering.style import GREY, INK, PURPLE, VERMILION
from qahc_env.scenario.scenario import Scenario

_SHADE_EDGES = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.95, 1.5)  # mg/L; a set point of 1 is on none
_PIECE = 3  # pixels: cells shorter than this are drawn together
_ARROW = np.array([5, -4 + 4j, -2, -4 - 4j])
_ARROW_ROOM = 22  # pixels
_STILL = 1e-6  # m3/s


class Pipes:
    def __init__(self, axes: Axes, scenario: Scenario, points: np.ndarray) -> None:
        links, cells = scenario.network.links, scenario.cells
        start, along = points[links.start], points[links.end] - points[links.start]
        pieces = np.minimum(cells, np.maximum(abs(along) // _PIECE, 1)).astype(int)
        link = np.repeat(np.arange(len(links)), pieces)
        place = np.arange(len(link)) - (np.cumsum(pieces) - pieces)[link]
        bounds = np.column_stack([place, place + 1]) * cells[link, None] // pieces[link, None]
        self._cells = (np.cumsum(cells) - cells)[link, None] + bounds
        segments = start[link, None] + along[link, None] * bounds / cells[link, None]

        width = float(np.clip(22 / np.sqrt(len(links)), 0.9, 4.5))
        lowest, highest = scenario.band
        self.shade_edges = [lowest, *(edge for edge in _SHADE_EDGES if lowest < edge < highest), highest]
        shades = ListedColormap(colormaps["YlGnBu"](np.linspace(0.3, 1, len(self.shade_edges) - 1)))
        scale: dict[str, Any] = {
            "cmap": shades.with_extremes(under=VERMILION, over=PURPLE),
            "norm": BoundaryNorm(self.shade_edges, shades.N),
        }
        others = np.column_stack([start, start + along])[cells == 0]
        axes.add_collection(LineCollection(list(xy(others)), colors=GREY, linewidths=width / 2))
        self.lines = LineCollection(list(xy(segments)), linewidths=width, capstyle="round", snap=False, **scale)
        axes.add_collection(self.lines)
        size = (1.7 * width) ** 2
        self._nodes = axes.scatter(points.real, points.imag, s=size, c=np.zeros(len(points)), linewidths=0, **scale)

        self._arrowed = _spaced_out(start + along / 2, abs(along))
        self._middles = (start + along / 2)[self._arrowed]
        self._headings = np.exp(1j * np.angle(along[self._arrowed])) * np.clip(width / 2.5, 0.8, 1.6)
        self._arrows = PolyCollection([], facecolors=INK, edgecolors="white", linewidths=0.6)
        axes.add_collection(self._arrows)
        self.moving: list[Artist] = [self.lines, self._nodes, self._arrows]

    def show(self, moment: Moment) -> None:
        sums = np.append(0, np.cumsum(moment.cells))[self._cells]
        self.lines.set_array((np.diff(sums) / np.diff(self._cells)).ravel())
        self._nodes.set_array(moment.chlorine)
        flows = moment.flows[self._arrowed]
        arrows = self._middles[:, None] + (np.sign(flows) * self._headings)[:, None] * _ARROW
        self._arrows.set_verts(list(xy(arrows[abs(flows) > _STILL])))


def _spaced_out(middles: np.ndarray, lengths: np.ndarray) -> list[int]:
    """The links that get an arrow: the longest first, and none close to another."""
    chosen: list[int] = []
    for link in np.argsort(-lengths, kind="stable")[: np.sum(lengths > _PIECE)]:
        if abs(middles[chosen] - middles[link]).min(initial=np.inf) > _ARROW_ROOM:
            chosen.append(link)
    return chosen
