"""A file's controls and rules on the time, laid on the time line of a run that starts later or sees clocks change."""

import dataclasses
import itertools
import operator
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.scenario.file_time import FileTime
from qahc_env.scenario.repeated_schedule import clauses_of, period_of_rules, period_of_schedule, with_repeated_controls

_COMPARISONS = {nw.AT_MOST: operator.le, nw.AT_LEAST: operator.ge, nw.LESS: operator.lt, nw.GREATER: operator.gt}


def with_laid_schedule(network: nw.Network, line: FileTime) -> nw.Network:
    """No time in it is negative. Links start as the timed controls that have passed leave them."""
    if line.first < 0:
        line = dataclasses.replace(line, first=line.first % period_of_schedule(network))
    rules, premises = _LaidRules(network, line).tables()
    network = _with_laid_controls(with_repeated_controls(network, *line.span), line)
    network = network.with_options(clock_start=(network.options.clock_start + line.first) % nw.DAY)
    return dataclasses.replace(network, rules=rules, premises=premises)


def _with_laid_controls(network: nw.Network, line: FileTime) -> nw.Network:
    controls = _daily_as_timed(network, line) if line.changes else network.controls
    timed, others = (np.flatnonzero(mask) for mask in (controls.kind == nw.AT_TIME, controls.kind != nw.AT_TIME))
    times = controls.threshold[timed]

    status, setting = network.links.status.copy(), network.links.setting.copy()
    for control in controls[timed[np.argsort(times, kind="stable")]]:
        if control.threshold < line.first:
            status[control.link], setting[control.link] = control.status, control.setting

    # Of controls that fall due together a later row wins. So rows keep their order, after those that were skipped.
    (skipped, jumps), (passed, moments) = line.skips(times), line.passes(times)
    late, due = controls[timed[skipped]], controls[timed[passed]]
    late.threshold, due.threshold = jumps, moments
    in_order = np.concatenate([due, controls[others]])[np.argsort([*timed[passed], *others], kind="stable")]
    network = dataclasses.replace(network, controls=late).with_more_controls(in_order)
    return network.changed("links", status=status, setting=setting)


def _daily_as_timed(network: nw.Network, line: FileTime) -> Any:
    """The controls, with one at a time of the file for each day of one on the clock: EPANET's clock cannot jump."""
    rows = []
    for kind, node, threshold, *command in network.controls.tolist():
        if kind == nw.AT_CLOCK_TIME:
            times = _every(nw.DAY, threshold - network.options.clock_start, line)
            rows += [(nw.AT_TIME, node, time, *command) for time in times]
        else:
            rows.append((kind, node, threshold, *command))
    limits.check(network.name, "timed controls, once repeated", len(rows), limits.REPEATED_COMMANDS)
    return nw.rows_table(rows, nw.CONTROL)


def _every(period: int, time: float, line: FileTime) -> np.ndarray:
    """The times of the file within the run that are whole periods from this one."""
    since, until = line.span
    return np.arange(since + (int(time) - since) % period, until + 1, period)


