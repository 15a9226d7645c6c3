"""From a POLICY on the command line to something that makes it, and the policies that commands choose unasked."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import qahc_agents
import qahc_baselines
from qahc_agents.policy import Agent
from qahc_agents.shipped import shipped_weights
from qahc_agents.weights import ALGORITHMS, Weights, read_weights
from qahc_cli import output
from qahc_env.errors import InputError, suggest
from qahc_env.evaluation.dataset import References
from qahc_env.evaluation.environments import make_env
from qahc_env.evaluation.inputs import BUILT_IN, FilesRead
from qahc_env.evaluation.parcel import file_of
from qahc_env.evaluation.player import Played, Player, PolicyMaker
from qahc_env.scenario import BUILT_IN as BUILT_IN_TASKS
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario, usual_groups

_FILE_MODULE = "policy_file_"
_AGENT_EPISODES, _PLANNER_EPISODES = 100, 10  # of a dataset's reference policies
_imports = FilesRead()  # of all policies so far, as a module that they share is read only once


class Maker(NamedTuple):
    make: PolicyMaker
    digest: str | None = None  # of its weights or its source, so that a changed policy is not resumed
    inputs: str | None = BUILT_IN


def resolve(policy: str, scenario: Scenario) -> Maker:
    """Options follow the name, as in coupled-energy@weight=0.4 or ppo@training_seed=1."""
    name, *pairs = re.split(r"@(?=\w+=)", policy)
    options = dict(_option(policy, pair) for pair in pairs)
    if len(options) < len(pairs):
        raise InputError(f"{policy}: an option is given twice")
    if name in ALGORITHMS and set(options) == {"training_seed"}:
        return agent_maker(qahc_agents.load(name, make_env(scenario, "train"), **options).weights, scenario)
    maker = _resolved(name, scenario)
    if options and getattr(maker.make, "func", None) is Agent:
        raise InputError(f"{policy}: an agent takes no option, but for the training_seed of a shipped one")
    return maker._replace(make=functools.partial(maker.make, **options)) if options else maker


def _option(policy: str, pair: str) -> tuple[str, Any]:
    """Parse key=value. The value is as in a TOML file, but a single word needs no quotes, and Python's True will do."""
    key, _, text = pair.partition("=")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        if not re.fullmatch(r"[\w-]+", text):
            raise InputError(f"{policy}: {key}: {text!r} is not a number, a word or a list") from None
        return key, {"True": True, "False": False}.get(text, text)


def _resolved(policy: str, scenario: Scenario) -> Maker:
    if policy in qahc_baselines.NAMES:
        return Maker(functools.partial(qahc_baselines.make, policy))
    if policy in ALGORITHMS:
        return agent_maker(shipped_weights(policy, scenario)[0], scenario)
    if policy.endswith(".py"):
        raise InputError(f"{policy}: name the function that makes the policy, as in {policy}:make_policy")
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
    file = Path(home if home.endswith(".py") else f"{home}.py")
    is_file = home.endswith(".py") or os.path.isfile(file)
    sys.path.insert(0, str((file.parent if is_file else Path()).resolve()))
    try:
        with _imports:
            module = _module_of(file.resolve()) if is_file else importlib.import_module(home)
    except (Exception, SystemExit) as error:  # a script that parses its arguments exits
        raise InputError(f"{policy}: {home} cannot be imported: {type(error).__name__}: {error}") from None
    make: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(make):
        functions = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{policy}: {home} has no function {name!r}. {suggest(name, functions)}")
    source = Path(getattr(module, "__file__", None) or "")
    return Maker(make, _digest(source.read_bytes()) if source.is_file() else None, _imports.digest())


def _module_of(file: Path) -> ModuleType:
    """Import a file under a unique name. Under its own, Python would return any module of that name it had loaded."""
    name = _FILE_MODULE + _digest(bytes(file))
    if name not in sys.modules:
        _refuse_shadowed_neighbours(file.parent)
        spec: Any = importlib.util.spec_from_file_location(name, file)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _refuse_shadowed_neighbours(folder: Path) -> None:
    """A module beside this policy cannot be imported once another policy has loaded its namesake."""
    files = {name: Path(path) for name, module in list(sys.modules.items()) if (path := file_of(module))}
    for other in {file.parent for name, file in files.items() if name.startswith(_FILE_MODULE)} - {folder}:
        for name, file in files.items():
            is_theirs = file in (other / f"{name}.py", other / name / "__init__.py")
            if is_theirs and (own := folder / file.relative_to(other)).exists():
                raise ImportError(f"{file} would stand in for {own}. Run these policies in turn, with the same --out")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def usual_policies(scenario: Scenario) -> list[str]:
    names = ["rules", "price-rule"] if scenario.is_continuing else ["rules", "constant", "miqcqp", "coupled-energy"]
    if scenario.name not in BUILT_IN_TASKS:
        return [*names, "file-controls"]
    try:
        shipped_weights("ppo", scenario)
    except InputError:
        return names
    return [*names, "ppo"]


def reference_policies(scenario: Scenario) -> References:
    """The reference policies depend on the task, and not on what is observed, so its datasets share one scale."""
    scenario = load_scenario(scenario, observe=usual_groups(scenario))
    worst = "random", resolve("random", scenario).make
    if scenario.name in BUILT_IN_TASKS and scenario.hours == load_scenario(scenario.name).hours:
        with contextlib.suppress(InputError):  # no agent is shipped for this dosing
            return References(worst, ("ppo", resolve("ppo", scenario).make), scenario, _AGENT_EPISODES)
    return References(worst, ("economic-mpc", resolve("economic-mpc", scenario).make), scenario, _PLANNER_EPISODES)


def play(scenario: Scenario, policy: str, split: str, seed: int) -> Played:
    with output.stdout_kept_clear():
        return Player(resolve(policy, scenario).make, scenario, split).play(seed)
