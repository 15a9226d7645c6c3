"""Play policies over paired episodes, on any workers, saving each episode as it arrives."""

import contextlib
import os
import threading
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from qahc_env.errors import InputError, Notice
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.parcel import Entrant, Parcel
from qahc_env.evaluation.results import Results
from qahc_env.evaluation.resume import differences, empty_results, inputs_of, refuse_unless_rounding, resumed
from qahc_env.formats.locks import all_claimed
from qahc_env.rendering.consumer_map import day_with_map
from qahc_env.rendering.day import Day
from qahc_env.task.recording import check_recordable

_local = threading.local()  # a worker's last player, which may have taken long to build

_Call = tuple[Parcel, int, bool, bool]  # the arguments of _play


class _Outcome(NamedTuple):
    seed: int
    figures: dict[str, float]
    day: Day | None
    privileges: list[str]
    wrappers: list[str]
    read: str | None  # the digest of what the policy has read, if known


def benchmark(
    entrants: Sequence[Entrant],
    workers: Workers,
    folder: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    stop_at_failure: bool = False,
) -> list[Results]:
    """Episodes in `folder` are reused, once they have been checked. A policy that raises is recorded as failed."""
    for entrant in entrants:
        check_recordable(entrant.scenario)
    runs = [_ResumableRun(entrant, workers.is_serial, folder) for entrant in entrants]
    with contextlib.ExitStack() as stack:
        stack.enter_context(all_claimed(run.path for run in runs if run.path))
        for run in runs:
            run.resume()
            stack.callback(run.save)  # also after Ctrl-C, or the loss of a scheduler
        stack.callback(vars(_local).clear)
        _play_all(runs, workers, progress, stop_at_failure)
    return [run.results.only(run.entrant.seeds) for run in runs]


