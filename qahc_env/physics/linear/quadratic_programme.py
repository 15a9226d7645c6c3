"""The QP of the chlorine MPC, and its solver: Bertsekas's projected Newton method.

With doses u by booster and block, and predictions y = held + effects' (u - last), it minimises

    tracking_weight |y - setpoint|^2 (sensors only) + change_weight |change in u|^2 + prices' u
    + BOUND_WEIGHT |y outside [low, high]|^2,    subject to 0 <= u <= max_dose.
"""

import math

import numpy as np

from qahc_env.compiled.jit import kernel, simd_kernel
from qahc_env.compiled.packed import Floats, Matrix, Packed

BOUND_WEIGHT = 1000.0

_MOST_STEPS = 200
_MOST_HALVINGS = 30
_SUFFICIENT_DECREASE = 1e-4  # Armijo's: the share of the promised fall in cost that a step must achieve
_TOLERANCE = 1e-6  # mg/L
_NEAR_BOUND = 1e-3  # mg/L


class Programme(Packed):
    held: Floats  # by row: the prediction if the last doses are held
    effects: Matrix  # by unknown and row
    last: Floats  # by unknown: its booster's last dose
    prices: Floats
    blocks: int  # unknowns per booster
    tracked: int  # the first rows, which are the sensors'
    setpoint: float
    low: float
    high: float
    max_dose: float
    tracking_weight: float
    change_weight: float


class Solver(Packed):
    doses: Floats  # the solution
    start: Floats
    gradient: Floats
    direction: Floats
    slopes: Floats  # by row
    outside: Floats  # by row: 1 where the prediction is out of bounds
    counted: Floats  # and where the Hessian takes it to be
    hessian: Matrix
    factor: Matrix


def empty_solver(programme: Programme) -> Solver:
    unknowns, rows = programme.effects.shape
    return Solver(
        **dict.fromkeys(("doses", "start", "gradient", "direction"), np.zeros(unknowns)),
        **dict.fromkeys(("slopes", "outside", "counted"), np.zeros(rows)),
        **dict.fromkeys(("hessian", "factor"), np.zeros((unknowns, unknowns))),
    )


@kernel
def minimise(programme: Programme, solver: Solver) -> None:
    """Every step stays within the boosters' capacity and lowers the cost, so the doses are always usable."""
    doses, start = solver.doses, solver.start
    for unknown in range(len(doses)):
        doses[unknown] = _within_capacity(programme, programme.last[unknown])
    _start_hessian(programme, solver)
    cost = _cost(programme, solver)
    for _ in range(_MOST_STEPS):
        _update_hessian(programme, solver)
        _find_direction(programme, solver)
        before, length = cost, 1.0
        for unknown in range(len(doses)):
            start[unknown] = doses[unknown]
        for halvings in range(_MOST_HALVINGS):
            promised = moved = 0.0
            for unknown in range(len(doses)):
                doses[unknown] = _within_capacity(programme, start[unknown] + length * solver.direction[unknown])
                promised += solver.gradient[unknown] * (doses[unknown] - start[unknown])
                moved = max(moved, abs(doses[unknown] - start[unknown]))
            if moved < _TOLERANCE and halvings == 0:
                return
            cost = _cost(programme, solver)
            if cost <= before + _SUFFICIENT_DECREASE * min(promised, 0.0):
                break
            length /= 2
        else:
            return  # only rounding is left


@kernel
def _within_capacity(programme: Programme, dose: float) -> float:
    return min(max(dose, 0.0), programme.max_dose)


@simd_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    result = 0.0
    for at in range(len(left)):
        result += left[at] * right[at]
    return result


