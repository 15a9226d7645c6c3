"""A file's patterns laid on the time line of a run, and a plan's prices and demand as patterns beside them.

All patterns of a network share one step, and each of its periods ends a hydraulic step. So that step is only as short
as it has to be.
"""

import dataclasses
import math

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.network import MINUTE
from qahc_env.scenario.file_time import FileTime
from qahc_env.scenario.prepare import with_notice

_DIGITS = 10  # of a series. Past them, means differ by their rounding


def with_laid_patterns(
    network: nw.Network, line: FileTime, demand: np.ndarray | None = None, prices: np.ndarray | None = None
) -> nw.Network:
    """`demand` is a factor on all that is drawn, and `prices` is for every pump. Both are by minute of the run."""
    series = {name: rounded(values) for name, values in (("demand", demand), ("prices", prices)) if values is not None}
    varying = _varying_patterns(network)
    step, phase = network.options.pattern_step, network.options.pattern_start + line.first
    jumps = [change for change in line.changes if change.at and varying]
    step = math.gcd(step, *(change.jump for change in jumps), *(change.at + phase for change in jumps))
    exact_steps = {name: _exact_step(values, step, phase) for name, values in series.items()}
    step = _affordable_step(network.options, step, math.gcd(step, *exact_steps.values()), phase)

    starts = np.arange(-(phase % step), line.seconds + 1, step)
    patterns = [own[:1] for own in network.patterns]
    periods = {at: _periods_to_lay(network, at, step, len(starts), bool(jumps)) for at in varying}
    limits.check(network.name, "pattern values in a plan", sum(periods.values()), limits.RECORDED_VALUES)
    times = line.at(np.maximum(starts, 0))
    for at, count in periods.items():
        patterns[at] = network.pattern_at(at, times[:count])

    for name, values in series.items():
        if name == "demand":
            is_drawn = network.demands["base"] > 0
            network = network.changed("demands", pattern=np.where(is_drawn, len(patterns), network.demands.pattern))
        else:
            network = network.changed("pumps", price=1.0, price_pattern=len(patterns))
        patterns.append(means_between(values, np.append(starts.clip(min=0), starts[-1] + step)))
        if exact_steps[name] % step:
            notice = f"{name}: The simulation takes the mean of each {step} s. A shorter hydraulic_step follows closer."
            network = with_notice(network, notice)
    network = network.with_options(pattern_step=step, pattern_start=phase % step)
    return dataclasses.replace(network, patterns=tuple(patterns))


def means_between(by_minute: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The mean from each of these seconds to the next. The last minute's value goes on."""
    values = np.pad(by_minute, (0, max(edges[-1] // MINUTE + 1 - len(by_minute), 0)), "edge")
    minutes, past = np.divmod(edges, MINUTE)
    whole_minutes = np.where(np.diff(minutes) > 0, np.add.reduceat(values, minutes)[:-1], 0.0)
    return rounded((whole_minutes * MINUTE + np.diff(values[minutes] * past)) / np.diff(edges))


def rounded(values: np.ndarray) -> np.ndarray:
    return values.round(_DIGITS - math.ceil(math.log10(np.abs(values).max() or 1.0)))


def _varying_patterns(network: nw.Network) -> list[int]:
    """Those that something follows, and that are not constant."""
    pumps = network.pumps
    columns = network.demands.pattern, network.nodes.head_pattern, network.sources.pattern
    used = np.unique(np.concatenate([*columns, pumps.speed_pattern, pumps.price_pattern]))
    return [at for at in used.tolist() if at != nw.NONE and np.ptp(network.patterns[at]) > 0]


def _periods_to_lay(network: nw.Network, pattern: int, step: int, in_the_run: int, has_jumps: bool) -> int:
    """Where no clock changes, one turn of a pattern is enough."""
    in_a_turn = len(network.patterns[pattern]) * network.options.pattern_step // step
    return in_the_run if has_jumps else min(in_the_run, in_a_turn)


def _exact_step(by_minute: np.ndarray, step: int, phase: int) -> int:
    """The longest part of `step` within which the series never changes."""
    changes = MINUTE * (np.flatnonzero(np.diff(by_minute)) + 1)
    return int(np.gcd.reduce(changes + phase, initial=step))


def _affordable_step(options: nw.Options, own: int, exact: int, phase: int) -> int:
    """A part of the patterns' `own` step that shortens no hydraulic step: the `exact` one, or the best for means."""
    decision = options.control_step
    shortest = min(options.hydraulic_step, options.report_step, own)

    def is_affordable(step: int) -> bool:
        are_halved_by_decisions = own == decision and 2 * step == own and phase % own == step
        return step >= shortest or are_halved_by_decisions

    def straddles_decisions(step: int) -> bool:
        return bool(decision % step or phase % step)

    if is_affordable(exact):
        return exact
    steps = [own // parts for parts in range(1, own // shortest + 2) if own % parts == 0]
    return min(filter(is_affordable, steps), key=lambda step: (straddles_decisions(step), step))
