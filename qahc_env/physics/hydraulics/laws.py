"""Head loss along a branch, and its gradient, in EPANET's forms."""

import math
from typing import Any

from qahc_env.compiled.blocks import WIDTH, block_at, where
from qahc_env.compiled.jit import inline_kernel, keep_loops_rolled, kernel
from qahc_env.physics.hydraulics import HIGHEST_LIFT
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork, Laws
from qahc_env.physics.hydraulics.power import exp2, log2
from qahc_env.physics.hydraulics.tables import X, interpolate

POWER_LAW, DARCY_LAW, CURVE_LAW, CONSTANT_POWER_LAW, BREAKER_LAW, RELIEVED_LAW = range(6)

LEAST_GRADIENT = 1e-6  # s/m2
SEEPAGE = 1e-15  # m2/s through a link that is shut. It gives a head to nodes that are cut off, and carries no water
LINEAR_BELOW = 1e-3  # of a branch's typical flow, where the true gradient tends to zero
_JUMP_WIDTH = 1e-8  # m3/s


@kernel
def find_relative_secants(params: HydraulicParams, state: HydraulicState, work: HydraulicWork) -> None:
    """Fill `work.relative_secant`, in three short loops, because a processor overlaps few turns of a long one."""
    keep_loops_rolled()
    laws, secants = work.laws, work.relative_secant
    for first in range(0, len(secants), WIDTH):
        at = block_at(first)
        secants[at] = max(abs(state.flow[at]) / laws.scale[at], LINEAR_BELOW)
    for first in params.powered_blocks:
        at = block_at(first)
        logarithm = log2(secants[at])
        secants[at] = laws.exponent[at] * logarithm - logarithm
    for first in params.powered_blocks:
        at = block_at(first)
        secants[at] = exp2(secants[at])


@inline_kernel
def power_law_losses(work: HydraulicWork, at: Any, flow: Any) -> tuple[Any, Any]:
    """`head_loss` for a block of branches, as if all had power laws. `find_relative_secants` comes first."""
    laws = work.laws
    size = max(abs(flow), LINEAR_BELOW * laws.scale[at])
    friction, minor = laws.resistance[at] / laws.scale[at] * work.relative_secant[at], laws.minor[at] * size
    return _along_secant(laws.offset[at], flow, size, friction + minor, laws.exponent[at] * friction + 2.0 * minor)


@inline_kernel
def head_loss(params: HydraulicParams, laws: Laws, branch: int, flow: float) -> tuple[float, float]:
    size = max(abs(flow), LINEAR_BELOW * laws.scale[branch])
    rise, slope = _rise(params, laws, branch, size)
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
def _rise(params: HydraulicParams, laws: Laws, branch: int, flow: float) -> tuple[float, float]:
    """How much more head is lost at this positive flow than at none, and the slope of that."""
    form, resistance = laws.form[branch], laws.resistance[branch]
    minor = laws.minor[branch] * flow * flow
    if form == POWER_LAW:
        ratio, exponent = flow / laws.scale[branch], laws.exponent[branch]
        rise = resistance * (ratio * ratio if exponent == 2.0 else math.pow(ratio, exponent))
        return rise + minor, (exponent * rise + 2 * minor) / flow
    if form == DARCY_LAW:
        link = params.links[branch]
        reynolds = 4 * flow / (math.pi * link.diameter * params.viscosity)
        friction, elasticity = _friction_factor(reynolds, laws.stretch[branch] * link.roughness / link.diameter)
        rise = friction * resistance * (flow / laws.scale[branch]) ** 2
        return rise + minor, ((2 + elasticity) * rise + 2 * minor) / flow
    if form == CURVE_LAW:
        rise, slope = interpolate(params.curves, laws.curve[branch], flow / laws.stretch[branch], X)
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


@kernel
def _friction_factor(reynolds: float, relative_roughness: float) -> tuple[float, float]:
    """The Darcy factor f and d(ln f)/d(ln Re): laminar, Swamee and Jain's, or Dunlop's cubic between them."""
    if reynolds <= 2000:
        return 64 / reynolds, -1.0
    if reynolds >= 4000:
        smooth = 5.74 / reynolds**0.9
        total = relative_roughness / 3.7 + smooth
        return 0.25 / math.log10(total) ** 2, 1.8 * smooth / (total * math.log(total))
    y = relative_roughness / 3.7 + 0.00328895
    z = -2 * math.log10(y)
    a = 1 / (z * z)
    b = a * (2 - 0.00514215 / (y * z))
    r = reynolds / 2000
    linear = 0.128 - 17 * a + 2.5 * b
    square = -0.128 + 13 * a - 2 * b
    cube = 0.032 - 3 * a + 0.5 * b
    friction = 7 * a - b + r * (linear + r * (square + r * cube))
    return friction, r * (linear + r * (2 * square + 3 * r * cube)) / friction
