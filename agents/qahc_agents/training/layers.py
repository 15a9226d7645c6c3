"""A stack of linear layers with ReLU between them, and its gradients."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from qahc_agents.archive import Arrays


def initial_layers(
    names: Sequence[str], widths: Sequence[int], last_gain: float, generator: np.random.Generator
) -> Arrays:
    """Orthogonal weights, scaled so that ReLU keeps a signal's size, and no bias. `widths` start with the inputs."""
    arrays = {}
    for name, (inputs, outputs) in zip(names, itertools.pairwise(widths), strict=True):
        columns, triangle = np.linalg.qr(generator.standard_normal((max(inputs, outputs), min(inputs, outputs))))
        columns *= np.sign(triangle.diagonal()) * (last_gain if name == names[-1] else math.sqrt(2))
        arrays[f"{name}.weight"] = columns if outputs > inputs else columns.T
        arrays[f"{name}.bias"] = np.zeros(outputs)
    return arrays


class Layers:
    """It reads each layer's `weight` and `bias` in `parameters`, and writes their `gradients` in place."""

    def __init__(self, names: Sequence[str], parameters: Arrays, gradients: Arrays) -> None:
        self._layers = [(parameters[f"{name}.weight"], parameters[f"{name}.bias"]) for name in names]
        self._gradients = [(gradients[f"{name}.weight"], gradients[f"{name}.bias"]) for name in names]
        self._inputs: list[np.ndarray] = []  # of each layer, in the last call
        self._zeros: dict[tuple[int, ...], np.ndarray] = {}

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Samples x inputs in, samples x outputs out."""
        self._inputs = []
        for weight, bias in self._layers:
            if self._inputs:
                self._rectify(values)
            self._inputs.append(values)
            values = values @ weight.T
            values += bias
        return values

    def back_propagate(self, slopes: np.ndarray) -> None:
        """`slopes` are the loss's derivatives by the outputs of the last call."""
        ones = np.ones(len(slopes), np.float32)
        for at in reversed(range(len(self._layers))):
            inputs, (of_weight, of_bias) = self._inputs[at], self._gradients[at]
            np.dot(slopes.T, inputs, out=of_weight)
            np.dot(ones, slopes, out=of_bias)
            if at:
                slopes = np.dot(slopes, self._layers[at][0])  # `@` is ten times slower for a single output
                slopes *= inputs > 0

    def arrays(self) -> Arrays:
        """A copy, as `Weights` has them."""
        arrays: Arrays = {}
        for at, (weight, bias) in enumerate(self._layers):
            arrays |= {f"weight_{at}": weight.copy(), f"bias_{at}": bias.copy()}
        return arrays

    def _rectify(self, values: np.ndarray) -> None:
        """NumPy takes the maximum with an array of zeros three times as fast as with the number."""
        if values.shape not in self._zeros:
            self._zeros[values.shape] = np.zeros_like(values)
        np.maximum(values, self._zeros[values.shape], out=values)
