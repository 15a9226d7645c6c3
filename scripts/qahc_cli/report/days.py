"""One episode under each policy, ready for the template. A panel has the same scale under all of them."""

from collections.abc import Mapping
from dataclasses import dataclass

from qahc_cli.report.scales import Scale, linear
from qahc_env.network import HOUR
from qahc_env.rendering.day import ConsumerMap, Day
from qahc_env.rendering.panels import Curve, Panel, hours_between_ticks, panels, time_label

_MOST_HOURS = 168


@dataclass(frozen=True)
class Strip:
    panel: Panel
    scale: Scale
    paths: list[tuple[Curve, str]]  # in hours across and percent down


@dataclass(frozen=True)
class DayChart:
    caption: str
    hours: int
    ticks: range
    time_label: str
    strips: list[Strip]
    map: ConsumerMap | None


def day_charts(days: Mapping[str, Day]) -> dict[str, DayChart]:
    by_policy = {name: panels(day) for name, day in days.items() if day.price}
    spans: dict[str, list[float]] = {}
    for shown in by_policy.values():
        for panel in shown:
            spans.setdefault(panel.name, []).extend(panel.span)
    return {name: _chart(days[name], shown, spans) for name, shown in by_policy.items()}


def _chart(day: Day, shown: list[Panel], spans: Mapping[str, list[float]]) -> DayChart:
    hours, strips = min(day.hours, _MOST_HOURS), []
    for panel in shown:
        span = min(spans[panel.name]), max(spans[panel.name])
        scale = Scale(*span, panel.ticks) if panel.ticks else linear(*span, round(2 * panel.height))
        paths = [(curve, _path(panel, curve, scale, hours, day.step)) for curve in panel.curves]
        strips.append(Strip(panel, scale, paths))
    caption = f"episode {day.seed}" + (f", first {hours} of {day.hours:,} hours" if hours < day.hours else "")
    return DayChart(caption, hours, range(0, hours + 1, hours_between_ticks(hours)), time_label(day), strips, day.map)


def _path(panel: Panel, curve: Curve, scale: Scale, hours: int, step: int) -> str:
    shown = hours * HOUR // step + (0 if panel.is_held else 1)
    times = [f"{at * step / HOUR:g}" for at in range(shown)]
    heights = [f"{scale.down(value):g}" for value in curve.values[:shown]]
    if not panel.is_held:
        return "M" + " ".join(map("{} {}".format, times, heights))
    changes = "".join(f"H{times[at]}V{now}" for at, now in enumerate(heights) if at and now != heights[at - 1])
    closing = "" if curve.floor is None else f"V{scale.down(curve.floor):g}H0Z"
    return f"M0 {heights[0]}{changes}H{hours}{closing}"
