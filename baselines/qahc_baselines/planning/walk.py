"""A random walk among on/off schedules, on a linear model. It tries a move in a thousandth of a simulation's time."""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from qahc_baselines.planning.effects import Effects
from qahc_baselines.planning.problem import Figures
from qahc_baselines.planning.stations import Ways
from qahc_env.compiled.draws import uniform
from qahc_env.compiled.jit import inline_kernel, kernel, simd_kernel
from qahc_env.compiled.packed import Floats32, Ints, Matrix, Packed
from qahc_env.network.switching import Flags, PackedSwitching, Switching, follow_pump

_LONGEST_SPELL = 12  # steps that a move switches together, unless a run or a rest must be longer
_MOST_BLOCKS = 4  # in a move
_CHUNK = 64  # slacks: after each so many, a move that has already failed is given up
# The chances of each kind of move.
_EXCHANGE = 0.08  # that it exchanges two mates. Any other switches a block of steps
_SECOND_BLOCK = 0.8
_COMPANION = 0.15  # that a second pump does the same
_ONE_STEP = 0.65  # that a block is so short
_AT_A_SWITCH = 0.6  # that a block lies at a start or a stop
_NEARBY = 0.25  # that the second block is near the first
_WHOLE_SPELL = 0.1  # that the first block is a whole run or rest, which frees a start
_BY_ANOTHER = 0.3  # that the second block is of another pump
_A_MATE = 0.6  # that another pump is of the same station

# In solves for one link: the work of a try, and of each chunk of each of its flips.
_TRY_WORK, _CHUNK_WORK = 12, 0.7

_Table = Annotated[np.ndarray, np.dtype(np.int64), 2]


class Walked(NamedTuple):
    on: np.ndarray
    rise: float  # of the cost and the penalty together, by the model
    work: float


