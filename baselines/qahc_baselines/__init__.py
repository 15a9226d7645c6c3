"""Baseline policies, and plans for operators. The names below are all of this package's public interface."""

import functools
import importlib
import inspect
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from qahc_env.errors import InputError, suggest

if TYPE_CHECKING:
    from qahc_baselines.estimation.model import Model
    from qahc_baselines.planning.plan import plan

__all__ = ["NAMES", "Model", "make", "plan"]

# Each is imported when it is asked for, because the optimisers take seconds to load.
_HOMES = {
    "random": "simple:Random",
    "constant": "simple:Constant",
    "rules": "rules:Rules",
    "price-rule": "price_rule:PriceRule",
    "file-controls": "rules:FileControls",
    "miqcqp": "paper.miqcqp:Miqcqp",
    "coupled-rank": "paper.coupled:CoupledRank",
    "coupled-energy": "paper.coupled:CoupledEnergy",
    "economic-mpc": "planning.economic_mpc:EconomicMpc",
    "oracle": "planning.oracle:Oracle",
}
_WORK_VALVES = ("random", "file-controls", "economic-mpc", "oracle")
_LAZY_MODULES = {"Model": "estimation.model", "plan": "planning.plan"}
NAMES = tuple(_HOMES)
"""The names that `make` takes."""


def make(name: str, env: gym.Env[Any, Any], **options: Any) -> Any:
    """Return a baseline policy. Call its `reset()` after the environment's, and then `policy(observation)` each step.

    `random` draws any valves of the action, and `economic-mpc` and `oracle` search them. The others leave them to the
    file's controls.

    Args:
        name: One of `NAMES`.
        env: The environment that it will play.
        **options: The policy's own.

            - `random`: `seed`.
            - `constant`: `speeds` (relative) and `doses` (mg/L), in place of the best ones on `train`.
            - `economic-mpc`: `effort` (1), which scales the search; and `weight` (0), the paper's on the Gramian's
              trace.
            - `oracle`: `effort` (1), and `hours_beyond` (48), how far it plans past a week task's end.
            - `miqcqp`: `time_limit` (60 s per solve). A limit of 1,000 nodes comes first, so that the machine's load
              does not change results.

            `miqcqp`, `coupled-energy` and `coupled-rank` take two options that the paper lacks:

            - `switching` (False): keep `pumps.max_starts`, `min_run` and `min_rest`. A pump that has no start left
              runs on until it has one.
            - `margin` (0): raises each tank's reserve by this share of the room above it. It must be below 1.

            `coupled-energy` and `coupled-rank` also take these:

            - `weight`: on the trace. A number, or one for each set of targets. The default depends on the task.
            - `eigenvalue_weight` (0): on the smallest eigenvalue. With `coupled-rank` and `rank_by="eigenvalues"`, this
              gives the paper's general problem.
            - `targets`: node ids, or for the energy proxy several lists of them. A tank counts while it takes in water.
            - `pipe_ends` (False): adds the first and last cell of each pipe at a target.
            - `path`: the link ids of an important path. Chlorine that leaves it does not count.
            - `level`: the least rank, by default the number of targets less one. Or the least trace of each set, as a
              share of its mean at full speed, by default 0. With `weight` and `level` at 0, no Gramian is used.
            - `rank_by`: `"reach"` counts the targets whose step response passes 5 %. `"eigenvalues"` is the Gramian's
              rank, and `"stable"` is the constraint as the paper prints it.
            - `stages`: `{hour: {option: value}}`, for other options from that hour of each day on. A stage may also set
              `proxy` to `"rank"` or `"energy"`, which resets `level`.
    """
    if name not in _HOMES:
        raise InputError(f"there is no baseline {name!r}. {suggest(str(name), NAMES)}")
    module, _, policy = _HOMES[name].partition(":")
    maker = getattr(importlib.import_module(f"{__name__}.{module}"), policy)
    _, *parameters = inspect.signature(maker).parameters.values()
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
        known = [parameter.name for parameter in parameters]
        if unknown := set(options) - set(known):
            advice = suggest(min(unknown), known) if known else "It takes none."
            raise InputError(f"{name} has no option {min(unknown)!r}. {advice}")
    from qahc_baselines.valves import ValvesByTheFile
    from qahc_env.prediction import CommandTable

    unwrapped: Any = env.unwrapped
    if name in _WORK_VALVES or not CommandTable(unwrapped.scenario).is_optional.any():
        return maker(unwrapped, **options)
    return ValvesByTheFile(functools.partial(maker, **options), unwrapped)


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)
