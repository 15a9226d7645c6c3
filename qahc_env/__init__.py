"""Gymnasium environments for quality-aware hydraulic control of drinking-water networks.

Importing this package registers the tasks. The names below are all of its public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

import gymnasium

from qahc_env.errors import InputError, Notice
from qahc_env.scenario import BUILT_IN, CUSTOM_ARGUMENTS

if TYPE_CHECKING:
    from qahc_env.evaluation.evaluate import evaluate
    from qahc_env.evaluation.results import Results
    from qahc_env.physics.linear.metrics import full_gramian, gramian_metrics, target_gramian
    from qahc_env.scenario.placement import place_boosters
    from qahc_env.task.physics import Physics
    from qahc_env.wrappers import OnOffActions

__version__ = "0.2.0"
__all__ = [
    "InputError", "Notice", "OnOffActions", "Physics", "Results", "evaluate", "full_gramian", "gramian_metrics",
    "place_boosters", "target_gramian",
]  # fmt: skip

# Imported at first use, so that registering the tasks loads no compiler.
_LAZY_MODULES = {
    "OnOffActions": "wrappers",
    "Physics": "task.physics",
    "Results": "evaluation.results",
    "evaluate": "evaluation.evaluate",
    "place_boosters": "scenario.placement",
    **dict.fromkeys(("full_gramian", "gramian_metrics", "target_gramian"), "physics.linear.metrics"),
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY_MODULES[name]}"), name)


for _task in (*BUILT_IN, *CUSTOM_ARGUMENTS):
    gymnasium.register(
        _task,
        entry_point="qahc_env.env:QAHCEnv",
        vector_entry_point="qahc_env.vector:QAHCVectorEnv",
        kwargs={"scenario": _task, **CUSTOM_ARGUMENTS.get(_task, {})},
    )