class Walker:
    def __init__(self, effects: Effects, ways: Ways, switching: Switching, generator: np.random.Generator) -> None:
        self._effects, self._ways = effects, ways
        self._switching = switching
        day, by_slack = switching.packed.day, np.zeros(len(effects.steps))
        on = np.zeros((effects.steps_in_all, len(switching.max_starts)), bool)
        longest_spell = max(min(switching.longest_wait + 1, len(effects.free)), _LONGEST_SPELL)
        self._walk = _Walk(
            cost_effects=effects.costs,
            slack_effects=effects.slacks,
            first_step=effects.free.start,
            day=day,
            longest_block=min(max(switching.longest_wait + 1, day // 8), longest_spell),
            longest_spell=longest_spell,
            **{name: getattr(ways, name) for name in ("entries", "groups", "strides", "first_mate", "mates")},
            breaches=np.zeros(len(ways.entries)),
            on=on,
            ways=ways.of(on[effects.free]),
            **dict.fromkeys(("slacks", "weights", "tried"), by_slack),
            flips=np.zeros((_MOST_BLOCKS * longest_spell, 4)),
            key=generator.integers(2**63, size=1),
        )

    @property
    def rounds(self) -> float:
        """The tries of the last walk, for each free step of each pump."""
        return self._walk.tries / len(self._effects.free) / len(self._ways.entries)

    def place(self, on: np.ndarray, figures: Figures, weights: np.ndarray) -> None:
        """Go on from this schedule, whose true figures these are. `weights` are by limit."""
        walk, effects = self._walk, self._effects
        walk.on, walk.ways = on, self._ways.of(on[effects.free])
        walk.slacks, walk.weights = figures.slacks[effects.steps, effects.limits], weights[effects.limits]
        walk.cost, walk.penalty = figures.cost, -float(np.minimum(walk.slacks, 0) @ walk.weights)

    def walk(self, temperature: float, most_moves: int, most_work: float, cost_to_beat: float) -> Walked:
        """It stops early at a schedule that keeps every limit and beats that cost."""
        walk = self._walk
        walk.temperature, walk.cost_to_beat = temperature, cost_to_beat
        walk.work = walk.tries = 0
        before = walk.cost + walk.penalty
        _take_moves(walk, self._switching.packed, most_moves, most_work)
        _spare_starts(walk, self._switching.packed)
        return Walked(walk.on.copy(), walk.cost + walk.penalty - before, walk.work)


class _Walk(Packed):
    """Steps are counted from the first free one, but for those of `on`. A pump is a place in `entries`."""

    cost_effects: Matrix  # by step and way
    slack_effects: Annotated[np.ndarray, np.dtype(np.float32), 3]
    first_step: int
    day: int  # in steps
    longest_block: int
    longest_spell: int
    entries: Ints  # of the action, by pump, as are the next five. The pumps of a station are mates
    groups: Ints
    strides: Ints  # by how much its group's way rises when it starts
    first_mate: Ints
    mates: Ints
    breaches: Ints  # of the limits on switching

    on: Flags  # by step and entry
    ways: _Table  # by step and group
    cost: float
    slacks: Floats32
    weights: Floats32  # by slack: what it costs to be 1 below 0
    penalty: float  # what the slacks cost
    temperature: float
    cost_to_beat: float

    flips: _Table  # of the move in hand: each one's step, pump, and the way before and after
    flip_count: int
    tried: Floats32  # its slacks
    key: Annotated[np.ndarray, np.dtype(np.uint64), 1]
    draws: int
    tries: int
    work: float


@kernel
def _take_moves(walk: _Walk, limits: PackedSwitching, most_moves: int, most_work: float) -> None:
    """No pump gets more breaches of the limits on switching than it has. Only its past can have left it any."""
    moves = 0
    for pump, entry in enumerate(walk.entries):
        walk.breaches[pump] = _breaches_of(limits, walk.on, entry)
    while moves < most_moves and walk.work < most_work:
        walk.work, walk.tries = walk.work + _TRY_WORK, walk.tries + 1
        _draw_move(walk)
        added = 0.0
        for flip in range(walk.flip_count):
            step, _, before, after = walk.flips[flip]
            added += walk.cost_effects[step, after] - walk.cost_effects[step, before]
        allowed = walk.penalty - added - walk.temperature * math.log(_random(walk))
        penalty = _penalty(walk, allowed) if walk.flip_count else math.inf
        if penalty == math.inf or not _may_switch(walk, limits):
            _undo(walk)
            continue
        for at in range(len(walk.slacks)):
            walk.slacks[at] = walk.tried[at]
        if added != 0 or penalty != walk.penalty:  # a change between twins is no progress
            moves += 1
        walk.cost, walk.penalty = walk.cost + added, penalty
        if penalty == 0 and added != 0 and walk.cost < walk.cost_to_beat:
            return


@kernel
def _spare_starts(walk: _Walk, limits: PackedSwitching) -> None:
    """Where one twin stops just as another starts, the first runs on instead, if the limits let it."""
    on = walk.on
    for pump, own in enumerate(walk.entries):
        for mate in range(walk.first_mate[pump], pump):
            if walk.groups[mate] != walk.groups[pump] or walk.strides[mate] != walk.strides[pump]:
                continue
            other = walk.entries[mate]
            for step in range(1, len(on)):
                both_switch = on[step, own] != on[step - 1, own] and on[step, other] != on[step - 1, other]
                if both_switch and on[step, own] != on[step, other]:
                    before = _breaches_of(limits, on, own) + _breaches_of(limits, on, other)
                    _swap_from(on, step, own, other)
                    if _breaches_of(limits, on, own) + _breaches_of(limits, on, other) > before:
                        _swap_from(on, step, own, other)


@inline_kernel
def _swap_from(on: np.ndarray, first: int, entry: int, other: int) -> None:
    for step in range(first, len(on)):
        on[step, entry], on[step, other] = on[step, other], on[step, entry]


@inline_kernel
def _breaches_of(limits: PackedSwitching, on: np.ndarray, entry: int) -> int:
    return follow_pump(limits, on, entry, None)[0]


@kernel
def _draw_move(walk: _Walk) -> None:
    """Mostly a block of steps is switched on and another off, which leaves about as much water."""
    walk.flip_count, steps = 0, len(walk.ways)
    pump = _below(walk, len(walk.entries))
    length = 1 if _random(walk) < _ONE_STEP else 1 + _below(walk, walk.longest_block)
    step = _below(walk, steps)
    if _random(walk) < _EXCHANGE:
        _exchange(walk, pump, walk.first_mate[pump] + _below(walk, walk.mates[pump]), step)
        return
    is_on = not _is_on(walk, step, pump)
    if _random(walk) < _WHOLE_SPELL:
        first, length = _spell(walk, pump, step)
    else:
        first = _block(walk, pump, step, length, is_on)
    second, other = steps, pump
    if _random(walk) < _SECOND_BLOCK:
        other = _another(walk, pump) if _random(walk) < _BY_ANOTHER else pump
        reach = walk.longest_block if _random(walk) < _NEARBY else walk.day
        earliest, latest = max(first - reach, 0), min(first + reach, steps - 1)
        second = _block(walk, other, earliest + _below(walk, latest + 1 - earliest), length, not is_on)
    _set(walk, pump, first, length, is_on)
    _set(walk, other, second, length, not is_on)
    if _random(walk) < _COMPANION:  # as pumps in series need
        companion = _another(walk, pump)
        _set(walk, companion, first, length, is_on)
        _set(walk, companion, second, length, not is_on)


@kernel
def _block(walk: _Walk, pump: int, step: int, length: int, is_on: bool) -> int:
    """The first step of a block to be switched so: the nearest to `step` in one direction, and mostly at a switch."""
    steps, direction = len(walk.ways), 1 if _random(walk) < 0.5 else -1
    for _ in range(steps):
        if _is_on(walk, step, pump) != is_on:
            break
        step = (step + direction) % steps
    if _random(walk) < _AT_A_SWITCH:
        while 0 <= step + direction < steps and _is_on(walk, step + direction, pump) != is_on:
            step += direction
    return step if direction < 0 else max(step + 1 - length, 0)


@kernel
def _spell(walk: _Walk, pump: int, step: int) -> tuple[int, int]:
    """The first step and the length of the run or the rest that this step is in, as far as a block can hold it."""
    is_on = _is_on(walk, step, pump)
    first, end = step, step + 1
    while first > 0 and _is_on(walk, first - 1, pump) == is_on:
        first -= 1
    while end < len(walk.ways) and _is_on(walk, end, pump) == is_on:
        end += 1
    return first, min(end - first, walk.longest_spell)


@kernel
def _exchange(walk: _Walk, pump: int, mate: int, first: int) -> None:
    """For some steps, each does what the other did. Between twins, that only moves a start from one to the other."""
    for step in range(first, min(first + 1 + _below(walk, walk.day), len(walk.ways))):
        if _is_on(walk, step, pump) != _is_on(walk, step, mate) and walk.flip_count + 2 <= len(walk.flips):
            _flip(walk, step, pump)
            _flip(walk, step, mate)


@inline_kernel
def _another(walk: _Walk, pump: int) -> int:
    if walk.mates[pump] > 1 and _random(walk) < _A_MATE:
        return walk.first_mate[pump] + _below(walk, walk.mates[pump])
    return _below(walk, len(walk.entries))


@inline_kernel
def _set(walk: _Walk, pump: int, first: int, length: int, is_on: bool) -> None:
    for step in range(first, min(first + length, len(walk.ways))):
        if _is_on(walk, step, pump) != is_on:
            _flip(walk, step, pump)


@inline_kernel
def _flip(walk: _Walk, step: int, pump: int) -> None:
    is_on, before = not _is_on(walk, step, pump), walk.ways[step, walk.groups[pump]]
    after = before + walk.strides[pump] if is_on else before - walk.strides[pump]
    walk.on[walk.first_step + step, walk.entries[pump]], walk.ways[step, walk.groups[pump]] = is_on, after
    for field, value in enumerate((step, pump, before, after)):
        walk.flips[walk.flip_count, field] = value
    walk.flip_count += 1


@inline_kernel
def _undo(walk: _Walk) -> None:
    for flip in range(walk.flip_count - 1, -1, -1):
        step, pump, before, _ = walk.flips[flip]
        walk.on[walk.first_step + step, walk.entries[pump]] = not _is_on(walk, step, pump)
        walk.ways[step, walk.groups[pump]] = before


@kernel
def _may_switch(walk: _Walk, limits: PackedSwitching) -> bool:
    for flip in range(walk.flip_count):
        pump = walk.flips[flip, 1]
        is_new = flip == 0 or pump != walk.flips[flip - 1, 1]
        if is_new and _breaches_of(limits, walk.on, walk.entries[pump]) > walk.breaches[pump]:
            return False
    return True


@simd_kernel
def _penalty(walk: _Walk, allowed: float) -> float:
    """What the move's slacks cost, or infinity as soon as that is more than is allowed."""
    penalty = 0.0
    for first in range(0, len(walk.slacks), _CHUNK):
        if penalty > allowed:
            break
        chunk = slice(first, first + _CHUNK)
        slacks, weights = walk.slacks[chunk], walk.weights[chunk]
        tried = walk.tried[chunk]
        for at in range(len(tried)):
            tried[at] = slacks[at]
        for flip in range(walk.flip_count):
            step, _, before, after = walk.flips[flip]
            gone, come = walk.slack_effects[step, before, chunk], walk.slack_effects[step, after, chunk]
            for at in range(len(tried)):
                tried[at] += come[at] - gone[at]
        short = np.float32(0)
        for at in range(len(tried)):
            short -= weights[at] * tried[at] if tried[at] < 0 else np.float32(0)
        penalty += float(short)
        walk.work += _CHUNK_WORK * walk.flip_count
    return penalty if penalty <= allowed else math.inf


@inline_kernel
def _is_on(walk: _Walk, step: int, pump: int) -> Any:
    return walk.on[walk.first_step + step, walk.entries[pump]]


@inline_kernel
def _random(walk: _Walk) -> float:
    walk.draws += 1
    return uniform(walk.key[0], walk.draws)


@inline_kernel
def _below(walk: _Walk, count: int) -> int:
    return int(_random(walk) * count)