@simd_kernel
def _cost(programme: Programme, solver: Solver) -> float:
    """The cost of `solver.doses`. It also sets `solver.slopes` and `solver.outside`, for each prediction."""
    values, cost = solver.slopes, 0.0
    for row in range(len(values)):
        values[row] = programme.held[row]
    for unknown, dose in enumerate(solver.doses):
        cost += programme.prices[unknown] * dose + programme.change_weight * _change(programme, solver, unknown) ** 2
        effects, rise = programme.effects[unknown], dose - programme.last[unknown]
        for row in range(len(values)):
            values[row] += rise * effects[row]
    low, high = programme.low, programme.high
    setpoint, weight = programme.setpoint, programme.tracking_weight
    tracked = programme.tracked
    for row in range(len(values)):
        value = values[row]
        error = value - setpoint if row < tracked else 0.0
        excess = value - high if value > high else value - low if value < low else 0.0
        cost += weight * error * error + BOUND_WEIGHT * excess * excess
        values[row], solver.outside[row] = 2 * (weight * error + BOUND_WEIGHT * excess), excess != 0
    return cost


@kernel
def _change(programme: Programme, solver: Solver, unknown: int) -> float:
    previous = solver.doses[unknown - 1] if unknown % programme.blocks else programme.last[unknown]
    return solver.doses[unknown] - previous


@kernel
def _start_hessian(programme: Programme, solver: Solver) -> None:
    """Set the Hessian's lower triangle as if every prediction were within bounds."""
    effects, hessian = programme.effects, solver.hessian
    weight = 2 * programme.change_weight
    for unknown in range(len(effects)):
        for other in range(unknown + 1):
            product = _dot(effects[unknown, : programme.tracked], effects[other])
            hessian[unknown, other] = 2 * programme.tracking_weight * product
        hessian[unknown, unknown] += weight
        if unknown % programme.blocks:
            hessian[unknown - 1, unknown - 1] += weight
            hessian[unknown, unknown - 1] -= weight
    for row in range(len(solver.counted)):
        solver.counted[row] = 0.0


@kernel
def _update_hessian(programme: Programme, solver: Solver) -> None:
    effects = programme.effects
    for row in range(len(solver.counted)):
        weight = 2 * BOUND_WEIGHT * (solver.outside[row] - solver.counted[row])
        if not weight:
            continue
        solver.counted[row] = solver.outside[row]
        for unknown in range(len(effects)):
            if effects[unknown, row]:
                for other in range(unknown + 1):
                    solver.hessian[unknown, other] += weight * effects[unknown, row] * effects[other, row]


@kernel
def _find_direction(programme: Programme, solver: Solver) -> None:
    """The Newton direction, by Cholesky. A dose that is pressed against a bound is first uncoupled from the others."""
    gradient, direction = solver.gradient, solver.direction
    hessian, factor = solver.hessian, solver.factor
    near = 0.0
    for unknown, dose in enumerate(solver.doses):
        change = _change(programme, solver, unknown)
        gradient[unknown] = programme.prices[unknown] + _dot(programme.effects[unknown], solver.slopes)
        if (unknown + 1) % programme.blocks:
            change -= _change(programme, solver, unknown + 1)
        gradient[unknown] += 2 * programme.change_weight * change
        near = max(near, abs(_within_capacity(programme, dose - gradient[unknown] / hessian[unknown, unknown]) - dose))
    pressed = solver.start  # as scratch space: `minimise` fills it afresh after this
    for unknown, dose in enumerate(solver.doses):
        pressed[unknown] = (dose if gradient[unknown] > 0 else programme.max_dose - dose) <= min(near, _NEAR_BOUND)
        row = factor[unknown]
        for other in range(unknown):
            coupled = not (pressed[unknown] or pressed[other])
            left = hessian[unknown, other] - _dot(row[:other], factor[other]) if coupled else 0.0
            row[other] = left / factor[other, other]
        row[unknown] = math.sqrt(max(hessian[unknown, unknown] - _dot(row[:unknown], row), 1e-12))
        direction[unknown] = (-gradient[unknown] - _dot(row[:unknown], direction)) / row[unknown]
    for unknown in range(len(direction) - 1, -1, -1):
        direction[unknown] /= factor[unknown, unknown]
        for other in range(unknown):
            direction[other] -= factor[unknown, other] * direction[unknown]
