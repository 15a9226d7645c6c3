"""A frame: the map of the network, beside the day so far."""

from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from qahc_env.rendering.free_space import FreeSpace
from qahc_env.rendering.moment import Moment
from qahc_env.rendering.node_positions import positions
from qahc_env.rendering.panels import Panel, panels, time_label
from qahc_env.rendering.pipes import Pipes
from qahc_env.rendering.style import plottable
from qahc_env.rendering.symbols import Symbols, key
from qahc_env.rendering.timeline import Timeline

WIDTH, HEIGHT = 1280, 800  # multiples of 16, as video codecs want
_DOTS_PER_INCH = 100
_MAP_CORNER, _MAP_SIZE = 10 + 135j, 640 + 615j  # pixels
_MAP_MARGIN = 40


class Painter:
    """Axes, ticks and legends take most of the drawing time, so they are kept as a backdrop until an axis moves."""

    @style.context("default")  # a user's settings would change sizes that are worked out here
    def __init__(self, moment: Moment) -> None:
        self._figure = figure = Figure(figsize=(WIDTH / _DOTS_PER_INCH, HEIGHT / _DOTS_PER_INCH), dpi=_DOTS_PER_INCH)
        self._canvas = FigureCanvasAgg(figure)
        self._draw_map(moment)
        start = moment.day.model_copy(update={"first_hour": moment.day.first_hour - moment.first})
        grid = {"left": 0.585, "right": 0.875, "bottom": 0.065, "top": 0.935, "hspace": 0.16}
        self._timeline = Timeline(figure, _panels(moment), time_label(start), **grid)
        self._title = figure.text(0.012, 0.968, "", size=12, weight="bold")
        self._totals = figure.text(0.988, 0.968, "", size=10, ha="right")
        self._moving = [*self._pipes.moving, *self._symbols.moving, *self._timeline.moving, self._title, self._totals]
        for artist in self._moving:
            artist.set_animated(True)
        self._backdrop: Any = None
        self._backdrop_shows: Any = None

    def paint(self, moment: Moment) -> np.ndarray:
        shown = _panels(moment)
        self._pipes.show(moment)
        self._symbols.show(moment)
        self._timeline.show(shown, moment.hours, moment.day.step, moment.first)
        self._title.set_text(plottable(moment.title, 80))
        self._totals.set_text(moment.totals)
        axes = moment.first, [(panel.span, panel.unit) for panel in shown]
        if axes == self._backdrop_shows:
            self._canvas.restore_region(self._backdrop)
        else:
            with style.context("default"):
                self._canvas.draw()
            self._backdrop, self._backdrop_shows = self._canvas.copy_from_bbox(self._figure.bbox), axes
        for artist in self._moving:
            self._figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()

    def _draw_map(self, moment: Moment) -> None:
        figure, network = self._figure, moment.scenario.network
        axes = figure.add_axes(_box(_MAP_CORNER, _MAP_SIZE), xlim=(0, _MAP_SIZE.real), ylim=(0, _MAP_SIZE.imag))
        axes.set(xticks=[], yticks=[], frame_on=False)
        points = _in_pixels(positions(network))
        space = FreeSpace(_MAP_SIZE, points[network.links.start], points[network.links.end])
        self._pipes = Pipes(axes, moment.scenario, points)
        self._symbols = Symbols(axes, moment.scenario, points, space)
        bar = figure.add_axes(_box(100 + 48j, 460 + 12j))
        edges = self._pipes.shade_edges
        figure.colorbar(self._pipes.lines, bar, orientation="horizontal", extend="both", ticks=edges, format="%g")
        bar.set_xlabel("Chlorine (mg/L)", size=9)
        bar.tick_params(labelsize=9)
        place: dict[str, Any] = {"loc": "center", "bbox_to_anchor": _box(10 + 70j, 640 + 60j), "frameon": False}
        figure.legend(handles=key(), ncols=5, fontsize=8, handletextpad=0.3, columnspacing=1, labelspacing=1, **place)


def _panels(moment: Moment) -> list[Panel]:
    """Prices are known ahead, so they are drawn to the end."""
    return panels(moment.day.model_copy(update={"price": moment.prices}))


def _box(corner: complex, size: complex) -> tuple[float, float, float, float]:
    return corner.real / WIDTH, corner.imag / HEIGHT, size.real / WIDTH, size.imag / HEIGHT


def _in_pixels(points: np.ndarray) -> np.ndarray:
    """Centred on the map, as large as fits with the same scale both ways."""
    low, high = complex(points.real.min(), points.imag.min()), complex(points.real.max(), points.imag.max())
    extent, room = high - low, _MAP_SIZE - 2 * _MAP_MARGIN * (1 + 1j)
    return _MAP_SIZE / 2 + (points - (low + high) / 2) / max(extent.real / room.real, extent.imag / room.imag)
