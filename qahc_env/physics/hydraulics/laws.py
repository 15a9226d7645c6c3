"""Head loss along a branch, and its gradient, in EPANET's forms."""

import math
from typing import Any

import numpy as np

from qahc_env.compiled.blocks import WIDTH, Indices, block_at, block_sum, blocks_with, filled, where
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel, separate_kernel
from qahc_env.compiled.packed import Floats, Ints, Packed, record, table
from qahc_env.physics.hydraulics import HIGHEST_LIFT
from qahc_env.physics.hydraulics.power import exp2, log2
from qahc_env.physics.hydraulics.tables import Curves, X, interpolate

POWER_LAW, DARCY_LAW, CURVE_LAW, CONSTANT_POWER_LAW, BREAKER_LAW, RELIEVED_LAW = range(6)

LEAST_GRADIENT = 1e-6  # s/m2
SEEPAGE = 1e-15  # m2/s through a link that is shut. It gives a head to nodes that are cut off, and carries no water
LINEAR_BELOW = 1e-3  # of a branch's typical flow, where the true gradient tends to zero
_JUMP_WIDTH = 1e-8  # m3/s
_LAMINAR, _TURBULENT = 2000.0, 4000.0  # Reynolds numbers
_LOG2_TURBULENT = math.log2(_TURBULENT)


class Laws(Packed):
    """By branch. Loss = offset + resistance * (flow / scale) ** exponent + minor * flow ** 2, for a power law."""

    form: Ints
    offset: Floats
    resistance: Floats
    scale: Floats  # a typical flow
    exponent: Floats
    minor: Floats
    wears: Ints  # a pipe with a power law, whose resistance is to be multiplied by `friction_factor`
    reynolds: Floats  # under Darcy's law: at the typical flow
    roughness: Floats  # and over the diameter
    curve: Ints
    stretch: Floats  # of the curve along its flow axis
    relief: Floats  # m less that a demand needs at every flow, down to none
    lowest: Floats
    highest: Floats
    jump: Floats  # m by which the loss is lower at flows below `jump_flow`
    jump_flow: Floats
    target: Floats  # the head that a PRV or a PSV keeps, while it follows its setting. Otherwise NaN

    powered_blocks: Indices  # the first branch of each block with an exponent other than 2
    darcy_blocks: Indices
    roughness_factor: float  # on `roughness`
    friction_factor: float


class Losses(Packed):
    """By branch, at the flows that `find_losses` was last given."""

    loss: Floats
    gradient: Floats
    typical_secant: Floats  # of the friction, at the typical flow
    relative_secant: Floats  # over that: (flow / scale) ** (exponent - 1), for a power law
    exponent: Floats  # under Darcy's law it changes with the flow


LAW = record(**{name: float for name, kind in Laws.__annotations__.items() if kind in (Floats, Ints)})


def law_table(count: int, **columns: Any) -> Any:
    """A table of `LAW`. By default a branch loses no head, and has no bounds."""
    usual = {"form": POWER_LAW, "scale": 1.0, "exponent": 2.0, "stretch": 1.0, "target": np.nan}
    return table(LAW, count, **usual | {"lowest": -np.inf, "highest": np.inf} | columns)


def pack_laws(rows: Any) -> Laws:
    return Laws(
        **{name: rows[name] for name in LAW.names or ()},
        powered_blocks=blocks_with(rows["exponent"] != 2),
        darcy_blocks=blocks_with(rows["form"] == DARCY_LAW),
        roughness_factor=1.0,
        friction_factor=1.0,
    )


def no_losses(laws: Laws) -> Losses:
    zeros = np.zeros(len(laws.form))
    return Losses(loss=zeros, gradient=zeros, typical_secant=zeros, relative_secant=zeros, exponent=laws.exponent)


