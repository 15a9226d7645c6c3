"""From a POLICY on the command line to something that makes it."""

import functools
import hashlib
import importlib
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import qahc_baselines
from qahc_agents.policy import Agent
from qahc_agents.shipped import shipped_weights
from qahc_agents.weights import ALGORITHMS, Weights, read_weights
from qahc_env.errors import InputError, suggest
from qahc_env.evaluation.player import PolicyMaker, make_env
from qahc_env.scenario.scenario import Scenario


class Maker(NamedTuple):
    make: PolicyMaker
    digest: str | None = None  # of its weights or its source, so that a changed policy is not resumed


def resolve(policy: str, scenario: Scenario) -> Maker:
    if policy in qahc_baselines.NAMES:
        return Maker(functools.partial(qahc_baselines.make, policy))
    if policy in ALGORITHMS:
        return agent_maker(shipped_weights(policy, scenario)[0], scenario)
    if os.path.isfile(policy) or policy.lower().endswith(".npz"):
        return agent_maker(read_weights(Path(policy)), scenario)
    if ":" in policy:
        return _imported(policy)
    known = suggest(policy, (*qahc_baselines.NAMES, *ALGORITHMS))
    raise InputError(f"{policy}: this is no policy's name, weights file or module:make_policy. {known}")


def agent_maker(weights: Weights, scenario: Scenario) -> Maker:
    Agent(weights, make_env(scenario, "train"))  # weights for another scenario are refused before any work
    return Maker(functools.partial(Agent, weights), weights.digest)


def _imported(policy: str) -> Maker:
    """The module is a name or a .py file. As with `python -m`, the current folder is searched first."""
    home, _, name = policy.rpartition(":")
    folder, module_name = (Path(home).parent, Path(home).stem) if home.endswith(".py") else (Path(), home)
    sys.path.insert(0, str(folder.resolve()))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"{policy}: {home} cannot be imported: {type(error).__name__}: {error}") from None
    make: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(make):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{policy}: {home} has no function {name!r}. {suggest(name, functions)}")
    source = Path(module.__file__ or "")
    return Maker(make, hashlib.sha256(source.read_bytes()).hexdigest()[:16] if source.is_file() else None)
