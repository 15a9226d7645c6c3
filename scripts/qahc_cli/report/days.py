"""One episode under each policy, ready for the template. A panel has the same scale under all of them."""

from collections.abc import Mapping
from dataclasses import dataclass

from qahc_cli.report.scales import Scale, linear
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
    hours, strips = min(len(day.price), _MOST_HOURS), []
    for panel in shown:
        span = min(spans[panel.name]), max(spans[panel.name])
        scale = Scale(*span, panel.ticks) if panel.ticks else linear(*span, round(2 * panel.height))
        strips.append(Strip(panel, scale, [(curve, _path(panel, curve, scale, hours)) for curve in panel.curves]))
    caption = f"episode {day.seed}" + f", first {hours} of {len(day.price):,} hours" * (hours < len(day.price))
    return DayChart(caption, hours, range(0, hours + 1, hours_between_ticks(hours)), time_label(day), strips, day.map)


def _path(panel: Panel, curve: Curve, scale: Scale, hours: int) -> str:
    heights = [f"{scale.down(value):g}" for value in curve.values[: hours + (not panel.is_hourly)]]
    if not panel.is_hourly:
        return "M" + " ".join(f"{hour} {height}" for hour, height in enumerate(heights))
    steps = "".join(f"H{hour}V{now}" for hour, now in enumerate(heights) if hour and now != heights[hour - 1])
    closing = "" if curve.floor is None else f"V{scale.down(curve.floor):g}H0Z"
    return f"M0 {heights[0]}{steps}H{hours}{closing}"
