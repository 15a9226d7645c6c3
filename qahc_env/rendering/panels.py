"""What a plot of a day shows, whatever draws it: matplotlib for frames and files, or a template for the report."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qahc_env.network.clock_spans import clock_time
from qahc_env.rendering.day import Day, TankDay
from qahc_env.rendering.style import BLUE, GREY, INK, PALETTE, VERMILION, printable

_MOST_NAMED = 6  # curves of a panel that have a colour and a name of their own
_MOST_LANES_NAMED = 8
_LANE_FILL = 0.85
_NAME_LENGTH = 14


@dataclass(frozen=True)
class Curve:
    label: str  # empty for one that the legend leaves out
    values: Sequence[float]
    colour: str = BLUE
    is_dashed: bool = False
    floor: float | None = None  # the curve is filled down to it


@dataclass(frozen=True)
class Limit:
    label: str
    value: float
    colour: str = GREY
    is_dashed: bool = False


@dataclass(frozen=True)
class Panel:
    name: str
    unit: str
    curves: list[Curve]
    span: tuple[float, float]
    is_held: bool = True  # a value for each step, not one for the start and the end of each
    limits: Sequence[Limit] = ()
    band: tuple[str, float, float] | None = None
    ticks: Sequence[tuple[float, str]] | None = None
    height: float = 1.0  # relative to the others

    def points(self, curve: Curve) -> tuple[np.ndarray, np.ndarray]:
        """Steps from the day's start, and values."""
        values = np.asarray(curve.values, float)
        if not self.is_held:
            return np.arange(len(values)), values
        return np.repeat(np.arange(len(values) + 1), 2)[1:-1], np.repeat(values, 2)


def panels(day: Day) -> list[Panel]:
    """The day's panels from top to bottom. Empty ones are left out."""
    shown = [
        held_panel("Price", "per kWh", day.price),
        speed_panel(day.speed),
        valve_panel(day.valve),
        level_panel(day.tanks),
        _chlorine(day),
        _compliance(day.compliance),
    ]
    if day.gramian_trace is not None:
        shown.append(held_panel("Gramian", "trace", day.gramian_trace))
    return [panel for panel in shown if panel.curves]


def clock(hour: float) -> str:
    return clock_time(round(hour * 60))


def time_label(day: Day) -> str:
    return f"Hours since the start at {clock(day.first_hour)}"


def hours_between_ticks(hours: int) -> int:
    return next((step for step in (1, 2, 3, 6, 12, 24) if hours <= 8 * step), 24 * math.ceil(hours / 24 / 8))


def fullness(tank: TankDay, level: float | Sequence[float]) -> np.ndarray:
    """From 0 at the tank's minimum level to 1 at its maximum."""
    return (np.asarray(level) - tank.lowest) / (tank.highest - tank.lowest or 1.0)


def held_panel(name: str, unit: str, values: Sequence[float]) -> Panel:
    span = -_rounded_up(-min(values, default=0.0)), _rounded_up(max(values, default=0.0))
    return Panel(name, unit, [Curve("", values, INK)], span if any(span) else (0.0, 1.0))


def limited_panel(name: str, unit: str, values: np.ndarray, limit: float) -> Panel:
    """The axis starts at 0, so that a node that is cut off does not hide the rest. An infinite limit is none."""
    values = np.where(np.isfinite(values), values.clip(min=0), np.nan)
    limits = [Limit("limit", limit, VERMILION, is_dashed=True)] if math.isfinite(limit) else []
    top = 1.1 * np.nanmax([0.0, *values, *(each.value for each in limits)]) or 1.0
    return Panel(name, unit, [Curve("", values.tolist(), INK)], (0.0, top), limits=limits)


def setpoint_panel(setpoints: Mapping[str, Sequence[float]]) -> Panel:
    top = _rounded_up(max([1.0, *map(max, setpoints.values())]))
    return Panel("Set point", "mg/L", _named(setpoints, "booster"), (0.0, top))


