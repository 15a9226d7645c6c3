"""The limits on when pumps may start and stop. They need no simulation, only which pump is on in which hour."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.compiled.packed import Ints, Packed

# The kinds of breach. The first three occur at a switch, and count the starts too many or the hours too few.
TOO_MANY_STARTS, SHORT_RUN, SHORT_REST, OUT_OF_SERVICE = KINDS = range(4)
NO_LIMIT = 2**30
Flags = Annotated[np.ndarray, np.dtype(np.bool_), 2]


@dataclass(frozen=True, eq=False)
class Switching:
    """The switching limits, by pump.

    A schedule `on` is always hours x pumps, after any leading axes, and begins at the first hour to be planned.
    """

    max_starts: np.ndarray  # in any 24 hours
    min_run: np.ndarray  # hours
    min_rest: np.ndarray
    before: np.ndarray  # hours x pumps: which were on before the schedule. Its first row had held for long
    unavailable: np.ndarray  # hours x pumps. Past its last row, every pump is available
    cycle: int = 0  # the hours of a schedule that is run again and again, and so is its own `before`
    day: int = 24

    @cached_property
    def limits_switches(self) -> bool:
        return bool((self.max_starts < NO_LIMIT).any() or self.longest_wait > 1)

    @cached_property
    def rules(self) -> "Rules":
        memory = max(self.day, self.longest_wait)
        return Rules(**{field.name: getattr(self, field.name) for field in dataclasses.fields(self)}, memory=memory)

    @property
    def longest_wait(self) -> int:
        return int(max(self.min_run.max(initial=0), self.min_rest.max(initial=0)))

    def of_pumps(self, pumps: np.ndarray) -> "Switching":
        arrays = {name: value[..., pumps] for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return dataclasses.replace(self, **arrays)  # type: ignore[arg-type]

    def by_the_minute(self) -> "Switching":
        """The same limits, with minutes in the place of hours."""
        before, unavailable = (flags.repeat(60, axis=0) for flags in (self.before, self.unavailable))
        times = 60 * self.min_run, 60 * self.min_rest
        return Switching(self.max_starts, *times, before, unavailable, 60 * self.cycle, 60 * self.day)

    def after(self, on: np.ndarray) -> "Switching":
        """The limits for the hours that follow the schedule `on`."""
        before = np.concatenate([self.before, on])[-self.rules.memory - 1 :]
        return dataclasses.replace(self, before=before, unavailable=self.unavailable[len(on) :])

    def starts(self, on: np.ndarray) -> np.ndarray:
        """By hour and pump, whether the pump starts then, for one whole schedule."""
        return on & ~np.concatenate([on[-1:] if self.cycle else self.before[-1:], on[:-1]])

    def breaches(self, on: np.ndarray) -> np.ndarray:
        """The size of each breach in one whole schedule, by kind, hour and pump."""
        found, on = np.zeros((len(KINDS), *on.shape), np.int64), np.array(on, bool, order="C")
        for pump in range(on.shape[1]):
            follow_pump(self.rules, on, pump, found)
        return found

    def breach_count(self, on: np.ndarray) -> np.ndarray:
        """The sum of each schedule's breaches. Given only its first hours, those that are already certain."""
        if not (self.limits_switches or len(self.unavailable)):
            return np.zeros(on.shape[:-2])
        return self._followed(on)[0].sum(axis=-1)

    def outlook(self, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By pump, after these hours: the hours that it must still stay as it is, and its switches in the last day."""
        _, wait, switches = self._followed(on)
        return wait, switches * (self.max_starts < NO_LIMIT)

    def _followed(self, on: np.ndarray) -> np.ndarray:
        *leading, hours, pumps = on.shape
        schedules = np.array(on, bool, order="C").reshape(np.prod(leading, dtype=int), hours, pumps)
        results = np.zeros((3, len(schedules), pumps), np.int64)
        _follow_all(self.rules, schedules, results)
        return results.reshape(3, *leading, pumps)


class Rules(Packed):
    """`Switching` for the kernels."""

    max_starts: Ints
    min_run: Ints
    min_rest: Ints
    before: Flags
    unavailable: Flags
    cycle: int
    day: int
    memory: int  # the hours for which a switch matters


@kernel
def follow_pump(rules: Rules, on: np.ndarray, pump: int, found: np.ndarray | None) -> tuple[int, int, int]:
    """One pump's sum of breaches, and its wait and switches as in `outlook`. `found`, if given, gets each breach."""
    hours, day = len(on), rules.day
    first = 1 - len(rules.before) if not rules.cycle else -rules.memory if hours == rules.cycle else 1
    breaches, starts, stops, last_switch, is_on = 0, 0, 0, -NO_LIMIT, _is_on(rules, on, pump, first - 1)
    for hour in range(first, hours):
        if hour - day >= first:
            change = _is_on(rules, on, pump, hour - day) - _is_on(rules, on, pump, hour - day - 1)
            starts, stops = starts - (change > 0), stops - (change < 0)
        was_on, is_on, too_many, too_short = is_on, _is_on(rules, on, pump, hour), 0, 0
        if is_on != was_on:
            starts, stops = starts + is_on, stops + was_on
            # In a day that repeats, a pump will have to start as often as it has stopped.
            too_many = (starts if is_on else stops * (rules.cycle == day > hours)) - rules.max_starts[pump]
            too_short, last_switch = (rules.min_rest if is_on else rules.min_run)[pump] - (hour - last_switch), hour
        is_out = is_on and 0 <= hour < len(rules.unavailable) and rules.unavailable[hour, pump]
        if hour >= 0 and (too_many > 0 or too_short > 0 or is_out):
            breaches += max(too_many, 0) + max(too_short, 0) + is_out
            if found is not None:
                found[TOO_MANY_STARTS, hour, pump], found[OUT_OF_SERVICE, hour, pump] = max(too_many, 0), is_out
                found[SHORT_REST if is_on else SHORT_RUN, hour, pump] = max(too_short, 0)
    wait = (rules.min_run if is_on else rules.min_rest)[pump] - (hours - last_switch)
    return breaches, max(wait, 0), starts + stops


@inline_kernel
def _is_on(rules: Rules, on: np.ndarray, pump: int, hour: int) -> int:
    if hour >= 0:
        return 1 if hour < len(on) and on[hour, pump] else 0
    return 1 if (on[hour % len(on), pump] if rules.cycle else rules.before[len(rules.before) + hour, pump]) else 0


@kernel
def _follow_all(rules: Rules, schedules: np.ndarray, results: np.ndarray) -> None:
    for at in range(len(schedules)):
        for pump in range(schedules.shape[2]):
            breaches, wait, switches = follow_pump(rules, schedules[at], pump, None)
            results[0, at, pump], results[1, at, pump], results[2, at, pump] = breaches, wait, switches
