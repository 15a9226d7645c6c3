"""A policy with the episodes that it is to play, and how it travels to a worker."""

import functools
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from qahc_env.errors import InputError
from qahc_env.evaluation.inputs import BUILT_IN, OWN_PACKAGES, FilesRead
from qahc_env.evaluation.player import Player, PolicyMaker, exit_refused
from qahc_env.evaluation.wrapping import Wrap
from qahc_env.scenario.scenario import Scenario


@dataclass(frozen=True, eq=False)
class Entrant:
    """A policy to play on these episodes. Episode `seed` is the one that `reset(seed=seed)` starts."""

    policy: str
    make_policy: PolicyMaker
    scenario: Scenario
    split: str
    seeds: range
    digest: str | None = None
    training_seed: int | None = None
    wrappers: tuple[Wrap, ...] = ()
    inputs: str | None = BUILT_IN  # for a user's policy, the digest of what it read as it was imported, if known


class Parcel:
    """An entrant on its way to a worker, with the code of a policy that is not installed there."""

    def __init__(self, entrant: Entrant, stays_here: bool) -> None:
        self.token = uuid.uuid4().hex
        self._entrant = entrant if stays_here else _pickled(entrant)

    @exit_refused()
    def player(self) -> Player:
        entrant = pickle.loads(self._entrant) if isinstance(self._entrant, bytes) else self._entrant
        inputs = None if entrant.inputs in (BUILT_IN, None) else FilesRead()
        return Player(entrant.make_policy, entrant.scenario, entrant.split, entrant.wrappers, inputs)


def _pickled(entrant: Entrant) -> bytes:
    code = (entrant.make_policy, *entrant.wrappers)
    # A set, because a script is listed both as __main__ and as __mp_main__.
    own = {module for module in list(sys.modules.values()) if any(_is_users_own(module, each) for each in code)}
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(entrant)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"{entrant.policy}: this policy, or a wrapper, cannot be sent to a worker: {error}") from None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def file_of(module: object) -> str | None:
    """A module's `__file__`, read without waking a module that loads its attributes lazily."""
    return vars(module).get("__file__") if isinstance(module, ModuleType) else None


def _is_users_own(module: Any, function: Callable[..., Any]) -> bool:
    """Whether this is the function's module or one in its folder, and is not installed."""
    function = function.func if isinstance(function, functools.partial) else function
    home = getattr(sys.modules.get(getattr(function, "__module__", "")), "__file__", None)
    file = file_of(module)
    if not home or not file or sys.modules.get(name := module.__name__) is not module:
        return False
    libraries = sys.prefix + os.sep + "lib", sys.base_prefix + os.sep + "lib"
    is_installed = name.partition(".")[0] in OWN_PACKAGES or file.startswith(libraries) or "-packages" in file
    return not is_installed and Path(file).is_relative_to(Path(home).parent)
