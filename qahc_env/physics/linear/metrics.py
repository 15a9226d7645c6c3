"""Dense Gramians of a linear model, and their metrics: for study, not for stepping."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qahc_env import limits
from qahc_env.physics.linear.gramian import EIGENVALUE_FLOOR, Gramian
from qahc_env.physics.linear.state_space import LinearModel, linear_model
from qahc_env.physics.transport.route import Flows

_STEPS_PER_PRODUCT = 64


class Metrics(NamedTuple):
    """All but the trace are those of the controllable subspace, and 0 when there is none."""

    rank: int
    trace: float
    log_det: float
    smallest: float
    largest: float


def full_gramian(model: LinearModel) -> np.ndarray:
    """Return the controllability Gramian of all states: the sum of `A^k B B' A'^k` over `k < steps`.

    Args:
        model: From the environment's `gramian_model()`. The states are every node, and then every cell.
    """
    return target_gramian(model._replace(C=sparse.eye_array(model.A.shape[0], format="csr")))


def target_gramian(model: LinearModel) -> np.ndarray:
    """Return the Gramian of the targets: `C W C'`, where `W` is the full Gramian.

    Args:
        model: From the environment's `gramian_model()`.
    """
    size = model.C.shape[0]
    limits.check("Gramian", "entries", size**2, limits.RECORDED_VALUES)
    gramian, state = np.zeros((size, size)), model.B.toarray()
    for first in range(0, model.steps, _STEPS_PER_PRODUCT):
        responses = []
        for _ in range(min(_STEPS_PER_PRODUCT, model.steps - first)):
            responses.append(model.C @ state)
            state = model.A @ state
        block = np.hstack(responses)
        gramian += block @ block.T
    return gramian


def gramian_metrics(gramian: np.ndarray, floor: float = EIGENVALUE_FLOOR) -> Metrics:
    """Return a Gramian's `rank`, `trace`, `log_det`, and its `smallest` and `largest` eigenvalue.

    All but the trace are those of the controllable subspace, and 0 if there is none.

    Args:
        gramian: From `target_gramian` or `full_gramian`.
        floor: The controllable subspace is that of the eigenvalues above this.
    """
    values = np.linalg.eigvalsh(gramian)
    kept = values[values > floor]
    smallest, largest = kept[[0, -1]].tolist() if len(kept) else (0.0, 0.0)
    return Metrics(len(kept), float(np.trace(gramian)), float(np.log(kept).sum()), smallest, largest)


def gramian_model(gramian: Gramian, flows: Flows) -> LinearModel:
    """The model whose target Gramian `measure` describes at these flows."""
    step, steps = gramian.step, gramian.steps
    return linear_model(gramian.grid, flows, step, steps, gramian.boosters, gramian.outputs, gramian.weights)