class _ResumableRun:
    """An entrant's results so far, and the file that keeps them.

    Saved episodes are reused if their inputs are known and unchanged, and the last is played alike by a new player,
    which a policy that is random or carries state does not. Otherwise all are played again before the file is touched.
    """

    def __init__(self, entrant: Entrant, stays_here: bool, folder: str | os.PathLike[str] | None) -> None:
        self.entrant = entrant
        self.results = empty_results(entrant)
        self.path = None if folder is None else Path(folder) / self.results.file_name
        self.left = len(entrant.seeds)
        self._parcel = Parcel(entrant, stays_here)
        self._privileges: set[str] = set()
        self._held: dict[int, _Outcome] = {}  # by seed, until the saved episodes have been checked
        self._is_sampling = self._is_checking = self._has_news = False

    def resume(self) -> None:
        if self.path:
            self.results = resumed(self.results, self.path)
            self._is_checking = bool(self.results.seeds)
            self._is_sampling = len(self.results.seeds) > 1 and self.results.inputs is not None

    def calls(self) -> list[_Call]:
        wanted, saved = set(self.entrant.seeds), set(self.results.seeds)
        if self._is_sampling:
            self.left = len(wanted - saved)
            return [(self._parcel, max(saved), False, True)]
        seeds = sorted(wanted | saved if self._is_checking else wanted - saved)
        self.left = len(seeds)
        return [(self._parcel, seed, seed == min(seeds[0], self.entrant.seeds[0]), False) for seed in seeds]

    def take(self, outcome: _Outcome) -> list[_Call]:
        """Returns the calls that are to follow."""
        saved = self.results
        has_same_inputs = saved.inputs is not None and saved.inputs == inputs_of(self.entrant, outcome.read)
        if self._is_sampling:
            self._is_sampling = False
            self._is_checking = not has_same_inputs or bool(differences(saved, {outcome.seed: outcome.figures}))
            if not self._is_checking:
                self._say_reused(outcome.seed)
            return self.calls()
        self.left = max(self.left - 1, 0)
        if self._is_checking:
            self._held[outcome.seed] = outcome
            self._check(outcome, has_same_inputs)
        else:
            self._add(outcome)
        # A file is written whole, so a long one is saved only each time it has grown by about 1 %.
        if self.left % (len(self.results.seeds) // 100 + 1) == 0:
            self.save()
        return []

    def _check(self, outcome: _Outcome, has_same_inputs: bool) -> None:
        assert self.path  # only saved episodes are checked
        saved, is_last = self.results, self._held.keys() >= set(self.results.seeds)
        replayed = {seed: self._held[seed].figures for seed in (saved.seeds if is_last else [outcome.seed])}
        if not has_same_inputs:
            refuse_unless_rounding(self.path, saved, replayed)
        if not is_last:
            return
        self._is_checking, self.results = False, empty_results(self.entrant)
        self.results.failed = saved.failed  # in an episode that was not among them
        for seed in sorted(self._held):
            self._add(self._held[seed])
        verdict = f"{len(differences(saved, replayed)):,} differed, and all now have the new figures"
        message = f"{saved.policy}: played the {len(saved.seeds):,} episodes of {self.path} again. {verdict}"
        warnings.warn(message, Notice, stacklevel=2)

    def _say_reused(self, sampled: int) -> None:
        seeds = self.entrant.seeds
        message = (
            f"{self.entrant.policy}: reused {sum(seed in seeds for seed in self.results.seeds):,} of {len(seeds):,} "
            f"episodes from {self.path}. Episode {sampled} was played again, and matches"
        )
        warnings.warn(message, Notice, stacklevel=2)

    def _add(self, outcome: _Outcome) -> None:
        results, inputs = self.results, inputs_of(self.entrant, outcome.read)
        results.inputs = inputs if not results.seeds or inputs == results.inputs else None
        self._privileges.update(outcome.privileges)
        results.privilege, results.wrappers = " and ".join(sorted(self._privileges)) or None, outcome.wrappers
        results.add(outcome.seed, outcome.figures, outcome.day)
        self._has_news = True

    def fail(self, error: Exception) -> None:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        self.results.failed, self.left = self.results.failed or cause, 0
        self._has_news = not self._is_checking  # a replay that fails says nothing against what was saved
        self.save()

    def save(self) -> None:
        if self.path and self._has_news:
            self.results.write(self.path)
            self._has_news = False


def _play_all(
    runs: list[_ResumableRun], workers: Workers, progress: Callable[[int, int], None], stop_at_failure: bool
) -> None:
    calls: list[_Call] = []
    owners: list[_ResumableRun] = []

    def queue(run: _ResumableRun, own: list[_Call]) -> None:
        calls.extend(own)
        owners.extend([run] * len(own))

    def report() -> None:
        progress(max(total - sum(run.left for run in runs), 0), total)

    total = sum(len(run.entrant.seeds) for run in runs)
    for run in sorted(runs, key=lambda run: not run.results.seeds):  # replays first: a refusal should come early
        queue(run, run.calls())
    report()
    with contextlib.closing(workers.run(_play, calls, lambda call: not owners[call].results.failed)) as done:
        for call, outcome in done:
            run = owners[call]
            if not isinstance(outcome, Exception):
                queue(run, run.take(outcome))
            elif stop_at_failure:
                raise outcome
            else:
                run.fail(outcome)
            report()


def _play(parcel: Parcel, seed: int, keeps_day: bool, is_sample: bool) -> _Outcome:
    if not is_sample and getattr(_local, "token", None) != parcel.token:
        _local.player, _local.token = parcel.player(), parcel.token
    player = parcel.player() if is_sample else _local.player
    played = player.play(seed)
    if hours := played.figures["unconverged_hours"]:
        raise InputError(
            f"episode {seed} has no score, as the hydraulics did not converge in {hours:,.0f} of its hours. "
            f"`qahc run --seed {seed}` shows it"
        )
    day = day_with_map(played.recording, seed) if keeps_day else None
    read = player.inputs.digest() if player.inputs else ""
    return _Outcome(seed, played.figures, day, player.privileges, player.wrapper_names, read)
