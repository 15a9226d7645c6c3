"""The plot of `qahc plan --plot`."""

import numpy as np
from matplotlib.figure import Figure

from qahc_cli.figures.style import titled
from qahc_env.plans.result import Plan
from qahc_env.rendering.day import TankDay
from qahc_env.rendering.panels import Curve, Panel, hourly_panel, level_panel, speed_panel
from qahc_env.rendering.style import INK
from qahc_env.rendering.timeline import Timeline


def plan_figure(plan: Plan) -> Figure:
    """Price, speeds, tank levels, and the lowest pressure and chlorine of any consumer, by the clock."""
    case, hourly = plan.outcome.case, plan.hourly
    tanks = {
        name: TankDay(level=plan.levels[name].tolist(), lowest=tank.min_level, safe=reserve, highest=tank.max_level)
        for name, tank, reserve in zip(case.network.tank_ids, case.network.tanks, case.limits.reserve, strict=True)
    }
    shown = [
        hourly_panel("Price", "per kWh", hourly.price.tolist()),
        speed_panel(plan.speeds.to_dict("list")),
        level_panel(tanks),
        _lowest("pressure", "m", hourly.lowest_pressure_m.to_numpy()),
        _lowest("chlorine", "mg/L", hourly.lowest_chlorine_mg_l.to_numpy()),
    ]
    shown, missed = [panel for panel in shown if panel.curves], "" if plan.feasible else ", misses a limit"
    figure = titled(
        f"From {plan.times[0]}: cost {plan.energy_cost:,.2f}{missed}. {case.name}",
        9,
        1 + sum(panel.height for panel in shown),
    )
    timeline = Timeline(figure, shown, "Time")
    timeline.show(shown, case.clock.hours)
    timeline.label_times(lambda hour: "\n".join(reversed(case.clock.label(hour).rsplit(" ", 1))))
    return figure


def _lowest(name: str, unit: str, values: np.ndarray) -> Panel:
    """The axis starts at 0, so that a node that is cut off does not hide the rest."""
    top = 1.1 * np.nanmax(values, initial=0) or 1.0
    return Panel(f"Lowest\n{name}", unit, [Curve("", values.clip(min=0).tolist(), INK)], (0.0, top))