@kernel
def find_losses(laws: Laws, flows: np.ndarray, losses: Losses) -> None:
    """`head_loss` for all branches with a power law or Darcy's.

    It takes several short loops, because a processor overlaps few turns of a long one.
    """
    keep_loops_rolled()
    secants, friction_factor = losses.relative_secant, laws.friction_factor
    for first in range(0, len(flows), WIDTH):
        at = block_at(first)
        per_scale = 1.0 / laws.scale[at]  # which need not wait for the flows, as a division of them would
        secants[at] = max(abs(flows[at]) * per_scale, LINEAR_BELOW)
        losses.typical_secant[at] = where(laws.wears[at] == 1, friction_factor, 1.0) * laws.resistance[at] * per_scale
    for first in laws.powered_blocks:
        at = block_at(first)
        logarithm = log2(secants[at])
        secants[at] = laws.exponent[at] * logarithm - logarithm
    for first in laws.powered_blocks:
        at = block_at(first)
        secants[at] = exp2(secants[at])
    if len(laws.darcy_blocks):
        _add_darcy_factors(laws, losses)
    for first in range(0, len(flows), WIDTH):
        at = block_at(first)
        flow = flows[at]
        size = max(abs(flow), LINEAR_BELOW * laws.scale[at])
        friction, minor = losses.typical_secant[at] * secants[at], laws.minor[at] * size
        slope = losses.exponent[at] * friction + 2.0 * minor
        losses.loss[at], losses.gradient[at] = _along_secant(laws.offset[at], flow, size, friction + minor, slope)


@separate_kernel
def _add_darcy_factors(laws: Laws, losses: Losses) -> None:
    keep_loops_rolled()
    smooth, logarithm = losses.loss, losses.gradient  # as scratch space
    for first in laws.darcy_blocks:
        at = block_at(first)
        logarithm[at] = log2(losses.relative_secant[at] * laws.reynolds[at])
    for first in laws.darcy_blocks:
        at = block_at(first)
        smooth[at] = _smooth_term(logarithm[at])
    for first in laws.darcy_blocks:
        at = block_at(first)
        logarithm[at] = log2(_rough_term(laws, at) + smooth[at])
    for first in laws.darcy_blocks:
        at = block_at(first)
        ratio, is_darcy = losses.relative_secant[at], laws.form[at] == DARCY_LAW
        terms = smooth[at], _rough_term(laws, at), logarithm[at]
        factor, elasticity = _darcy_factors(ratio * laws.reynolds[at], *terms)
        losses.relative_secant[at] = where(is_darcy, factor * ratio, ratio)
        losses.exponent[at] = where(is_darcy, 2.0 + elasticity, laws.exponent[at])


@inline_kernel
def head_loss(curves: Curves, laws: Laws, branch: int, flow: float) -> tuple[float, float]:
    size = max(abs(flow), LINEAR_BELOW * laws.scale[branch])
    rise, slope = _rise(curves, laws, branch, size)
    loss, gradient = _along_secant(laws.offset[branch], flow, size, rise / size, slope)
    jump = laws.jump[branch]
    if jump > 0:
        side = side_of_jump(laws, branch, flow)
        if side == 0:
            return loss + jump * ((flow - laws.jump_flow[branch]) / _JUMP_WIDTH - 0.5), gradient + jump / _JUMP_WIDTH
        if side < 0:
            return loss - jump, gradient
    return loss, gradient


@inline_kernel
def _along_secant(offset: Any, flow: Any, size: Any, secant: Any, slope: Any) -> tuple[Any, Any]:
    """The loss and its gradient, from a law's secant and slope at `size`. At smaller flows the law is that secant."""
    gradient = max(where(size > abs(flow), secant, slope), 0.0) + LEAST_GRADIENT
    return offset + (secant + LEAST_GRADIENT) * flow, gradient


@kernel
def side_of_jump(laws: Laws, branch: int, flow: float) -> int:
    """-1 below it, 1 above it, and 0 on the steep ramp that stands for it."""
    beyond = flow - laws.jump_flow[branch]
    return 0 if abs(beyond) <= _JUMP_WIDTH / 2 else 1 if beyond > 0 else -1


