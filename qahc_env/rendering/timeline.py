"""A day's panels on one time axis, in matplotlib."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator, MultipleLocator

from qahc_env.network import HOUR
from qahc_env.rendering.panels import Curve, Panel, hours_between_ticks
from qahc_env.rendering.style import BAND, plottable, tidy

_MARGIN = 0.06  # of a panel's span, above and below it


class Timeline:
    """Made once for a scenario's panels. `show` then moves the curves, which is far quicker than plotting again."""

    def __init__(self, figure: FigureBase, panels: Sequence[Panel], time_label: str, **grid: float) -> None:
        heights = [panel.height for panel in panels]
        column = figure.subplots(len(panels), sharex=True, squeeze=False, height_ratios=heights, gridspec_kw=grid)
        self._axes: list[Axes] = list(column[:, 0])
        self._curves = [_prepare(axes, panel) for axes, panel in zip(self._axes, panels, strict=True)]
        self._axes[-1].set_xlabel(time_label, fontsize=9)
        figure.align_ylabels(self._axes)

    @property
    def moving(self) -> list[Artist]:
        return [artist for artists in self._curves for artist in artists]

    def label_times(self, label: Callable[[float], str]) -> None:
        self._axes[-1].xaxis.set_major_formatter(lambda hour, _: label(hour))

    def show(self, panels: Sequence[Panel], hours: int, step: int, first: int = 0) -> None:
        """The curves start at hour `first`, on an axis that is `hours` long, and have a value each `step` s."""
        self._axes[-1].set_xlim(first, first + hours)
        self._axes[-1].xaxis.set_major_locator(MultipleLocator(hours_between_ticks(hours)))
        for axes, artists, panel in zip(self._axes, self._curves, panels, strict=True):
            low, high = panel.span
            axes.set_ylim(low - _MARGIN * (high - low), high + _MARGIN * (high - low))
            axes.set_ylabel(f"{panel.name}\n({panel.unit})", fontsize=9)
            for artist, curve in zip(artists, panel.curves, strict=True):
                steps, values = panel.points(curve)
                times = steps * step / HOUR
                if isinstance(artist, Line2D):
                    artist.set_data(first + times, values)
                else:
                    outline = np.r_[0, times, times.max(initial=0)] + first, np.r_[curve.floor, values, curve.floor]
                    artist.set_xy(np.column_stack(outline))


def _prepare(axes: Axes, panel: Panel) -> list[Line2D | Polygon]:
    tidy(axes)
    artists = [_blank_curve(axes, curve) for curve in panel.curves]
    for limit in panel.limits:
        dashes = ":" if limit.is_dashed else "-"
        axes.axhline(limit.value, color=limit.colour, linestyle=dashes, linewidth=1.2, label=limit.label)
    if panel.band:
        label, low, high = panel.band
        axes.axhspan(low, high, color=BAND, linewidth=0, zorder=0, label=label)
    if panel.ticks is None:
        axes.yaxis.set_major_locator(MaxNLocator(round(1 + 2 * panel.height), steps=[1, 2, 2.5, 5, 10]))
    else:
        axes.set_yticks([at for at, _ in panel.ticks], [plottable(label) for _, label in panel.ticks], fontsize=8)
        axes.grid(False, axis="y")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, labelspacing=0.25)
    return artists


def _blank_curve(axes: Axes, curve: Curve) -> Line2D | Polygon:
    label = plottable(curve.label)
    if curve.floor is not None:
        return axes.fill([0], [0], color=curve.colour, linewidth=0.4, label=label)[0]
    dashes = "--" if curve.is_dashed else "-"
    return axes.plot([], [], color=curve.colour, linestyle=dashes, linewidth=1.5, label=label)[0]
