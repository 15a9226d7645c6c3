"""A plan's outcome as EPANET sees it."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.export import export_text
from qahc_env.physics.params_and_state import Extremes
from qahc_env.plans.outcome import Outcome
from qahc_env.verification.differences import KnownDifference, chlorine_differences
from qahc_env.verification.history import EpanetTrace
from qahc_env.verification.replay import replay, replay_plainly

_QUALITY_STEP = 60  # s. At 10, EPANET takes minutes for a day of a thousand pipes
_OF_HYDRAULICS = ("highest_level", "lowest_flow", "highest_flow", "running_flow", "circulating", "supplied", "power")


class Replayed(NamedTuple):
    outcome: Outcome
    faults: list[KnownDifference]  # of EPANET's, that these runs met


def hydraulics_in_epanet(ours: Outcome, compensated: bool) -> Replayed:
    """At the usual demand and at each margin. It has no figures of quality."""
    faults: list[KnownDifference] = []

    def run(factor: float) -> EpanetTrace:
        base = ours.network.demands["base"]
        network = ours.network.changed("demands", base=np.where(base > 0, factor * base, base))
        if not compensated:
            return replay_plainly(_text(network), network, ours.case.scenario.hours)
        trace, met = replay(_text(network), network, ours.case.scenario.hours, quality=False)
        faults.extend(met)
        return trace

    trace = run(1.0)
    outcome = dataclasses.replace(
        ours,
        energy=trace.pump_kwh.sum(axis=1),
        energy_cost=trace.pump_cost.sum(axis=1) + trace.demand_charge,
        levels=np.array(trace.levels),
        unconverged=_with_the_end(ours, trace.unbalanced, np.add),
        extremes=_extremes(ours, trace),
        at_margins={factor: _extremes(ours, run(factor)) for factor in ours.at_margins},
        afterwards=None,
    )
    return Replayed(outcome, faults)


def with_quality_in_epanet(replayed: Replayed, ours: Outcome, as_exported: Extremes) -> Replayed:
    """With chlorine and age, where they are limits. EPANET has no by-products, and no chlorine that makes them.

    Its faults of transport are always compensated, as in `qahc verify`. It cannot start a pipe with water that varies
    along it, so each node's figure is shifted by what that changes on our solver: `as_exported` is our run without.
    """
    limits, network = ours.case.limits, ours.network
    hours = ours.case.scenario.hours
    extremes, faults = replayed.outcome.extremes.copy(), list(replayed.faults)

    step = math.gcd(ours.case.scenario.clock.step, _QUALITY_STEP)

    def shifted(name: str, values: np.ndarray, extreme: Callable[..., np.ndarray]) -> np.ndarray:
        own, exported = (extreme(getattr(each, name), axis=0) for each in (ours.extremes, as_exported))
        return values + np.subtract(own, exported, out=np.zeros_like(own), where=np.isfinite(own))

    if np.isfinite(limits.lowest_chlorine) and network.options.has_chlorine:
        trace, met = replay(_text(network), network, hours, quality_step=step)
        extremes.lowest_chlorine = shifted("lowest_chlorine", trace.lowest_quality, np.min).clip(min=0)
        extremes.highest_chlorine = shifted("highest_chlorine", trace.highest_quality, np.max)
        faults += [*met, *chlorine_differences(network, restated=True)]
    if np.isfinite(limits.age):
        trace, met = replay(_text(network.with_options(has_chlorine=False)), network, hours, quality_step=step)
        extremes.age = shifted("age", trace.highest_quality, np.max)
        faults += met
    return Replayed(dataclasses.replace(replayed.outcome, extremes=extremes), faults)


def _text(network: nw.Network) -> InpText:
    return InpText(f"the plan for {network.name}", export_text(network))


def _extremes(ours: Outcome, trace: EpanetTrace) -> Extremes:
    extremes = ours.extremes.copy()
    for name in _OF_HYDRAULICS:
        setattr(extremes, name, getattr(trace, name))
    extremes.level, extremes.pressure = trace.lowest_level, _with_the_end(ours, trace.lowest_pressure, np.minimum)
    extremes.lowest_chlorine[:] = np.inf
    extremes.highest_chlorine[:] = extremes.age[:] = extremes.thm[:] = -np.inf
    return extremes


def _with_the_end(ours: Outcome, by_moment: np.ndarray, join: np.ufunc) -> np.ndarray:
    """By step. The last moment counts in the last step, unless it is the first of a plan that repeats."""
    by_step = by_moment[:-1].copy()
    if not ours.case.limits.repeats:
        by_step[-1] = join(by_step[-1], by_moment[-1])
    return by_step
