"""Head loss along a branch, and its gradient, in EPANET's forms."""

import math
from typing import Any

from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.hydraulics.params_and_state import CONSTANT_POWER_LAW, CURVE_LAW, DARCY_LAW, POWER_LAW, HydraulicParams
from qahc_env.hydraulics.tables import X, interpolate

LEAST_GRADIENT = 1e-6  # s/m2
LINEAR_BELOW = 1e-3  # of a branch's typical flow, where the true gradient tends to zero
HIGHEST_LIFT = 5000.0  # m; above it a constant-power pump follows its tangent, so that it has a shut-off head
_JUMP_WIDTH = 1e-8  # m3/s


@inline_kernel
def head_loss(params: HydraulicParams, law: Any, branch: int, flow: float) -> tuple[float, float]:
    size = max(abs(flow), LINEAR_BELOW * law.scale)
    if law.form == POWER_LAW:
        ratio = size / law.scale
        rise = law.resistance * (ratio * ratio if law.exponent == 2.0 else math.pow(ratio, law.exponent))
        minor = law.minor * size * size
        rise, slope = rise + minor, (law.exponent * rise + 2 * minor) / size
    else:
        rise, slope = _other_rise(params, law, branch, size)
    if size > abs(flow):
        slope = rise / size
    loss, gradient = law.offset + (rise / size + LEAST_GRADIENT) * flow, max(slope, 0.0) + LEAST_GRADIENT
    if law.jump > 0:
        side = side_of_jump(law, flow)
        if side == 0:
            return loss + law.jump * ((flow - law.jump_flow) / _JUMP_WIDTH - 0.5), gradient + law.jump / _JUMP_WIDTH
        if side < 0:
            return loss - law.jump, gradient
    return loss, gradient


@kernel
def side_of_jump(law: Any, flow: float) -> int:
    """-1 below it, 1 above it, and 0 on the steep ramp that stands for it."""
    beyond = flow - law.jump_flow
    return 0 if abs(beyond) <= _JUMP_WIDTH / 2 else 1 if beyond > 0 else -1


@kernel
def _other_rise(params: HydraulicParams, law: Any, branch: int, flow: float) -> tuple[float, float]:
    """How much more head is lost at this positive flow than at none, and the slope of that."""
    minor = law.minor * flow * flow
    if law.form == DARCY_LAW:
        link = params.links[branch]
        reynolds = 4 * flow / (math.pi * link.diameter * params.viscosity)
        friction, elasticity = _friction_factor(reynolds, link.roughness / link.diameter)
        rise = friction * law.resistance * (flow / law.scale) ** 2
        return rise + minor, ((2 + elasticity) * rise + 2 * minor) / flow
    if law.form == CURVE_LAW:
        rise, slope = interpolate(params.curves, law.curve, flow / law.stretch, X)
        return law.resistance * rise, law.resistance * slope / law.stretch
    if law.form == CONSTANT_POWER_LAW:
        lift = law.resistance / flow
        if lift > HIGHEST_LIFT:
            return HIGHEST_LIFT**2 / lift, HIGHEST_LIFT**2 / law.resistance
        return 2 * HIGHEST_LIFT - lift, lift / flow
    return (minor - law.offset, 2 * minor / flow) if minor > law.offset else (0.0, 0.0)  # a pressure breaker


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
    linear, square, cube = 0.128 - 17 * a + 2.5 * b, -0.128 + 13 * a - 2 * b, 0.032 - 3 * a + 0.5 * b
    friction = 7 * a - b + r * (linear + r * (square + r * cube))
    return friction, r * (linear + r * (2 * square + 3 * r * cube)) / friction
