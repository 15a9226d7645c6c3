"""What happens to a parcel of water in a given time. The laws and their signs are those of `Chemistry`.

Rows are substances: chlorine alone, age alone, or chlorine, organic matter and THM.
"""

import math
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.compiled.blocks import WIDTH, Lanes, block_sum, lane_numbers, load, store, where_less
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.compiled.packed import Packed, record
from qahc_env.network.chemistry import FIRST_ORDER_LAWS, Chemistry
from qahc_env.physics.transport.decay import wall_rate
from qahc_env.physics.transport.grid import Grid

FIRST_ORDER, AGEING, GENERAL = range(3)
CHLORINE, ORGANIC_MATTER, THM = range(3)

RATES = record(
    decay=float,  # 1/s: of a tank under the first-order law, or at a pipe's wall under the general one
    most_at_wall=float,  # mg/L per second, which bounds a wall reaction of order 0
    bulk=float,
    order=float,
    byproducts=float,
)

SLOW_DECAY = 0.65  # the size of exponent up to which the series of `survival` is good to 1e-6
_HALVINGS = 6  # of a larger exponent
_TRACE = 1e-12  # mg/L, in place of none, where a law of low order has no value
_UNLIMITED = 1e12  # m/s of mass transfer
# A Runge-Kutta step is halved until it changes the loss by less than this share of each reactant, or of `_LITTLE`.
_MOST_CHANGE, _LITTLE = 0.1, 0.01
_SHORTEST_SHARE = 2.0**-14


class Kinetics(Packed):
    law: int
    bulk_order: float
    tank_order: float
    wall_order: float
    limiting_potential: float
    has_byproducts: bool
    byproduct_rate: float
    organic_yield: float
    thm_yield: float


def chlorine_kinetics(chemistry: Chemistry) -> Kinetics:
    laws = {name: getattr(chemistry, name) for name in FIRST_ORDER_LAWS}
    kinetics = Kinetics(law=FIRST_ORDER if chemistry.is_first_order else GENERAL, **laws)
    if byproducts := chemistry.byproducts:
        kinetics.has_byproducts, kinetics.byproduct_rate = True, byproducts.rate
        kinetics.organic_yield, kinetics.thm_yield = byproducts.organic_yield, byproducts.thm_yield
    return kinetics


@inline_kernel
def set_pipe_rates(kinetics: Kinetics, rates: Any, grid: Grid, link: int, films: np.ndarray, factor: float) -> None:
    """Fill a pipe's `rates` under the general law. `films` are film resistances. `factor` scales the reactions."""
    _set_bulk_rates(kinetics, rates, factor * grid.bulk_decay[link], kinetics.bulk_order, factor)
    wall, area = grid.wall_decay[link], grid.wall_area[link]
    if wall and kinetics.wall_order == 0:
        rates.decay = math.copysign(area * min(1 / films[link], _UNLIMITED), wall)
        rates.most_at_wall = area * factor * abs(wall)
    elif wall:
        rates.decay = wall_rate(grid, link, films, factor)


@inline_kernel
def set_tank_rates(kinetics: Kinetics, rates: Any, decay: float, factor: float) -> None:
    _set_bulk_rates(kinetics, rates, factor * decay, kinetics.tank_order, factor)
    if kinetics.law == FIRST_ORDER:
        rates.decay = rates.bulk


@inline_kernel
def _set_bulk_rates(kinetics: Kinetics, rates: Any, bulk: float, order: float, factor: float) -> None:
    rates.bulk, rates.order = bulk, order
    rates.byproducts = factor * kinetics.byproduct_rate
    rates.decay, rates.most_at_wall = 0.0, math.inf


@inline_kernel
def survival(exponent: Lanes, is_fast: bool) -> Lanes:
    """exp(exponent). Unless it `is_fast`, the exponent may be no larger in size than `SLOW_DECAY`."""
    if not is_fast:
        return 1 + _small_change(exponent)
    change = _small_change(min(max(exponent * 2.0**-_HALVINGS, -SLOW_DECAY), SLOW_DECAY))
    for _ in range(_HALVINGS):
        change = change * (2 + change)  # squaring the change, and not the survival, keeps a small one exact
    return max(1 + change, 0.0)


@inline_kernel
def _small_change(x: Lanes) -> Lanes:
    """exp(x) - 1, by its Taylor series."""
    square = x * x
    rest = (1 / 24 + x * (1 / 120)) + square * (1 / 720 + x * (1 / 5040))
    return x + square * ((1 / 2 + x * (1 / 6)) + square * rest)


