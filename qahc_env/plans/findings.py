"""How near an outcome comes to each of its limits: where, when and by how much."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qahc_env.network import ACTIVE, HOUR, NONE
from qahc_env.network.clock import in_hours
from qahc_env.network.switching import OUT_OF_SERVICE, SHORT_REST, SHORT_RUN, TOO_MANY_STARTS
from qahc_env.physics.hydraulics.conditions import CUT_OFF_PRESSURE
from qahc_env.physics.params_and_state import Extremes
from qahc_env.plans.limits import dry_levels, full_levels
from qahc_env.plans.outcome import Outcome

FLOW_ROUNDING = 2e-5  # m3/s: what a solver lets through a shut link, or misses a balance by
MARGIN = "plan.demand_margin"
_LOWEST, _HIGHEST = -1, 1
_ROUNDING = 1e-6  # of a speed or a setting
_OF_QUALITY = ("lowest_chlorine", "highest_chlorine", "age", "thm")


class Kind(NamedTuple):
    key: str  # of the scenario
    title: str
    unit: str
    sign: int
    words: str  # for a miss


_AT = "in the {step} from {when}"
_BELOW, _ABOVE = f"{_AT}, {{by}} below {{bound}}", f"{_AT}, {{by}} above {{bound}}"
_FLOW = "Link {id} carries {value} "
# Those that `Limits` holds are named as its fields. One without a title has no room to spare that could be shown.
KINDS = {
    "reserve": Kind("tanks.safe_level", "Level of tank", "m", _LOWEST, "Tank {id} falls to {value} " + _BELOW),
    "dry": Kind(MARGIN, "Level of tank", "m", _LOWEST, "Tank {id} runs dry " + _AT),
    "final_level": Kind("tanks.final_level", "Final level of tank", "m", _LOWEST,
                        "Tank {id} ends at {value} at {when}, {by} below {bound}"),
    "may_fill": Kind("tanks.may_fill", "", "h", _HIGHEST, "Tank {id} is full in {value}, first " + _AT),
    "pressure": Kind("pressure.minimum", "Pressure at node", "m", _LOWEST,
                     "The pressure at node {id} falls to {value} " + _BELOW),
    "lowest_chlorine": Kind("chlorine.band", "Lowest chlorine at node", "mg/L", _LOWEST,
                            "Chlorine at node {id} is {value} " + _BELOW),
    "highest_chlorine": Kind("chlorine.band", "Highest chlorine at node", "mg/L", _HIGHEST,
                             "Chlorine at node {id} is {value} " + _ABOVE),
    "age": Kind("age.limit", "Age at node", "h", _HIGHEST, "The water at node {id} is {value} old " + _ABOVE),
    "thm": Kind("byproducts.limit", "THM at node", "ug/L", _HIGHEST, "THM at node {id} reaches {value} " + _ABOVE),
    "lowest_flow": Kind("flow.minimum", "Lowest flow in link", "m3/s", _LOWEST, _FLOW + _BELOW),
    "highest_flow": Kind("flow.maximum", "Highest flow in link", "m3/s", _HIGHEST, _FLOW + _ABOVE),
    "running_flow": Kind("pumps.min_flow", "Flow of pump", "m3/s", _LOWEST,
                         "Pump {id} runs, but delivers only {value} " + _BELOW),
    "circulating": Kind("pumps.min_flow", "", "min", _HIGHEST,
                        "Pump {id} runs without lifting the water for {value} " + _AT),
    "power": Kind("pumps.max_power", "Power of all pumps", "kW", _HIGHEST, "The pumps draw {value} " + _ABOVE),
    "daily_volume": Kind("sources.max_volume", "Volume from source", "m3", _HIGHEST,
                         "Source {id} supplies {value} in the day from {when}, {by} above {bound}"),
    "max_starts": Kind("pumps.max_starts", "", "starts", _HIGHEST,
                       "Pump {id} has made {value} in the 24 h up to {when}, and its limit is {bound}"),
    "min_run": Kind("pumps.min_run", "", "h", _LOWEST,
                    "Pump {id} stops at {when} after {value}, {by} short of {bound}"),
    "min_rest": Kind("pumps.min_rest", "", "h", _LOWEST,
                     "Pump {id} starts at {when} after resting {value}, {by} short of {bound}"),
    "out_of_service": Kind("pumps.out_of_service", "", "h", _HIGHEST,
                           "Pump {id} runs for {value} while it is out of service, from {when}"),
    "needs": Kind("pumps.needs", "", "h", _HIGHEST,
                  "Pump {id} runs for {value} without the one that it needs, from {when}"),
    "too_slow": Kind("pumps.min_speed", "", "h", _HIGHEST, "Pump {id} runs too slowly for {value}, from {when}"),
    "too_fast": Kind("pumps.max_speed", "", "h", _HIGHEST, "Pump {id} runs too fast for {value}, from {when}"),
    "setting": Kind("valves.setting", "", "", _HIGHEST, "The file sets valve {id} outside its range"),
    "convergence": Kind("convergence", "", "h", _HIGHEST, "The hydraulics do not converge in {value}, first " + _AT),
    "epanet": Kind("epanet", "", "", _HIGHEST, "EPANET could not run the plan, so nothing confirms it: {id}"),
}  # fmt: skip


@dataclass(frozen=True)
class Finding:
    """The worst moment of one limit at one element."""

    kind: str
    id: str
    when: str
    value: float
    bound: float
    step_name: str = "hour"
    demand_factor: float = 1.0
    is_afterwards: bool = False

    @property
    def limit(self) -> str:
        return KINDS[self.kind].key if self.demand_factor == 1 else MARGIN

    @property
    def unit(self) -> str:
        return KINDS[self.kind].unit

    @property
    def by(self) -> float:
        """How far the limit is missed. It is negative where there is room."""
        return KINDS[self.kind].sign * (self.value - self.bound)

    @property
    def is_of_quality(self) -> bool:
        return self.kind in _OF_QUALITY

    @property
    def condition(self) -> str:
        if change := self.demand_factor - 1:
            return f"with {abs(100 * change):.4g} % {'more' if change > 0 else 'less'} demand"
        return "after the plan" if self.is_afterwards else ""

    def __str__(self) -> str:
        is_cut = self.kind == "pressure" and is_cut_off(self.value)
        figures = {name: f"{_figure(getattr(self, name))} {self.unit}" for name in ("value", "bound", "by")}
        figures = {name: "1 start" if text == "1 starts" else text for name, text in figures.items()}
        words = "Node {id} is cut off " + _AT if is_cut else KINDS[self.kind].words
        words = words.format(id=self.id, when=self.when, step=self.step_name, **figures)
        if self.condition:
            words = f"{self.condition.capitalize()}: {words}"
        return f"{words} ({self.limit})."


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 7):z.4g}"


def is_cut_off(pressure: float) -> bool:
    """A fixed demand that no water can reach shows an absurd pressure, here and in EPANET."""
    return pressure < -0.9 * CUT_OFF_PRESSURE


def misses_among(findings: list[Finding], tolerance: float) -> list[Finding]:
    """One within `tolerance`, in the limit's unit, does not count."""
    return [each for each in findings if each.by > (FLOW_ROUNDING if each.unit == "m3/s" else tolerance)]


