"""The sparse matrices behind the proxies. Importing this loads SciPy."""

from qahc_env.controllability.gramian import Gramian
from qahc_env.quality.linear import LinearModel, linear_model
from qahc_env.quality.route import Flows


def gramian_model(gramian: Gramian, flows: Flows) -> LinearModel:
    """The model whose target Gramian `measure` describes at these flows."""
    return linear_model(
        gramian.grid, flows, gramian.step, gramian.steps, gramian.boosters, gramian.outputs, gramian.weights
    )
