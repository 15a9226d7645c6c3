"""The limits on when pumps may start and stop. They need no simulation, only which pump is on in which step."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.compiled.packed import Ints, Packed

# The kinds of breach. The first three occur at a switch, and count the starts too many or the steps too few.
TOO_MANY_STARTS, SHORT_RUN, SHORT_REST, OUT_OF_SERVICE = KINDS = range(4)
NO_LIMIT = 2**30
Flags = Annotated[np.ndarray, np.dtype(np.bool_), 2]


@dataclass(frozen=True, eq=False)
class Switching:
    """The switching limits, by pump.

    A schedule `on` is always steps x pumps, after any leading axes, and begins at the first step to be planned.
    """

    max_starts: np.ndarray  # in any 24 hours
    min_run: np.ndarray  # hours
    min_rest: np.ndarray
    before: np.ndarray  # steps x pumps: which were on before the schedule. Its first row had held for long
    unavailable: np.ndarray  # steps x pumps. Past its last row, every pump is available
    cycle: int = 0  # the steps of a schedule that is run again and again, and so is its own `before`
    step: int = nw.HOUR  # s

    @cached_property
    def limits_switches(self) -> bool:
        return bool((self.max_starts < NO_LIMIT).any() or self.longest_wait > 1)

    @cached_property
    def packed(self) -> "PackedSwitching":
        day = nw.DAY // self.step
        waits = {"min_run": self._in_steps(self.min_run), "min_rest": self._in_steps(self.min_rest)}
        return PackedSwitching(**self._arrays | waits, cycle=self.cycle, day=day, memory=max(day, self.longest_wait))

    @property
    def longest_wait(self) -> int:
        """In steps."""
        return int(self._in_steps(np.append(self.min_run, self.min_rest)).max(initial=0))

    def of_pumps(self, pumps: np.ndarray) -> "Switching":
        return dataclasses.replace(self, **{name: array[..., pumps] for name, array in self._arrays.items()})

    def widened(self, columns: int) -> "Switching":
        """For schedules of so many columns. Those after the pumps have no limits."""
        wider: dict[str, Any] = {}
        for name, array in self._arrays.items():
            shape = *array.shape[:-1], columns - len(self.max_starts)
            added = np.full(shape, NO_LIMIT if name == "max_starts" else 0)
            wider[name] = np.concatenate([array, added.astype(array.dtype)], axis=-1)
        return dataclasses.replace(self, **wider)

    def refined(self, step: int) -> "Switching":
        """The same limits at a shorter step, which divides this one."""
        parts = self.step // step
        before, unavailable = (flags.repeat(parts, axis=0) for flags in (self.before, self.unavailable))
        return dataclasses.replace(self, before=before, unavailable=unavailable, cycle=parts * self.cycle, step=step)

    def after(self, on: np.ndarray) -> "Switching":
        """The limits for the steps that follow the schedule `on`."""
        before = np.concatenate([self.before, on])[-self.packed.memory - 1 :]
        return dataclasses.replace(self, before=before, unavailable=self.unavailable[len(on) :])

    def starts(self, on: np.ndarray) -> np.ndarray:
        """By step and pump, whether the pump starts then, for one whole schedule."""
        return on & ~np.concatenate([on[-1:] if self.cycle else self.before[-1:], on[:-1]])

    def breaches(self, on: np.ndarray) -> np.ndarray:
        """The size of each breach in one whole schedule, by kind, step and pump."""
        found, on = np.zeros((len(KINDS), *on.shape), np.int64), np.array(on, bool, order="C")
        for pump in range(on.shape[1]):
            follow_pump(self.packed, on, pump, found)
        return found

    def breach_count(self, on: np.ndarray) -> np.ndarray:
        """The sum of each schedule's breaches. Given only its first steps, those that are already certain."""
        if not (self.limits_switches or len(self.unavailable)):
            return np.zeros(on.shape[:-2])
        return self._followed(on)[0].sum(axis=-1)

    def outlook(self, on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By pump, after these steps: the steps that it must still stay as it is, and its switches in the last day."""
        _, wait, switches = self._followed(on)
        return wait, np.where(self.max_starts < NO_LIMIT, switches, 0)

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def _in_steps(self, hours: np.ndarray) -> np.ndarray:
        return np.ceil(np.round(hours * nw.HOUR) / self.step)

    def _followed(self, on: np.ndarray) -> np.ndarray:
        *leading, steps, pumps = on.shape
        schedules = np.array(on, bool, order="C").reshape(np.prod(leading, dtype=int), steps, pumps)
        results = np.zeros((3, len(schedules), pumps), np.int64)
        _follow_all(self.packed, schedules, results)
        return results.reshape(3, *leading, pumps)


class PackedSwitching(Packed):
    """`Switching` for the kernels, with all times in steps."""

    max_starts: Ints
    min_run: Ints
    min_rest: Ints
    before: Flags
    unavailable: Flags
    cycle: int
    day: int
    memory: int  # for which a switch matters


@kernel
def follow_pump(limits: PackedSwitching, on: np.ndarray, pump: int, found: np.ndarray | None) -> tuple[int, int, int]:
    """One pump's sum of breaches, and its wait and switches as in `outlook`. `found`, if given, gets each breach."""
    steps, day = len(on), limits.day
    first = 1 - len(limits.before)
    if limits.cycle:  # only a whole schedule has a past
        first = -limits.memory if steps == limits.cycle else 1
    # In a day that repeats, a pump will have to start as often as it has stopped.
    foretells_starts = limits.cycle == day and steps < day
    breaches = starts = stops = 0
    last_switch, is_on = -NO_LIMIT, _is_on(limits, on, pump, first - 1)
    for step in range(first, steps):
        if step - day >= first:
            change = _is_on(limits, on, pump, step - day) - _is_on(limits, on, pump, step - day - 1)
            starts, stops = starts - (change > 0), stops - (change < 0)
        was_on, is_on = is_on, _is_on(limits, on, pump, step)
        too_many = too_short = 0
        if is_on != was_on:
            starts, stops = starts + is_on, stops + was_on
            if is_on or foretells_starts:
                too_many = max((starts if is_on else stops) - limits.max_starts[pump], 0)
            too_short = max((limits.min_rest if is_on else limits.min_run)[pump] - (step - last_switch), 0)
            last_switch = step
        is_out = is_on and 0 <= step < len(limits.unavailable) and limits.unavailable[step, pump]
        if step >= 0 and (too_many or too_short or is_out):
            breaches += too_many + too_short + is_out
            if found is not None:
                found[TOO_MANY_STARTS, step, pump], found[OUT_OF_SERVICE, step, pump] = too_many, is_out
                found[SHORT_REST if is_on else SHORT_RUN, step, pump] = too_short
    wait = (limits.min_run if is_on else limits.min_rest)[pump] - (steps - last_switch)
    return breaches, max(wait, 0), starts + stops


@inline_kernel
def _is_on(limits: PackedSwitching, on: np.ndarray, pump: int, step: int) -> int:
    if step >= 0:
        return 1 if step < len(on) and on[step, pump] else 0
    return 1 if (on[step % len(on), pump] if limits.cycle else limits.before[len(limits.before) + step, pump]) else 0


@kernel
def _follow_all(limits: PackedSwitching, schedules: np.ndarray, results: np.ndarray) -> None:
    for at in range(len(schedules)):
        for pump in range(schedules.shape[2]):
            for figure, value in enumerate(follow_pump(limits, schedules[at], pump, None)):
                results[figure, at, pump] = value