def findings_of(outcome: Outcome) -> list[Finding]:
    """For each kind of limit, its elements with the worst first. A limit on switching is there only if it is missed."""
    limits, extremes = outcome.case.limits, outcome.extremes
    network = outcome.network
    clock, tanks = outcome.case.scenario.clock, network.tank_ids
    found = [*_of_switching(outcome), *_of_settings(outcome)]

    def check(kind: str, ids: Sequence[str], values: np.ndarray, bound: Any, first: int = 0, **condition: Any) -> None:
        sign, bounds = KINDS[kind].sign, np.broadcast_to(bound, len(ids))
        steps = (sign * values).argmax(axis=0)
        worst = values[steps, np.arange(len(ids))]
        limited = np.flatnonzero(np.isfinite(bounds) & (sign * worst != -np.inf))
        labels = {step: clock.label(first + step) for step in set(steps[limited].tolist())}
        for at in limited[np.argsort(sign * (bounds[limited] - worst[limited]), kind="stable")]:
            figures = float(worst[at]), float(bounds[at])
            found.append(Finding(kind, ids[at], labels[steps[at]], *figures, clock.step_name, **condition))

    def check_never(kind: str, name: str, by_step: np.ndarray) -> None:
        if len(steps := np.flatnonzero(by_step)):
            found.append(
                Finding(kind, name, clock.label(steps[0]), in_hours(len(steps), clock.step), 0, clock.step_name)
            )

    def check_quality(of: Extremes, first: int, is_afterwards: bool) -> None:
        for kind in _OF_QUALITY:
            check(kind, network.node_ids, getattr(of, kind), getattr(limits, kind), first, is_afterwards=is_afterwards)

    check("reserve", tanks, extremes.level, limits.reserve)
    check("final_level", tanks, outcome.levels[-1:], limits.final_level, clock.steps)
    if outcome.case.scenario.settings.tanks.may_fill is False:
        for tank, was_full in zip(tanks, (extremes.highest_level >= full_levels(network)).T, strict=True):
            check_never("may_fill", tank, was_full)
    check("pressure", network.node_ids, extremes.pressure, limits.pressure)
    check_quality(extremes, 0, is_afterwards=False)
    for kind in ("lowest_flow", "highest_flow"):
        check(kind, network.link_ids, getattr(extremes, kind), getattr(limits, kind))
    for kind in ("running_flow", "circulating"):
        check(kind, network.pump_ids, getattr(extremes, kind), getattr(limits, kind))
    check("power", [""], np.c_[extremes.power], limits.power)
    sources = outcome.case.scenario.node_ids(limits.sources)
    for day, first in zip(*np.unique(limits.day, return_index=True), strict=True):
        volumes = extremes.supplied[limits.day == day][:, limits.sources].sum(axis=0, keepdims=True)
        check("daily_volume", sources, volumes, limits.daily_volume * limits.day_share[first], int(first))
    check_never("convergence", "", outcome.unconverged)
    for factor, at_margin in outcome.at_margins.items():
        check("dry", tanks, at_margin.level, dry_levels(network), demand_factor=factor)
        check("pressure", network.node_ids, at_margin.pressure, limits.pressure, demand_factor=factor)
    if outcome.afterwards is not None:
        check_quality(outcome.afterwards, clock.steps, is_afterwards=True)
    return found


