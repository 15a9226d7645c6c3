"""The plot of `qahc plan --plot`."""

import numpy as np
from matplotlib.figure import Figure

from qahc_cli.figures.style import titled
from qahc_env.plans.result import Plan
from qahc_env.rendering.day import day_of
from qahc_env.rendering.panels import Curve, Panel, held_panel, level_panel, speed_panel, valve_panel
from qahc_env.rendering.style import INK
from qahc_env.rendering.timeline import Timeline


def plan_figure(plan: Plan) -> Figure:
    """Price, speeds, tank levels, and the lowest pressure and chlorine of any consumer, by the clock."""
    clock, hourly = plan.scenario.clock, plan.hourly
    day = day_of(plan.outcome.recording, 0)
    for tank, reserve in zip(day.tanks.values(), plan.outcome.case.limits.reserve, strict=True):
        tank.safe = reserve
    shown = [
        held_panel("Price", "per kWh", hourly.price.tolist()),
        speed_panel(plan.speeds.to_dict("list")),
        valve_panel(day.valve),
        level_panel(day.tanks),
        _lowest("pressure", "m", hourly.lowest_pressure_m.to_numpy()),
        _lowest("chlorine", "mg/L", hourly.lowest_chlorine_mg_l.to_numpy()),
    ]
    shown, missed = [panel for panel in shown if panel.curves], "" if plan.feasible else ", misses a limit"
    figure = titled(
        f"From {plan.times[0]}: cost {plan.energy_cost:,.2f}{missed}. {plan.scenario.name}",
        9,
        1 + sum(panel.height for panel in shown),
    )
    timeline = Timeline(figure, shown, "Time")
    timeline.show(shown, clock.hours, clock.step)
    timeline.label_times(lambda hour: "\n".join(reversed(clock.label(hour * clock.steps_per_hour).rsplit(" ", 1))))
    return figure


def _lowest(name: str, unit: str, values: np.ndarray) -> Panel:
    """The axis starts at 0, so that a node that is cut off does not hide the rest."""
    top = 1.1 * np.nanmax(values, initial=0) or 1.0
    return Panel(f"Lowest\n{name}", unit, [Curve("", values.clip(min=0).tolist(), INK)], (0.0, top))