@kernel
def _rise(curves: Curves, laws: Laws, branch: int, flow: float) -> tuple[float, float]:
    """How much more head is lost at this positive flow than at none, and the slope of that."""
    form, resistance = laws.form[branch], laws.resistance[branch]
    minor = laws.minor[branch] * flow * flow
    if form == POWER_LAW:
        ratio, exponent = flow / laws.scale[branch], laws.exponent[branch]
        resistance *= laws.friction_factor if laws.wears[branch] else 1.0
        rise = resistance * (ratio * ratio if exponent == 2.0 else math.pow(ratio, exponent))
        return rise + minor, (exponent * rise + 2 * minor) / flow
    if form == DARCY_LAW:
        ratio = flow / laws.scale[branch]
        reynolds, rough = filled(ratio * laws.reynolds[branch]), _rough_term(laws, branch)
        smooth = _smooth_term(log2(reynolds))
        factors, elasticities = _darcy_factors(reynolds, smooth, rough, log2(rough + smooth))
        # The formula is written for blocks, so each holds eight copies of one number.
        rise = block_sum(factors) / WIDTH * resistance * ratio**2
        return rise + minor, ((2 + block_sum(elasticities) / WIDTH) * rise + 2 * minor) / flow
    if form == CURVE_LAW:
        rise, slope = interpolate(curves, laws.curve[branch], flow / laws.stretch[branch], X)
        return resistance * rise, resistance * slope / laws.stretch[branch]
    if form == CONSTANT_POWER_LAW:
        lift = resistance / flow
        if lift > HIGHEST_LIFT:
            return HIGHEST_LIFT**2 / lift, HIGHEST_LIFT**2 / resistance
        return 2 * HIGHEST_LIFT - lift, lift / flow
    if form == RELIEVED_LAW:
        needed = resistance * (flow / laws.scale[branch]) ** 2
        return (needed - laws.relief[branch], 2 * needed / flow) if needed > laws.relief[branch] else (0.0, 0.0)
    setting = laws.offset[branch]  # of a pressure breaker
    return (minor - setting, 2 * minor / flow) if minor > setting else (0.0, 0.0)


@inline_kernel
def _smooth_term(log2_reynolds: Any) -> Any:
    """Of Swamee and Jain's formula. Dunlop's cubic takes it at the Reynolds number from which that holds."""
    return 5.74 * exp2(-0.9 * max(log2_reynolds, _LOG2_TURBULENT))


@inline_kernel
def _rough_term(laws: Laws, at: Any) -> Any:
    return laws.roughness_factor / 3.7 * laws.roughness[at]


@inline_kernel
def _darcy_factors(reynolds: Any, smooth: Any, rough: Any, log2_of_both: Any) -> tuple[Any, Any]:
    """For blocks, Darcy's f and d(ln f)/d(ln Re): laminar, Swamee and Jain's, or Dunlop's cubic between them."""
    is_turbulent, is_laminar = reynolds > _TURBULENT, reynolds < _LAMINAR
    z = -2 * math.log10(2) * log2_of_both
    per_yz = 1.0 / ((rough + smooth) * z)
    per_z = per_yz * (rough + smooth)
    a = per_z * per_z
    b = a * (2.0 - 0.00514215 * per_yz)
    r = reynolds * (1 / _LAMINAR)
    linear = 0.128 - 17.0 * a + 2.5 * b
    square = -0.128 + 13.0 * a - 2.0 * b
    cube = 0.032 - 3.0 * a + 0.5 * b
    between = 7.0 * a - b + r * (linear + r * (square + r * cube))
    elasticity = r * (linear + r * (2.0 * square + 3.0 * r * cube)) / between
    return (
        where(is_turbulent, a, where(is_laminar, 64.0 / reynolds, between)),
        where(is_turbulent, -3.6 / math.log(10) * smooth * per_yz, where(is_laminar, -1.0, elasticity)),
    )