def _of_switching(outcome: Outcome) -> Iterator[Finding]:
    scenario, switching = outcome.case.scenario, outcome.switching
    on = outcome.speeds > 0
    breaches, per_hour = switching.breaches(on), HOUR / switching.step

    def when(at: Any) -> str:
        return scenario.clock.label(at * switching.step / scenario.clock.step)

    for pump, name in enumerate(scenario.pump_ids):
        worst, most = breaches[..., pump].argmax(axis=1), breaches[..., pump].max(axis=1).astype(float)
        if by := most[TOO_MANY_STARTS]:
            bound = float(switching.max_starts[pump])
            yield Finding("max_starts", name, when(worst[TOO_MANY_STARTS]), bound + by, bound)
        for breach, kind in ((SHORT_RUN, "min_run"), (SHORT_REST, "min_rest")):
            if by := most[breach] / per_hour:
                hours = float(getattr(switching, kind)[pump])
                yield Finding(kind, name, when(worst[breach]), hours - by, hours)
        if run := breaches[OUT_OF_SERVICE, :, pump].sum() / per_hour:
            yield Finding("out_of_service", name, when(worst[OUT_OF_SERVICE]), run, 0.0)
        speeds, needed = outcome.speeds[:, pump], outcome.case.limits.needs[scenario.pumps[pump]]
        is_barred = {
            "too_slow": speeds < scenario.min_speed[pump] - _ROUNDING,
            "too_fast": speeds > scenario.max_speed[pump] + _ROUNDING,
        }
        if needed != NONE:
            is_barred["needs"] = ~on[:, scenario.pumps.tolist().index(needed)]
        for kind, by_moment in is_barred.items():
            if (is_missed := by_moment & on[:, pump]).any():
                yield Finding(kind, name, when(is_missed.argmax()), is_missed.sum() / per_hour, 0.0)


def _of_settings(outcome: Outcome) -> Iterator[Finding]:
    """A valve with a range that is left to the file: all that the file may tell it must lie in that range."""
    commands, network = outcome.recording.commands, outcome.network
    for at in np.flatnonzero((commands.kinds == "valve") & ~commands.is_switched & ~outcome.recording.is_commanded):
        valve = commands.commands[at]
        orders = [row for table in (network.controls, network.actions) for row in table[table.link == valve.link]]
        for order in (network.links[valve.link], *orders):
            if order.status < ACTIVE or not valve.lowest - _ROUNDING <= order.setting <= valve.highest + _ROUNDING:
                yield Finding("setting", valve.id, outcome.case.scenario.clock.label(0), 1.0, 0.0)
                break