@kernel
def react_lanes(kinetics: Kinetics, rates: Any, water: np.ndarray, at: int, seconds: Lanes, count: int) -> None:
    """React the eight parcels from column `at`, each for its own time. Those after the first `count` are padding.

    It is for the general law alone. First-order decay and ageing are part of how the water moves.
    """
    first, seconds = load(water[CHLORINE], at), where_less(lane_numbers(), count, seconds, 0.0)
    organic = load(water[ORGANIC_MATTER], at) if kinetics.has_byproducts else 0 * first
    chlorine, used = _integrate(kinetics, rates, first, organic, seconds)
    store(water[CHLORINE], at, chlorine)
    if kinetics.has_byproducts:
        store(water[ORGANIC_MATTER], at, max(organic - kinetics.organic_yield * used, 0.0))
        store(water[THM], at, load(water[THM], at) + kinetics.thm_yield * used)


@kernel
def react_parcel(kinetics: Kinetics, rates: Any, water: np.ndarray, at: int, seconds: float) -> None:
    """React the parcel in column `at`, in double precision, because a tank's water takes many small steps."""
    if kinetics.law == AGEING:
        water[CHLORINE, at] += seconds / nw.HOUR
    elif kinetics.law == FIRST_ORDER:
        water[CHLORINE, at] *= math.exp(-rates.decay * seconds)
    else:
        organic = water[ORGANIC_MATTER, at] if kinetics.has_byproducts else 0.0
        water[CHLORINE, at], used = _integrate(kinetics, rates, water[CHLORINE, at], organic, seconds)
        if kinetics.has_byproducts:
            water[ORGANIC_MATTER, at] = max(organic - kinetics.organic_yield * used, 0.0)
            water[THM, at] += kinetics.thm_yield * used


# The rest takes numbers or lanes.


@inline_kernel
def _integrate(kinetics: Kinetics, rates: Any, chlorine: Any, organic: Any, seconds: Any) -> tuple[Any, Any]:
    """The chlorine that is left, and that which organic matter has used, by the classical Runge-Kutta method."""
    used = 0 * chlorine
    left = share = 1.0
    while left > 0:
        time = share * seconds
        loss_1, use_1 = _losses(kinetics, rates, chlorine, organic, used)
        loss_2, use_2 = _losses(kinetics, rates, chlorine - 0.5 * time * loss_1, organic, used + 0.5 * time * use_1)
        loss_3, use_3 = _losses(kinetics, rates, chlorine - 0.5 * time * loss_2, organic, used + 0.5 * time * use_2)
        loss_4, use_4 = _losses(kinetics, rates, chlorine - time * loss_3, organic, used + time * use_3)
        change = time * (loss_4 - loss_1) / (_MOST_CHANGE * (chlorine + _LITTLE))
        spare = max(organic - kinetics.organic_yield * used, 0.0)
        organic_change = time * (use_4 - use_1) * kinetics.organic_yield / (_MOST_CHANGE * (spare + _LITTLE))
        excess = block_sum(change * change + organic_change * organic_change) / WIDTH
        if excess > 1 and share > _SHORTEST_SHARE:
            share /= 2
            continue
        use, loss = time * _mean(use_1, use_2, use_3, use_4), time * _mean(loss_1, loss_2, loss_3, loss_4)
        possible = min(use, min(chlorine, spare / kinetics.organic_yield) if kinetics.organic_yield else chlorine)
        used, chlorine = used + possible, max(chlorine - loss + (use - possible), 0.0)
        left -= share
        share = min(2 * share if excess < 1 / 16 else share, left)  # the excess goes with the step's fourth power
    return chlorine, used


@inline_kernel
def _mean(first: Any, second: Any, third: Any, fourth: Any) -> Any:
    return (first + 2 * (second + third) + fourth) * (1 / 6)


@inline_kernel
def _losses(kinetics: Kinetics, rates: Any, chlorine: Any, organic: Any, used: Any) -> tuple[Any, Any]:
    """The rates at which chlorine is lost, in mg/L per second: in all, and to organic matter alone."""
    chlorine = max(chlorine, _TRACE)
    use = rates.byproducts * chlorine * max(organic - kinetics.organic_yield * used, 0.0)
    loss = use + min(max(rates.decay * chlorine, -rates.most_at_wall), rates.most_at_wall)
    return (loss + rates.bulk * _potential(kinetics, rates, chlorine) if rates.bulk else loss), use


@inline_kernel
def _potential(kinetics: Kinetics, rates: Any, chlorine: Any) -> Any:
    limit, towards = kinetics.limiting_potential, math.copysign(1.0, rates.bulk)
    if rates.order == 0:
        return 0 * chlorine + 1
    if rates.order < 0:
        return chlorine / max(limit - towards * chlorine, _TRACE)
    beyond_limit = max(towards * (chlorine - limit), 0.0) if limit else chlorine
    if rates.order == 1:
        return beyond_limit
    return beyond_limit * (chlorine if rates.order == 2 else chlorine ** (rates.order - 1))
