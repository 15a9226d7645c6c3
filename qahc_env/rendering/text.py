"""The `ansi` mode. It is plain ASCII apart from users' ids, so it reads the same in a terminal, a log or a pipe."""

import functools
from collections.abc import Sequence

import numpy as np

from qahc_env.rendering.moment import Moment
from qahc_env.rendering.panels import fullness
from qahc_env.rendering.style import printable

_RAMP = "_.:-=+*#"
_HOURS = 24
_MOST_LISTED = 8  # of each kind of element


def text_of(moment: Moment) -> str:
    """A row for each series: its reading now, and its last day as one character per hour."""
    day, scenario = moment.day, moment.scenario
    row_of = functools.partial(_row, scenario.clock.steps_per_hour)
    prices = _shares(day.price, min(0.0, *moment.prices), max(moment.prices))
    pumps = [
        row_of("pump", name, f"{speed:.2f}" if speed else "off", day.speed[name])
        for name, speed in zip(scenario.pump_ids, moment.speeds[scenario.pumps], strict=True)
    ]
    tanks = []
    for name, tank in day.tanks.items():
        shares = fullness(tank, tank.level)
        tanks.append(row_of("tank", name, f"{tank.level[-1]:.2f} m {shares[-1]:4.0%}", shares[1:]))
    top = max(max(row) for row in [[1.0], *day.chlorine.values()])
    readings = day.chlorine.items()
    sensors = [row_of("sensor", name, f"{row[-1]:.2f} mg/L", _shares(row[1:], 0, top)) for name, row in readings]
    lines = [moment.title, moment.totals]
    if day.price:
        lines.append(row_of("price", "", f"{day.price[-1]:.3f} per kWh", prices))
        lines.append(row_of("compliance", "", f"{day.compliance[-1]:.1%}", day.compliance))
    valves = [row_of("valve", name, f"{row[-1]:.0%}" if row else "", row) for name, row in day.valve.items()]
    for rows in (pumps, valves, tanks, sensors):
        lines += _first_few(rows)
    return "\n".join([*lines, *(_violations(moment) or ["No violations"])]) + "\n"


def _violations(moment: Moment) -> list[str]:
    lowest, highest = moment.scenario.band
    nodes = {
        f"Chlorine outside {lowest:g} to {highest:g} mg/L": moment.off_band,
        "Too little pressure": moment.short,
        "Below the safe level": moment.scenario.network.tanks.node[moment.is_low],
    }
    return [
        f"! {what}: {', '.join(_first_few([printable(name) for name in moment.scenario.node_ids(where)]))}"
        for what, where in nodes.items()
        if len(where)
    ]


def _first_few(items: list[str]) -> list[str]:
    if len(items) <= _MOST_LISTED:
        return items
    return [*items[:_MOST_LISTED], f"and {len(items) - _MOST_LISTED:,} more"]


def _shares(values: Sequence[float], low: float, high: float) -> np.ndarray:
    return (np.asarray(values) - low) / (high - low or 1.0)


def _row(per_hour: int, kind: str, name: str, reading: str, shares: Sequence[float] | np.ndarray) -> str:
    hourly = shares[: -1 - _HOURS * per_hour : -per_hour]  # from now backwards
    heights = np.rint(np.clip(hourly, 0, 1) * (len(_RAMP) - 1)).astype(int)
    return f"{f'{kind} {printable(name, 20)}':28}{reading:>16}  |{''.join(_RAMP[at] for at in heights[::-1]):{_HOURS}}|"
