"""Play policies over paired episodes, on any workers, saving each episode as it arrives."""

import contextlib
import operator
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qahc_env.errors import InputError, Notice
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.parcel import Entry, Parcel
from qahc_env.evaluation.player import wrapper_names
from qahc_env.evaluation.results import Results
from qahc_env.evaluation.resume import Replay, accept_replay, empty_results, replay, resumed
from qahc_env.locks import all_claimed
from qahc_env.recording.day import Day
from qahc_env.recording.episode import check_recordable
from qahc_env.rendering.consumer_map import day_with_map

_local = threading.local()  # a worker's last player, which may have taken long to build

_Call = tuple[Any, ...]  # a function and its arguments


class _Outcome(NamedTuple):
    seed: int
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
    """Episodes in `folder` are reused, once one has been checked. A policy that raises is recorded as failed."""
    for entry in entries:
        check_recordable(entry.scenario)
    runs = [_Run(entry, workers.is_serial, folder) for entry in entries]
    with contextlib.ExitStack() as stack:
        stack.enter_context(all_claimed(run.path for run in runs if run.path))
        for run in runs:
            run.resume()
            stack.callback(run.save)  # also after Ctrl-C, or the loss of a scheduler
        stack.callback(vars(_local).clear)
        _play_all(runs, workers, progress, stop_at_failure)
    return [run.results.only(run.entry.seeds) for run in runs]


class _Run:
    """An entry's results so far, and the file that keeps them."""

    def __init__(self, entry: Entry, stays_here: bool, folder: str | os.PathLike[str] | None) -> None:
        self.entry, self.results = entry, empty_results(entry)
        if folder is not None and entry.wrappers:  # the file is named for them
            self.results.wrappers = wrapper_names(entry.scenario, entry.wrappers)
        self.path = None if folder is None else Path(folder) / self.results.file_name
        self.left = len(entry.seeds)
        self._parcel = Parcel(entry, stays_here)
        self._privileges: set[str] = set()
        self._awaits_replay = self._has_news = self._has_warned = False

    def resume(self) -> None:
        if self.path:
            self.results = resumed(self.results, self.path)
            self.left, self._awaits_replay = len(self._missing_seeds()), bool(self.results.seeds)

    def calls(self) -> list[_Call]:
        """Nothing is added to saved episodes until one of them has been played again."""
        if self._awaits_replay:
            saved = self.results
            at = next((at for at, seed in enumerate(saved.seeds) if seed in self.entry.seeds), 0)
            figures = {name: values[at] for name, values in saved.episodes.items()}
            return [(replay, self._parcel, saved.seeds[at], figures)]
        return [(_play, self._parcel, seed, seed == self.entry.seeds[0]) for seed in self._missing_seeds()]

    def accept(self, replayed: Replay) -> None:
        assert self.path  # only saved episodes are played again
        accept_replay(replayed, self.path, self.results, self.entry.seeds)
        self._awaits_replay = False

    def add(self, outcome: _Outcome) -> None:
        results = self.results
        self._privileges.update(outcome.privileges)
        results.privilege, results.wrappers = " and ".join(sorted(self._privileges)) or None, outcome.wrappers
        results.add(outcome.seed, outcome.figures, outcome.day)
        self.left, self._has_news = max(self.left - 1, 0), True
        # A file is written whole, so a long one is saved only each time it has grown by about 1 %.
        if self.left % (len(results.seeds) // 100 + 1) == 0:
            self.save()
        if outcome.figures["unconverged_hours"] and not self._has_warned:
            self._has_warned = True
            message = (
                f"{results.label} on {results.task}: the hydraulics did not converge in episode {outcome.seed}, so its "
                "figures may be wrong. This is said once: the results count unconverged_hours in every episode"
            )
            warnings.warn(message, Notice, stacklevel=2)

    def fail(self, error: Exception) -> None:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        self.results.failed, self.left = self.results.failed or cause, 0
        self._has_news = not self._awaits_replay  # a replay that fails says nothing against what was saved
        self.save()

    def save(self) -> None:
        if self.path and self._has_news:
            self.results.write(self.path)
            self._has_news = False

    def _missing_seeds(self) -> list[int]:
        return sorted({*self.entry.seeds} - {*self.results.seeds})


def _play_all(runs: list[_Run], workers: Workers, progress: Callable[[int, int], None], stop_at_failure: bool) -> None:
    calls: list[_Call] = []
    owners: list[_Run] = []

    def queue(run: _Run) -> None:
        calls.extend(own := run.calls())
        owners.extend([run] * len(own))

    def report() -> None:
        progress(total - sum(run.left for run in runs), total)

    total = sum(len(run.entry.seeds) for run in runs)
    for run in sorted(runs, key=lambda run: not run.results.seeds):  # replays first: a refusal should come early
        queue(run)
    report()
    with contextlib.closing(workers.run(operator.call, calls, lambda call: not owners[call].results.failed)) as done:
        for call, outcome in done:
            run = owners[call]
            if isinstance(outcome, Replay):
                run.accept(outcome)
                queue(run)
                continue
            if not isinstance(outcome, Exception):
                run.add(outcome)
            elif stop_at_failure:
                raise outcome
            else:
                run.fail(outcome)
            report()


def _play(parcel: Parcel, seed: int, keeps_day: bool) -> _Outcome:
    if getattr(_local, "token", None) != parcel.token:
        _local.player, _local.token = parcel.player(), parcel.token
    player = _local.player  # a policy that itself calls evaluate clears _local
    played = player.play(seed)
    day = day_with_map(played.recording, seed) if keeps_day else None
    return _Outcome(seed, played.figures, day, player.privileges, player.wrapper_names)
