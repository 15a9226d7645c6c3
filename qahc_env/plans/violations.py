"""Which limits an outcome misses: where, when and by how much."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qahc_env.network import HOUR
from qahc_env.network.clock import in_hours
from qahc_env.network.switching import OUT_OF_SERVICE, SHORT_REST, SHORT_RUN, TOO_MANY_STARTS
from qahc_env.physics.hydraulics.conditions import CUT_OFF_PRESSURE
from qahc_env.plans.outcome import Outcome

ROUNDING = 1e-9
_WORDS = {
    "pressure.minimum": "The pressure at node {id} falls to {value} in the {step} from {when}, {by} below {bound}",
    "tanks.safe_level": "Tank {id} falls to {value} in the {step} from {when}, {by} below {bound}",
    "tanks.final_level": "Tank {id} ends at {value} at {when}, {by} below {bound}",
    "tanks.may_fill": "Tank {id} is full in {value}, first in the {step} from {when}",
    "chlorine.band": "Chlorine at node {id} is {value} in the {step} from {when}, {by} beyond {bound}",
    "age.limit": "The water at node {id} is {value} old in the {step} from {when}, {by} above {bound}",
    "byproducts.limit": "THM at node {id} reaches {value} in the {step} from {when}, {by} above {bound}",
    "pumps.max_starts": "Pump {id} has made {value} in the 24 h up to {when}, and its limit is {bound}",
    "pumps.min_run": "Pump {id} stops at {when} after {value}, {by} short of {bound}",
    "pumps.min_rest": "Pump {id} starts at {when} after resting {value}, {by} short of {bound}",
    "pumps.out_of_service": "Pump {id} runs for {value} while it is out of service, from {when}",
    "convergence": "The hydraulics do not converge in {value}, first in the {step} from {when}",
}


@dataclass(frozen=True)
class Violation:
    """The worst miss of one limit at one element."""

    limit: str  # its scenario key
    id: str
    when: str
    value: float
    bound: float
    by: float
    unit: str
    step_name: str = "hour"

    def __str__(self) -> str:
        if self.limit == "pressure.minimum" and is_cut_off(self.value):
            return f"Node {self.id} is cut off in the {self.step_name} from {self.when} ({self.limit})."
        figures = {name: f"{getattr(self, name):.4g} {self.unit}" for name in ("value", "bound", "by")}
        figures = {name: "1 start" if text == "1 starts" else text for name, text in figures.items()}
        words = _WORDS[self.limit].format(id=self.id, when=self.when, step=self.step_name, **figures)
        return f"{words} ({self.limit})."


def is_cut_off(pressure: float) -> bool:
    """A fixed demand that no water can reach shows an absurd pressure, here and in EPANET."""
    return pressure < -0.9 * CUT_OFF_PRESSURE


def violations_of(outcome: Outcome, tolerance: float = ROUNDING) -> list[Violation]:
    """The misses of each limit, worst element first. One within `tolerance`, in the limit's unit, does not count."""
    limits, clock = outcome.case.limits, outcome.case.scenario.clock
    nodes, tanks = outcome.network.node_ids, outcome.network.tank_ids
    found = list(_switching_violations(outcome))

    def check(
        key: str, ids: Sequence[str], values: np.ndarray, bound: object, sign: int, unit: str, first: int = 0
    ) -> None:
        bounds, steps = np.broadcast_to(bound, len(ids)), (sign * values).argmax(axis=0)  # type: ignore[call-overload]
        worst = values[steps, np.arange(len(ids))]
        is_limited = np.isfinite(bounds) & np.isfinite(worst)
        by = sign * (np.where(is_limited, worst, 0) - np.where(is_limited, bounds, 0))
        for at in np.argsort(-by, kind="stable")[: np.sum(by > tolerance)]:
            when = clock.label(first + steps[at])
            found.append(Violation(key, ids[at], when, float(worst[at]), float(bounds[at]), float(by[at]), unit))

    def check_never(key: str, name: str, by_step: np.ndarray) -> None:
        if len(steps := np.flatnonzero(by_step)):
            hours = in_hours(len(steps), clock.step)
            found.append(Violation(key, name, clock.label(steps[0]), hours, 0, hours, "h"))

    check("tanks.safe_level", tanks, outcome.level, limits.reserve, -1, "m")
    check("tanks.final_level", tanks, outcome.levels[-1:], limits.final_level, -1, "m", clock.steps)
    if outcome.case.scenario.settings.tanks.may_fill is False:
        for tank, was_full in zip(tanks, outcome.was_full.T, strict=True):
            check_never("tanks.may_fill", tank, was_full)
    check("pressure.minimum", nodes, outcome.pressure, limits.pressure, -1, "m")
    check("chlorine.band", nodes, outcome.lowest_chlorine, limits.lowest_chlorine, -1, "mg/L")
    check("chlorine.band", nodes, outcome.highest_chlorine, limits.highest_chlorine, 1, "mg/L")
    check("age.limit", nodes, outcome.age, limits.age, 1, "h")
    check("byproducts.limit", nodes, outcome.thm, limits.thm, 1, "ug/L")
    check_never("convergence", "", outcome.unconverged)
    return [dataclasses.replace(violation, step_name=clock.step_name) for violation in found]


def _switching_violations(outcome: Outcome) -> Iterator[Violation]:
    scenario, switching = outcome.case.scenario, outcome.switching
    breaches, per_hour = switching.breaches(outcome.speeds > 0), HOUR / switching.step
    for pump, name in enumerate(scenario.pump_ids):
        worst, most = breaches[..., pump].argmax(axis=1), breaches[..., pump].max(axis=1).astype(float)
        when = [scenario.clock.label(at * switching.step / scenario.clock.step) for at in worst]
        if by := most[TOO_MANY_STARTS]:
            bound = float(switching.max_starts[pump])
            yield Violation("pumps.max_starts", name, when[TOO_MANY_STARTS], bound + by, bound, by, "starts")
        for kind, key, hours in (
            (SHORT_RUN, "min_run", switching.min_run),
            (SHORT_REST, "min_rest", switching.min_rest),
        ):
            if by := most[kind] / per_hour:
                yield Violation(f"pumps.{key}", name, when[kind], hours[pump] - by, float(hours[pump]), by, "h")
        if run := breaches[OUT_OF_SERVICE, :, pump].sum() / per_hour:
            yield Violation("pumps.out_of_service", name, when[OUT_OF_SERVICE], run, 0.0, run, "h")
