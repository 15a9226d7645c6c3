"""The two kinds of plot that the case studies draw."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qahc_cli.figures import titled
from qahc_env.rendering.style import GREY, PALETTE, tidy

_HOURS = 24
_DASHES = ("-", "--", "-.", ":")


class Subplot(NamedTuple):
    label: str
    series: Mapping[str, Any]  # by hour, or at the start and after each hour
    limit: tuple[str, float] | None = None
    is_log: bool = False
    ticks: tuple[str, ...] = ()  # names for the values 0, 1, ...


def days_figure(title: str, columns: Mapping[str, list[Subplot]]) -> Figure:
    """Columns of panels over one day. A series has the same look in each."""
    rows = max(map(len, columns.values()))
    figure = titled(title, 3 + 4 * len(columns), 1 + 1.6 * rows)
    names = list(dict.fromkeys(name for panels in columns.values() for panel in panels for name in panel.series))
    grid = figure.subplots(rows, len(columns), sharex=True, squeeze=False)
    for column, (heading, panels) in zip(grid.T, columns.items(), strict=True):
        for axes, panel in zip(column, panels, strict=True):
            for name, values in panel.series.items():
                look = {"color": PALETTE[names.index(name)], "linestyle": _DASHES[names.index(name)], "label": name}
                if len(values) == _HOURS:
                    axes.stairs(values, baseline=None, linewidth=1.5, **look)
                else:
                    axes.plot(values, **look)
            _label(axes, panel)
        column[0].set_title(heading, fontsize=10)
        column[-1].set(xlabel="Time (h)", xlim=(0, _HOURS), xticks=range(0, _HOURS + 1, 3))
    return with_legend(figure)


def bars_figure(title: str, groups: list[str], panels: list[Subplot]) -> Figure:
    """Each series has a value for each group."""
    figure = titled(title, 4 + 3 * len(panels), 3.8)
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        width = 0.8 / len(panel.series)
        for at, (name, values) in enumerate(panel.series.items()):
            places = np.arange(len(groups)) - 0.4 + (at + 0.5) * width
            axes.bar_label(axes.bar(places, values, width, color=PALETTE[at], label=name), fmt="%.3g", fontsize=8)
        axes.set_xticks(range(len(groups)), groups)
        _label(axes, panel)
        axes.margins(y=0.12)
    return with_legend(figure)


def with_legend(figure: Figure) -> Figure:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        entries |= {label: handle for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)}
    figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=len(entries), frameon=False)
    return figure


def _label(axes: Axes, panel: Subplot) -> None:
    if panel.limit:
        axes.axhline(panel.limit[1], color=GREY, linestyle=":", label=panel.limit[0])
    if panel.is_log:
        axes.set_yscale("log")
    if panel.ticks:
        axes.set_yticks(range(len(panel.ticks)), panel.ticks)
        axes.set_ylim(-0.4, len(panel.ticks) - 0.6)
    axes.set_ylabel(panel.label, fontsize=9)
    tidy(axes)
