"""Play policies over paired episodes, on any workers, saving each episode as it arrives."""

import contextlib
import functools
import os
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

import qahc_env
from qahc_env.errors import InputError
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.player import Player, PolicyMaker, Wrap
from qahc_env.evaluation.results import Results, read_results
from qahc_env.recording.day import Day, day_of
from qahc_env.scenario.fingerprint import format_1_fingerprint
from qahc_env.scenario.scenario import Scenario

_PACKAGES = ("qahc_env", "qahc_baselines", "qahc_agents", "qahc_cli")
_local = threading.local()  # a worker's last player, which may have taken long to build


@dataclass(frozen=True, eq=False)
class Entry:
    """A policy to play on these episodes. Episode `seed` is the one that `reset(seed=seed)` starts."""

    policy: str
    make_policy: PolicyMaker
    scenario: Scenario
    split: str
    seeds: range
    digest: str | None = None
    training_seed: int | None = None
    wrappers: tuple[Wrap, ...] = ()


class _Outcome(NamedTuple):
    figures: dict[str, float]
    day: Day | None
    privileges: list[str]
    wrappers: list[str]


def benchmark(
    entries: Sequence[Entry],
    workers: Workers,
    folder: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    stop_at_failure: bool = False,
) -> list[Results]:
    """Episodes that `folder` already holds are not played again. A policy that raises is recorded as failed."""
    results = [_resumed(entry, folder) for entry in entries]
    parcels = [_Parcel(entry, workers.is_serial) for entry in entries]
    todo = [(at, seed) for at, entry in enumerate(entries) for seed in sorted({*entry.seeds} - {*results[at].seeds})]
    calls = [(parcels[at], seed, seed == entries[at].seeds[0]) for at, seed in todo]
    privileges: list[set[str]] = [set() for _ in entries]
    total = sum(len(entry.seeds) for entry in entries)
    left = [sum(at == index for at, _ in todo) for index in range(len(entries))]
    progress(total - sum(left), total)
    with contextlib.closing(workers.run(_play, calls, lambda call: not results[todo[call][0]].failed)) as finished:
        for call, outcome in finished:
            at, seed = todo[call]
            run = results[at]
            if not isinstance(outcome, Exception):
                privileges[at].update(outcome.privileges)
                run.privilege, run.wrappers = " and ".join(sorted(privileges[at])) or None, outcome.wrappers
                run.add(seed, outcome.figures, outcome.day)
            elif stop_at_failure:
                raise outcome
            elif not run.failed:
                run.failed = str(outcome) if isinstance(outcome, InputError) else f"{type(outcome).__name__}: {outcome}"
            left[at] = 0 if run.failed else left[at] - 1
            # A file is written whole, so a long one is written for each further hundredth.
            if folder is not None and left[at] % (len(run.seeds) // 100 + 1) == 0:
                run.save(folder)
            progress(total - sum(left), total)
    vars(_local).clear()
    return [run.only(entry.seeds) for run, entry in zip(results, entries, strict=True)]


def _resumed(entry: Entry, folder: str | os.PathLike[str] | None) -> Results:
    fresh = Results(
        version=qahc_env.__version__,
        task=entry.scenario.name,
        changes=dict(entry.scenario.inputs.document.overrides),
        fingerprint=entry.scenario.fingerprint(),
        format_1_fingerprint=format_1_fingerprint(entry.scenario),
        split=entry.split,
        policy=entry.policy,
        policy_digest=entry.digest,
        training_seed=entry.training_seed,
    )
    if folder is None:
        return fresh
    path = Path(folder) / fresh.file_name
    saved = read_results(path) if os.path.exists(path) else fresh
    if not saved.seeds:
        fresh.save(folder)  # a folder that cannot be written is found before any work is done
        return fresh
    for what, is_same in (
        ("scenario", saved.has_scenario_of(fresh)),
        ("policy", saved.policy_digest == fresh.policy_digest),
        ("version of qahc", saved.version == fresh.version),
    ):
        if not is_same:
            raise InputError(f"{path}: these episodes are of another {what}. Use another folder, or delete the file")
    saved.failed, saved.fingerprint = None, fresh.fingerprint
    return saved


class _Parcel:
    """An entry on its way to a worker, with the code of a policy that is not installed there."""

    def __init__(self, entry: Entry, stays_here: bool) -> None:
        self.token = uuid.uuid4().hex
        self._entry = entry if stays_here else _pickled(entry)

    def player(self) -> Player:
        entry = pickle.loads(self._entry) if isinstance(self._entry, bytes) else self._entry
        return Player(entry.make_policy, entry.scenario, entry.split, entry.wrappers)


def _pickled(entry: Entry) -> bytes:
    code = (entry.make_policy, *entry.wrappers)
    # A set, because a script is listed both as __main__ and as __mp_main__.
    own = {module for module in list(sys.modules.values()) if any(_is_users_own(module, each) for each in code)}
    try:
        for module in own:
            cloudpickle.register_pickle_by_value(module)
        return cloudpickle.dumps(entry)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"{entry.policy}: this policy, or a wrapper, cannot be sent to a worker: {error}") from None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def file_of(module: object) -> str | None:
    """Without waking a module that loads its attributes lazily."""
    return vars(module).get("__file__") if isinstance(module, ModuleType) else None


def _is_users_own(module: Any, function: Callable[..., Any]) -> bool:
    """The function's module and those in its folder, unless they are installed."""
    function = function.func if isinstance(function, functools.partial) else function
    home = getattr(sys.modules.get(getattr(function, "__module__", "")), "__file__", None)
    file = file_of(module)
    if not home or not file or sys.modules.get(name := module.__name__) is not module:
        return False
    is_installed = (
        name.partition(".")[0] in _PACKAGES
        or file.startswith((sys.prefix + os.sep + "lib", sys.base_prefix + os.sep + "lib"))
        or "-packages" in file
    )
    return not is_installed and Path(file).is_relative_to(Path(home).parent)


def _play(parcel: _Parcel, seed: int, keeps_day: bool) -> _Outcome:
    if getattr(_local, "token", None) != parcel.token:
        _local.player, _local.token = parcel.player(), parcel.token
    player = _local.player  # a policy that itself calls evaluate clears _local
    played = player.play(seed)
    day = day_of(played.recording, seed) if keeps_day else None
    return _Outcome(played.figures, day, player.privileges, player.wrapper_names)
