"""Baseline policies, and plans for operators. The names below are all of this package's public interface."""

import importlib
import inspect
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from qahc_env.errors import InputError, suggest

if TYPE_CHECKING:
    from qahc_baselines.planning.plan import plan

__all__ = ["NAMES", "make", "plan"]

# Each is imported when it is asked for, because the optimisers take seconds to load.
_HOMES = {
    "random": "simple:Random",
    "constant": "simple:Constant",
    "rules": "rules:Rules",
    "price-rule": "price_rule_tuning:PriceRule",
    "file-controls": "rules:FileControls",
    "miqcqp": "paper.miqcqp:Miqcqp",
    "coupled-rank": "paper.coupled:CoupledRank",
    "coupled-energy": "paper.coupled:CoupledEnergy",
    "economic-mpc": "planning.economic_mpc:EconomicMpc",
    "oracle": "planning.oracle:Oracle",
}
NAMES = tuple(_HOMES)


def make(name: str, env: gym.Env[Any, Any], **options: Any) -> Any:
    """A policy for this environment's scenario: call `reset()` after the environment's, then `policy(observation)`."""
    if name not in _HOMES:
        raise InputError(f"there is no baseline {name!r}. {suggest(str(name), NAMES)}")
    module, _, policy = _HOMES[name].partition(":")
    maker = getattr(importlib.import_module(f"{__name__}.{module}"), policy)
    _, *parameters = inspect.signature(maker).parameters.values()
    if all(parameter.kind != parameter.VAR_KEYWORD for parameter in parameters):
        known = [parameter.name for parameter in parameters]
        for option in sorted(set(options) - set(known)):
            raise InputError(
                f"{name} has no option {option!r}. {suggest(option, known) if known else 'It takes none.'}"
            )
    return maker(env.unwrapped, **options)


def __getattr__(name: str) -> Any:
    if name != "plan":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.planning.plan").plan
