"""A file's timed controls and rules, in an operation that goes on past the file's end. They repeat, as patterns do."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.scenario.prepare import with_notice


def with_repeated_schedule(network: nw.Network, hours: int) -> nw.Network:
    """The network for a run of `hours`. Up to the file's end, it does what the file says."""
    until, period = hours * nw.HOUR, period_of_rules(network)
    network = with_repeated_controls(network, 0, until)
    if period and until > period:
        network = _with_repeated_rules(network, period, math.ceil(until / period))
    return network


def with_repeated_controls(network: nw.Network, since: int, until: int) -> nw.Network:
    """The network with the controls that its schedule needs between these times, and notices of all that repeats."""
    timed, end = _timed_controls(network), _end_of_file(network)
    of_rules = period_of_rules(network)
    if len(timed) and until > end:
        period = _period_of_controls(timed, end)
        network = network.with_more_controls(_repeated_controls(network, period, end, since, until))
        network = with_notice(network, f"The file's timed controls repeat every {period // nw.HOUR} h.")
    if of_rules and until > of_rules:
        network = _with_resets_for_rules(network, range(max(since // of_rules, 1) * of_rules, until, of_rules))
        network = with_notice(network, f"The file's rules on SYSTEM TIME repeat every {of_rules // nw.HOUR} h.")
    return network


def period_of_rules(network: nw.Network) -> int | None:
    """In seconds: the file's length in whole days, if a rule reads SYSTEM TIME."""
    if not (network.premises.variable == nw.TIME).any():
        return None
    return math.ceil(_end_of_file(network) / nw.DAY) * nw.DAY


def period_of_schedule(network: nw.Network) -> int:
    """In seconds: after this, both the timed controls and the rules do the same again."""
    of_controls = _period_of_controls(_timed_controls(network), _end_of_file(network))
    return math.lcm(of_controls, period_of_rules(network) or nw.DAY)


def clauses_of(network: nw.Network, rule: Any) -> list[Any]:
    """A rule is a series of clauses that must all hold, and a clause is premises joined by OR."""
    own = network.premises[rule.first_premise : rule.premise_end]
    return np.split(own, np.flatnonzero(~own.is_or[1:]) + 1)


def _timed_controls(network: nw.Network) -> Any:
    return network.controls[network.controls.kind == nw.AT_TIME]


def _end_of_file(network: nw.Network) -> float:
    rule_times = network.premises.value[network.premises.variable == nw.TIME]
    return max(network.options.duration, *_timed_controls(network).threshold, *rule_times, 1)


def _period_of_controls(timed: Any, end: float) -> int:
    """In seconds: the fewest whole days after which the controls do the same again, for as long as the file runs.

    Any period but a day or a week must be shown twice. Or a week with one odd day would repeat from that day on.
    """
    commands = {(row.threshold, row.link, row.status, row.setting) for row in timed}

    def is_period(seconds: int) -> bool:
        if seconds < end < 2 * seconds and seconds not in (nw.DAY, 7 * nw.DAY):
            return False
        return all(
            (other, *command) in commands
            for time, *command in commands
            for other in (time - seconds, time + seconds)
            if 0 < other < end
        )

    return next(filter(is_period, itertools.count(nw.DAY, nw.DAY)))  # the file's whole length always is


def _repeated_controls(network: nw.Network, period: int, end: float, since: int, until: int) -> Any:
    """The controls from the file's `end` on, or from a whole period before `since`. A later row wins a tie."""
    timed = _timed_controls(network)
    if period < end:
        cycle = timed[(timed.threshold >= end - period) & (timed.threshold < end)]
    else:
        cycle = np.concatenate([_returns_to_the_start(network, timed), timed]).view(np.recarray)
    turns = range(max(int(since - end) // period - 1, 1), math.ceil(until / period) + 1)
    limits.check(network.name, "timed controls, once repeated", len(turns) * len(cycle), limits.REPEATED_COMMANDS)
    repeats: Any = np.tile(cycle, len(turns))
    repeats.threshold += period * np.repeat(turns, len(cycle))
    return repeats[repeats.threshold <= until]


def _returns_to_the_start(network: nw.Network, timed: Any) -> np.ndarray:
    """Controls at time 0 that put each link back as the file starts it, where the timed controls leave it otherwise."""
    last = {row.link: (row.status, row.setting) for row in sorted(timed, key=lambda row: row.threshold)}
    first = {link: (network.links.status[link], network.links.setting[link]) for link in last}
    moved = [link for link in last if last[link] != first[link]]
    return np.array([(nw.AT_TIME, nw.NONE, 0, link, *first[link]) for link in moved], nw.CONTROL)


def _with_resets_for_rules(network: nw.Network, starts: range) -> nw.Network:
    """A link that only rules on the time work begins each period as it began the first."""
    timed, others = set(), set(network.controls.link)
    for rule in network.rules:
        links = set(network.actions.link[rule.first_action : rule.action_end])
        if (network.premises.variable[rule.first_premise : rule.premise_end] == nw.TIME).all():
            timed |= links
        else:
            others |= links
    resets = [
        (nw.AT_TIME, nw.NONE, start, link, network.links.status[link], network.links.setting[link])
        for start in starts
        for link in sorted(timed - others)
    ]
    return network.with_more_controls(resets)


def _with_repeated_rules(network: nw.Network, period: int, count: int) -> nw.Network:
    """A clause on the time becomes one for each period, which holds outside that period or at the shifted times."""
    rules = network.rules.copy()
    premises: list[Any] = []
    for rule in rules:
        clauses = clauses_of(network, rule)
        rule.first_premise = len(premises)
        for clause in clauses:
            if (clause.variable == nw.TIME).any():
                for start in range(0, count * period, period):
                    premises += _within_period(clause, start, start + period)
            else:
                premises += clause.tolist()
        rule.premise_end = len(premises)
        limits.check(network.name, "premises, once repeated", len(premises), limits.REPEATED_COMMANDS)
    return dataclasses.replace(network, rules=rules, premises=nw.rows_table(premises, nw.PREMISE))


def _within_period(clause: Any, start: int, end: int) -> list[Any]:
    """No rule is judged at time 0, so a period has its end and not its start."""
    shifted = clause.copy()
    shifted.value[shifted.variable == nw.TIME] += start
    before = (True, nw.TIME, nw.NONE, nw.AT_MOST, start, 0.0)
    after = (True, nw.TIME, nw.NONE, nw.GREATER, end, 0.0)
    return [*shifted.tolist(), before, after]