def _compliance(shares: Sequence[float]) -> Panel:
    lowest = 100 - min(_rounded_up(max(100 - 100 * min(shares, default=1.0), 10)), 100)
    return Panel("Compliance", "%", [Curve("", [100 * share for share in shares], INK)], (lowest, 100))


def speed_panel(speeds: Mapping[str, Sequence[float]], kind: str = "pump") -> Panel:
    """Several pumps have a lane each: their curves would hide one another."""
    top = max([1.0, *(max(row, default=0.0) for row in speeds.values())])
    if len(speeds) == 1:
        curves = [Curve(f"{kind} {printable(name, _NAME_LENGTH)}", row, floor=0.0) for name, row in speeds.items()]
        return Panel("Speed", "relative", curves, (0.0, top))
    floors = range(len(speeds) - 1, -1, -1)
    curves = [
        Curve("", [floor + _LANE_FILL * speed / top for speed in row], floor=floor)
        for floor, row in zip(floors, speeds.values(), strict=True)
    ]
    ticks = [(floor + _LANE_FILL / 2, printable(name, 7)) for floor, name in zip(floors, speeds, strict=True)]
    named = ticks[:: max(math.ceil(len(ticks) / _MOST_LANES_NAMED), 1)]
    height = 1.0 if len(speeds) < 4 else 2.0
    return Panel("Pump speed", f"0 to {top:.3g} each", curves, (0.0, len(speeds)), ticks=named, height=height)


def valve_panel(shares: Mapping[str, Sequence[float]]) -> Panel:
    return replace(speed_panel(shares, "valve"), name="Valve", unit="of highest")


def level_panel(tanks: Mapping[str, TankDay]) -> Panel:
    """Several tanks share an axis that runs from each one's minimum level to its maximum."""
    if len(tanks) == 1:
        (tank,) = tanks.values()
        unit, span = "m", (tank.lowest, max(tank.highest, tank.lowest + 0.01))
        safe = [tank.safe]
        curves = _named(dict.fromkeys(tanks, tank.level), "tank")
    else:
        unit, span = "% of range", (0.0, 100.0)
        safe = [round(100 * float(fullness(tank, tank.safe)), 1) for tank in tanks.values()]
        curves = _named({name: list(100 * fullness(tank, tank.level)) for name, tank in tanks.items()}, "tank")
    limits = [Limit("min and max", span[0]), Limit("", span[1])]
    if len(set(safe)) == 1:
        limits.append(Limit("safe level", safe[0], VERMILION, is_dashed=True))
    else:
        limits += [
            Limit("" if at else "safe levels", level, curve.colour, is_dashed=True)
            for at, (level, curve) in enumerate(zip(safe, curves, strict=True))
        ]
    return Panel("Tank level", unit, curves, span, is_held=False, limits=limits, height=2.0)


def _chlorine(day: Day) -> Panel:
    curves = [*_named(day.chlorine, "sensor"), Curve("lowest consumer", day.lowest_chlorine, INK, is_dashed=True)]
    top = _rounded_up(max(1.0, *(max(curve.values) for curve in curves)))
    lowest, highest = day.band
    band = f"{lowest:g} to {highest:g} mg/L", lowest, highest
    return Panel("Chlorine", "mg/L", curves, (0.0, top), is_held=False, band=band, height=2.0)


def _named(series: Mapping[str, Sequence[float]], kind: str) -> list[Curve]:
    if len(series) > _MOST_NAMED:
        return [Curve("" if at else f"{len(series)} {kind}s", row) for at, row in enumerate(series.values())]
    return [
        Curve(f"{kind} {printable(name, _NAME_LENGTH)}", row, colour)
        for (name, row), colour in zip(series.items(), PALETTE, strict=False)
    ]


def _rounded_up(value: float) -> float:
    """To a round figure, so that an axis seldom moves during a video. Nothing positive gives 0."""
    if value < 1e-12:
        return 0.0
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 1.5, 2, 3, 4, 5, 6, 8, 10) if step * power >= value * (1 - 1e-9))
