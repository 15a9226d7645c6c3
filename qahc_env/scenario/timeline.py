"""The user's network on a plan's own time line: run as written from its time 0, it goes through the plan's hours."""

import dataclasses
import math

import numpy as np

from qahc_env import network as nw
from qahc_env.network import MINUTE
from qahc_env.network.clock import Clock
from qahc_env.physics.run import NetworkRun
from qahc_env.scenario.file_time import FileTime
from qahc_env.scenario.laid_patterns import with_laid_patterns
from qahc_env.scenario.laid_schedule import with_laid_schedule
from qahc_env.scenario.planned_series import PlannedSeries
from qahc_env.scenario.scenario import OwnOperation, Scenario

_STEP_TO_THE_START = 60  # s, whatever the plan's: copies of a plan at other hydraulic steps must start alike
_SHORTEST_SETTLING_STEP = 900  # s


def laid_for_plan(own: OwnOperation, clock: Clock, series: PlannedSeries) -> nw.Network:
    """It is right for the plan's hours and a day more."""
    line = FileTime.of_plan(clock, own.network)
    network = with_laid_schedule(own.network.with_options(control_step=clock.step), line)
    network = with_laid_patterns(network, line, series.demand, series.prices).with_options(
        duration=clock.hours * nw.HOUR
    )
    if clock.file_days or not line.first:  # a plan that continues another is given the links as that one left them
        return network
    status, setting = _links_after(own, line.first)
    return network.changed("links", status=status, setting=setting)


def before_the_start(scenario: Scenario, days: int) -> tuple[nw.Network, int]:
    """The file's own operation up to a plan's start, and the seconds that it takes: whole `options.control_step`s.

    It starts from the file's initial state at the file's time of day, `days` days before the day of the plan's start.
    Where that is no whole number of quarter hours before the plan, the odd minutes at its own start are left out, as
    they would shorten every step.
    """
    own = scenario.own_operation
    if own is None:
        raise ValueError(f"{scenario.name} is not a plan")
    arrival = FileTime.of_plan(scenario.clock, own.network).first
    seconds = days * nw.DAY + arrival % nw.DAY
    seconds -= seconds % _SHORTEST_SETTLING_STEP
    return _laid_as_usual(own, FileTime(arrival - seconds, seconds)), seconds


def _laid_as_usual(own: OwnOperation, line: FileTime) -> nw.Network:
    """Its steps arrive at the end of the line."""
    options, demand = own.network.options, None
    control_step = math.gcd(nw.HOUR, line.seconds)
    report_step = math.gcd(options.report_step, control_step)
    network = own.network.with_options(control_step=control_step, report_step=report_step)
    if own.usual_demand is not None:
        times = line.at(np.arange(0, line.seconds + 1, MINUTE))
        demand = own.usual_demand[(options.clock_start + times) // nw.HOUR % 24]
    return with_laid_patterns(with_laid_schedule(network, line), line, demand).with_options(duration=line.seconds)


def _links_after(own: OwnOperation, seconds: int) -> tuple[np.ndarray, np.ndarray]:
    """Each link's status and setting, once the file has run for so long under its own controls and rules."""
    network = own.network
    if not len(network.switched_links) and (network.pumps.speed_pattern == nw.NONE).all():
        return network.links.status, network.links.setting
    network = network.with_options(hydraulic_step=_STEP_TO_THE_START, report_step=nw.HOUR)
    run = NetworkRun(_laid_as_usual(dataclasses.replace(own, network=network), FileTime(0, seconds)))
    states = run.steps(math.ceil(seconds / nw.HOUR))
    end = next(state.hydraulics for state in states if state.hydraulics.time >= seconds)
    return np.where(end.status == nw.THROTTLING, nw.ACTIVE, end.status), end.setting.copy()
