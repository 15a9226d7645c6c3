"""The map's symbols: tanks, pumps, reservoirs, boosters, sensors and violations, and their key."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.text import Text

from qahc_env import network as nw
from qahc_env.rendering.free_space import FreeSpace, xy
from qahc_env.rendering.moment import Moment
from qahc_env.rendering.panels import fullness
from qahc_env.rendering.style import BLUE, GREY, INK, ORANGE, SKY, VERMILION, plottable, printable
from qahc_env.scenario.scenario import Scenario

_MOST_LABELS = 24
_MOST_MOVED = 150  # symbols; more stay on their nodes
_NAME_LENGTH = 12
_LETTER, _LINE = 7.0, 14.0  # pixels, at the labels' size
_TANK_SIZE, _PUMP_SIZE = 18 + 28j, 18 + 18j
_BOX = np.array([-0.5, 0.5, 0.5, -0.5]), np.array([0, 0, 1, 1])

_Marker = dict[str, Any]  # keywords of a Line2D
_RUNNING: _Marker = {"marker": "o", "ms": 11, "mfc": BLUE, "mec": INK, "label": "pump on"}
_STOPPED = _RUNNING | {"mfc": "white", "label": "pump off"}
_RESERVOIR: _Marker = {"marker": "v", "ms": 11, "mfc": GREY, "mec": "white", "label": "reservoir"}
_BOOSTER: _Marker = {"marker": "D", "ms": 10.5, "mfc": "none", "mec": INK, "label": "booster"}
_SENSOR: _Marker = {"marker": "s", "ms": 9, "mfc": "none", "mec": GREY, "label": "sensor"}
_OFF_BAND: _Marker = {"marker": "X", "ms": 11, "mfc": VERMILION, "mec": "white", "label": "chlorine violation"}
_SHORT: _Marker = {"marker": "^", "ms": 14, "mfc": "none", "mec": ORANGE, "mew": 2, "label": "too little pressure"}
_KEY = (
    _RUNNING,
    _STOPPED,
    {"marker": "s", "ms": 10, "mfc": SKY, "mec": INK, "label": "tank"},
    _RESERVOIR,
    _BOOSTER,
    _SENSOR,
    {"marker": ">", "ms": 6, "mfc": INK, "mec": INK, "label": "flow"},
    {"marker": "s", "ms": 10, "mfc": "white", "mec": VERMILION, "mew": 2, "label": "below safe level"},
    _OFF_BAND,
    _SHORT,
)


def key() -> list[Line2D]:
    return [Line2D([], [], linestyle="", **style) for style in _KEY]


class Symbols:
    """A tank or pump that would cover another stands aside, on a thin line to where it belongs."""

    def __init__(self, axes: Axes, scenario: Scenario, points: np.ndarray, space: FreeSpace) -> None:
        self._axes, self._points = axes, points
        network = scenario.network
        self.moving: list[Artist] = []
        pumps, tanks = network.links[network.pumps.link], network.tanks.node
        homes = np.r_[points[tanks], (points[pumps.start] + points[pumps.end]) / 2]
        self._scale = 1.0 if len(homes) <= _MOST_LABELS else 0.6
        fixed = (
            (_RESERVOIR, np.flatnonzero(network.nodes.kind == nw.RESERVOIR)),
            (_BOOSTER, scenario.boosters),
            (_SENSOR, scenario.sensors),
        )
        for style, nodes in fixed:
            self._markers(style, self._scale).set_data(*xy(points[nodes]).T)
            for point in points[np.setdiff1d(nodes, tanks)][:_MOST_MOVED]:
                space.take(point, 12 + 12j)
        crowding = float(np.clip(10 / np.sqrt(len(points)), 0.4, 1))
        self._short, self._off_band = self._markers(_SHORT, crowding), self._markers(_OFF_BAND, crowding)
        places = homes.copy()
        for at, home in enumerate(homes[:_MOST_MOVED]):
            size = _TANK_SIZE if at < len(tanks) else _PUMP_SIZE
            places[at] = space.claim(home, size * self._scale, pull=5, most_hidden=1) or home
        self._tether(homes, places, 1.0)
        self._tanks, self._pumps = np.split(places, [len(tanks)])
        self._walls = PolyCollection(self._tank_boxes(np.ones(len(tanks))), facecolors="white")
        self._water = PolyCollection([], facecolors=SKY, linewidths=0)
        self._rims = PolyCollection(self._tank_boxes(np.ones(len(tanks))), facecolors="none")
        self.moving += [axes.add_collection(boxes) for boxes in (self._walls, self._water, self._rims)]
        self._running, self._stopped = self._markers(_RUNNING, self._scale), self._markers(_STOPPED, self._scale)

        self._names = [f"tank {name}" for name in _short(network.tank_ids)]
        self._names += [f"pump {name}" for name in _short(network.pump_ids)]
        self._labels: list[Text | None] = []
        if len(homes) <= _MOST_LABELS:
            self._labels = [self._label(space, place, name, 2) for place, name in zip(places, self._names, strict=True)]
            sensors = np.setdiff1d(scenario.sensors, tanks)
            if len(homes) + len(sensors) <= _MOST_LABELS:
                for point, name in zip(points[sensors], _short(scenario.node_ids(sensors)), strict=True):
                    self._label(space, point, f"sensor {name}", 1)

    def show(self, moment: Moment) -> None:
        filled = np.clip([fullness(tank, tank.level[-1]) for tank in moment.day.tanks.values()], 0, 1)
        self._water.set_verts(self._tank_boxes(filled))
        self._rims.set(edgecolor=np.where(moment.is_low, VERMILION, INK), linewidth=np.where(moment.is_low, 3, 1))
        self._running.set_data(*xy(self._pumps[moment.speeds > 0]).T)
        self._stopped.set_data(*xy(self._pumps[moment.speeds <= 0]).T)
        self._off_band.set_data(*xy(self._points[moment.off_band]).T)
        self._short.set_data(*xy(self._points[moment.short]).T)
        readings = [f"{level:.1f} m" for level in moment.levels]
        readings += [f"at {speed:.2f}" if speed > 0 else "off" for speed in moment.speeds]
        for label, name, reading in zip(self._labels, self._names, readings, strict=False):
            if label:
                label.set_text(f"{plottable(name)}\n{reading}")

    def _tank_boxes(self, filled: np.ndarray) -> list[np.ndarray]:
        size = _TANK_SIZE * self._scale
        return list(xy(self._tanks[:, None] + size.real * _BOX[0] + 1j * size.imag * (filled[:, None] * _BOX[1] - 0.5)))

    def _markers(self, style: _Marker, scale: float) -> Line2D:
        sizes = {"ms": style["ms"] * scale, "mew": style.get("mew", 1) * scale}
        (line,) = self._axes.plot([], [], linestyle="", **style | sizes)
        self.moving.append(line)
        return line

    def _tether(self, starts: np.ndarray, ends: np.ndarray, width: float) -> None:
        lines = list(xy(np.column_stack([starts, ends])))
        self._axes.add_collection(LineCollection(lines, colors=GREY, linewidths=width))

    def _label(self, space: FreeSpace, point: complex, text: str, lines: int) -> Text | None:
        size = complex(_LETTER * max(len(text), 7), _LINE * lines)
        centre = space.claim(point, size, pull=0.5, most_hidden=0.2)
        if centre is None:
            return None
        offset = point - centre
        edge = centre + complex(*np.clip(xy(offset), -xy(size / 2), xy(size / 2)))
        self._tether(np.array([point]), np.array([edge]), 0.5)
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.5}
        x, y = xy(centre)
        label = self._axes.text(x, y, plottable(text), size=8, ha="center", va="center", bbox=backing)
        self.moving.append(label)
        return label


def _short(names: list[str]) -> list[str]:
    return [printable(name, _NAME_LENGTH) for name in names]
