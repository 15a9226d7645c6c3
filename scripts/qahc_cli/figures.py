"""The plots of `qahc run` and `qahc plan`, and saving any figure safely."""

import io
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from qahc_env.errors import InputError
from qahc_env.formats.files import write_atomically
from qahc_env.plans.result import Plan
from qahc_env.rendering.consumer_map import CLASSES, class_of
from qahc_env.rendering.day import ConsumerMap, Day, day_of
from qahc_env.rendering.panels import (
    Panel,
    held_panel,
    level_panel,
    limited_panel,
    panels,
    setpoint_panel,
    speed_panel,
    time_label,
    valve_panel,
)
from qahc_env.rendering.style import GREY, plottable
from qahc_env.rendering.timeline import Timeline

_FORMATS = ("png", "svg", "pdf", "jpg", "jpeg")
_DOTS_PER_INCH = 150
_DAY_WIDTH, _WEEK_WIDTH = 9, 12  # inches
_MAP_WIDTH = 3.5


def titled(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(plottable(title, 90), fontsize=11)
    return figure


def figure_format(path: str | os.PathLike[str]) -> str:
    """The format that the name asks for. Call it before long work, to refuse a bad name early."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(f"{path}: a picture's name must end in one of {', '.join(f'.{name}' for name in _FORMATS)}")
    return suffix


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    content = io.BytesIO()
    figure.savefig(content, format=figure_format(path), dpi=_DOTS_PER_INCH)
    write_atomically(path, content.getvalue())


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


def plan_figure(plan: Plan) -> Figure:
    """Price, commands, tank levels, and the worst pressure and water quality, by the clock and with their limits."""
    clock, limits = plan.scenario.clock, plan.outcome.case.limits
    extremes = plan.outcome.extremes
    day, currency = day_of(plan.outcome.recording, 0), plan.scenario.currency or ""
    for tank, reserve in zip(day.tanks.values(), limits.reserve, strict=True):
        tank.safe = reserve
    shown = [
        held_panel("Price", plottable(f"{currency} per kWh".strip()), plan.hourly.price.tolist()),
        speed_panel(plan.speeds.to_dict("list")),
        valve_panel(day.valve),
        setpoint_panel(plan.setpoints.to_dict("list")),
        level_panel(day.tanks),
        *_limit_panels(plan),
    ]
    if np.isfinite(limits.power):
        shown.append(limited_panel("Peak\npower", "kW", np.array(extremes.power), limits.power))
    shown, verdict = [panel for panel in shown if panel.curves], "Feasible" if plan.feasible else "NOT FEASIBLE"
    cost = f"{plan.cost:,.2f} {currency}".strip()
    title = f"{verdict}: {cost} from {plan.times[0]}. {plan.scenario.name}"
    figure = titled(title, _DAY_WIDTH, 1 + sum(panel.height for panel in shown))
    timeline = Timeline(figure, shown, "Time")
    timeline.show(shown, clock.hours, clock.step)
    timeline.label_times(lambda hour: "\n".join(reversed(clock.label(hour * clock.steps_per_hour).rsplit(" ", 1))))
    return figure


def _limit_panels(plan: Plan) -> Iterator[Panel]:
    """Nodes have their own limits on pressure, so that panel is of the one that comes nearest to its own."""
    case, extremes = plan.outcome.case, plan.outcome.extremes
    limits, network = case.limits, case.scenario.network
    if len(pressures := plan.pressures):
        node = network.node_ids.index(pressures.index[0])
        name = f"Pressure\nat {plottable(pressures.index[0], 10)}"
        yield limited_panel(name, "m", extremes.pressure[:, node], limits.pressure[node])
    if "chlorine" in case.substances:
        lowest = plan.hourly.lowest_chlorine_mg_l.to_numpy()
        yield limited_panel("Lowest\nchlorine", "mg/L", lowest, limits.lowest_chlorine)
    for substance, name, unit in (("age", "Oldest\nwater", "h"), ("thm", "Highest\nTHM", "ug/L")):
        if substance in case.substances:
            yield limited_panel(name, unit, getattr(extremes, substance).max(axis=1), getattr(limits, substance))
