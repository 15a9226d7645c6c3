"""The plot of `qahc run --plot`."""

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from qahc_cli.figures.style import titled
from qahc_env.rendering.consumer_map import CLASSES, class_of
from qahc_env.rendering.day import ConsumerMap, Day
from qahc_env.rendering.panels import panels, time_label
from qahc_env.rendering.style import GREY, plottable
from qahc_env.rendering.timeline import Timeline

_DAY_WIDTH, _WEEK_WIDTH = 9, 12  # inches
_MAP_WIDTH = 3.5


def day_figure(day: Day, title: str) -> Figure:
    """Price, speeds, tank levels, chlorine, compliance and the Gramian trace on one time axis, beside any map."""
    shown, width = panels(day), _DAY_WIDTH if day.hours <= 48 else _WEEK_WIDTH
    widths = [width, _MAP_WIDTH] if day.map and day.map.consumers else [width]
    figure = titled(title, sum(widths), 1 + sum(panel.height for panel in shown))
    parts = figure.subfigures(1, len(widths), squeeze=False, width_ratios=widths)[0]
    Timeline(parts[0], shown, time_label(day)).show(shown, day.hours, day.step)
    if day.map and day.map.consumers:
        _draw_map(parts[1].subplots(), day.map)
    return figure


def _draw_map(axes: Axes, shown: ConsumerMap) -> None:
    axes.add_collection(LineCollection([(link[:2], link[2:]) for link in shown.links], colors=GREY, linewidths=0.6))
    for at, (_, label, colour) in enumerate(CLASSES):
        own = [place for place in shown.consumers.values() if class_of(place[2]) == at]
        axes.scatter([x for x, _, _ in own], [y for _, y, _ in own], 20 + 25 * at, colour, label=label, zorder=2 + at)
    name, (x, y, share) = min(shown.consumers.items(), key=lambda item: item[1][2])
    if class_of(share):
        axes.annotate(f"{plottable(name)}: {share:.0%}", (x, y), (6, 4), textcoords="offset points", fontsize=8)
    axes.set_title("Each consumer's compliance", fontsize=9)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, fontsize=8)
    axes.set_aspect("equal")
    axes.set_axis_off()