class _LaidRules:
    """Rewrites each clause that reads the file's time as clauses on the run's own TIME."""

    def __init__(self, network: nw.Network, line: FileTime) -> None:
        self._network, self._line = network, line
        self._periods = {nw.TIME: period_of_rules(network) or nw.DAY}  # of the variables to rewrite
        if line.changes:
            self._periods[nw.CLOCK_TIME] = nw.DAY
        self._events_at_jumps = self._spread_out_at_jumps()

    def tables(self) -> tuple[Any, Any]:
        """The rules and their premises."""
        network, rules = self._network, self._network.rules.copy()
        premises: list[tuple[Any, ...]] = []
        for rule in rules:
            clauses = [laid for clause in clauses_of(network, rule) for laid in self._laid(clause)]
            rule.first_premise = len(premises)
            for clause in clauses or [[_on_time(nw.AT_LEAST, 0)]]:  # a rule needs a premise, and so does a clause
                premises += [(at > 0, *premise) for at, premise in enumerate(clause or [_on_time(nw.LESS, 0)])]
            rule.premise_end = len(premises)
            limits.check(network.name, "premises, once repeated", len(premises), limits.REPEATED_COMMANDS)
        return rules, nw.rows_table(premises, nw.PREMISE)

    def _laid(self, clause: Any) -> list[list[tuple[Any, ...]]]:
        """A clause for each stretch of the run in which no comparison with the time holds. Premises lack `is_or`."""
        is_on_time = np.isin(clause.variable, list(self._periods))
        rest, on_time = [row[1:] for row in clause[~is_on_time].tolist()], clause[is_on_time]
        for premise in on_time[on_time.relation == nw.EQUAL]:
            rest += [_on_time(nw.EQUAL, moment) for moment in self._events(premise)]
        # Each event of an UNEQUAL needs a clause of its own, as it fails at any of them.
        unequal = [self._events(premise) for premise in on_time[on_time.relation == nw.UNEQUAL]]
        stretches = self._outside_false_stretches(on_time[np.isin(on_time.relation, list(_COMPARISONS))])
        count = len(stretches) * np.prod([len(events) for events in unequal], dtype=float)
        limits.check(self._network.name, "premises, once repeated", count, limits.REPEATED_COMMANDS)
        return [
            [*outside, *rest, *(_on_time(nw.UNEQUAL, moment) for moment in moments)]
            for outside, *moments in itertools.product(stretches, *unequal)
        ]

    def _outside_false_stretches(self, comparisons: Any) -> list[list[tuple[Any, ...]]]:
        """For each stretch of the run in which all of these fail, the premises that hold before it and after it."""
        line = self._line
        turns = [np.array([change.at for change in line.changes], int)]
        for premise in comparisons:
            for reading in (0, 1, premise.value, premise.value + 1):
                turns.append(line.passes(self._times_of(premise.variable, reading))[1])
        moments = np.unique(np.concatenate([[0], *turns]))
        moments = moments[moments <= line.seconds]
        fails = np.ones(len(moments), bool)
        for premise in comparisons:
            readings = self._readings(premise.variable, line.at(np.maximum(moments, 1)))  # no rule is judged at 0
            fails &= ~_COMPARISONS[premise.relation](readings, premise.value)
        outside = []
        for first, end in np.flatnonzero(np.diff(fails, prepend=False, append=False)).reshape(-1, 2):
            before = [_on_time(nw.LESS, moments[first])] if first else []
            after = [_on_time(nw.AT_LEAST, moments[end])] if end < len(moments) else []
            outside.append(before + after)
        return outside

    def _readings(self, variable: int, times: np.ndarray) -> np.ndarray:
        """What a premise reads at these times of the file. A period of its rules has its end and not its start."""
        if variable == nw.CLOCK_TIME:
            return (times + self._network.options.clock_start) % nw.DAY
        return (times - 1) % self._periods[nw.TIME] + 1

    def _times_of(self, variable: int, reading: float) -> np.ndarray:
        """The times of the file at which a premise reads this."""
        at_time_0 = self._network.options.clock_start if variable == nw.CLOCK_TIME else 0
        return _every(self._periods[variable], reading - at_time_0, self._line)

    def _times_of_event(self, premise: Any) -> np.ndarray:
        if premise.variable == nw.TIME and premise.value <= 0:
            return np.zeros(0, int)
        return self._times_of(premise.variable, premise.value)

    def _events(self, premise: Any) -> list[int]:
        """The seconds into the run at which the time comes to the premise's."""
        times = self._times_of_event(premise)
        is_at_jump = np.isin(times, list(self._events_at_jumps))
        moments = [moment for moment in self._line.passes(times[~is_at_jump])[1].tolist() if moment > 0]
        return sorted([*moments, *(self._events_at_jumps[time] for time in times[is_at_jump].tolist())])

    def _spread_out_at_jumps(self) -> dict[int, int]:
        """By time of the file: the seconds into the run for each event that the clocks jump over or to.

        Each is judged after the one before. If they fell due together, the first rule would win and not the last event.
        """
        premises, options = self._network.premises, self._network.options
        is_event = np.isin(premises.variable, list(self._periods)) & np.isin(premises.relation, (nw.EQUAL, nw.UNEQUAL))
        times = sorted({time for premise in premises[is_event] for time in self._times_of_event(premise).tolist()})
        moments, between_judgements = {}, min(options.rule_step, options.hydraulic_step)
        for at, jump in self._line.changes:
            jumped_to = self._line.at(at)
            for turn, time in enumerate(time for time in times if jumped_to - jump <= time <= jumped_to):
                moments[time] = max(at, 1) + turn * between_judgements
        return moments


def _on_time(relation: int, seconds: int) -> tuple[Any, ...]:
    return nw.TIME, nw.NONE, relation, seconds, 0.0
