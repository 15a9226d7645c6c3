"""The Adam optimiser (Kingma and Ba 2015), on named arrays that share one buffer."""

import math

import numpy as np

from qahc_agents.archive import Arrays

_MEAN_DECAY, _SQUARE_DECAY = 0.9, 0.999
_EPSILON = 1e-5
# The moments of a unit that is never active decay to subnormal numbers, on which processors are slow.
_NEGLIGIBLE, _STEPS_BETWEEN_CLEARINGS = 1e-30, 64


class Adam:
    """It holds the `parameters`, and their `gradients`, which the caller fills before each step."""

    def __init__(self, start: Arrays) -> None:
        self._shapes = {name: array.shape for name, array in start.items()}
        self._values = np.concatenate([array.ravel() for array in start.values()], dtype=np.float32)
        self._gradient, self._mean, self._square = np.zeros((3, len(self._values)), np.float32)
        self._steps = 0
        self.parameters, self.gradients = self._by_name(self._values), self._by_name(self._gradient)

    def step(self, rate: float, longest_gradient: float) -> None:
        gradient = self._gradient
        if (length := float(np.linalg.norm(gradient))) > longest_gradient:
            gradient *= longest_gradient / length
        self._steps += 1
        self._mean += (1 - _MEAN_DECAY) * (gradient - self._mean)
        self._square += (1 - _SQUARE_DECAY) * (gradient * gradient - self._square)
        # Both moments start at zero, and so have gathered only these shares of their weight.
        mean_share, root_share = 1 - _MEAN_DECAY**self._steps, math.sqrt(1 - _SQUARE_DECAY**self._steps)
        self._values -= rate * root_share / mean_share * self._mean / (np.sqrt(self._square) + _EPSILON * root_share)
        if self._steps % _STEPS_BETWEEN_CLEARINGS == 0:
            for moment in (self._mean, self._square):
                moment[np.abs(moment) < _NEGLIGIBLE] = 0.0

    def state(self) -> Arrays:
        """By each parameter's number, as a checkpoint has the state of any optimiser."""
        steps = {f"{at}/step": np.array(self._steps, np.float32) for at in range(len(self._shapes))}
        return steps | {name: moment.copy() for name, moment in self._moments().items()}

    def restore(self, state: Arrays) -> None:
        self._steps = int(state["0/step"])
        for name, moment in self._moments().items():
            moment[...] = state[name]

    def _moments(self) -> Arrays:
        kinds = {"exp_avg": self._by_name(self._mean), "exp_avg_sq": self._by_name(self._square)}
        return {f"{at}/{kind}": kinds[kind][name] for at, name in enumerate(self._shapes) for kind in kinds}

    def _by_name(self, buffer: np.ndarray) -> Arrays:
        parts = np.split(buffer, np.cumsum([*map(math.prod, self._shapes.values())])[:-1])
        return {name: part.reshape(shape) for (name, shape), part in zip(self._shapes.items(), parts, strict=True)}
