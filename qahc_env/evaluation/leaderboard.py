"""Results of several policies on the same episodes, side by side."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env.errors import InputError
from qahc_env.evaluation.intervals import Interval, relative_gap, summarise
from qahc_env.evaluation.results import Results


@dataclass(frozen=True)
class PolicyRow:
    """One policy: its results for each training seed, on the episodes that they all have."""

    runs: list[Results]

    @property
    def first(self) -> Results:
        return self.runs[0]

    @property
    def failed(self) -> str | None:
        return next((run.failed for run in self.runs if run.failed), None if self.seeds else "no episode finished")

    @property
    def seeds(self) -> list[int]:
        return sorted(set.intersection(*(set(run.seeds) for run in self.runs)))

    def only(self, seeds: list[int]) -> "PolicyRow":
        return PolicyRow([run.only(seeds) for run in self.runs])

    def table(self, figure: str, seeds: list[int]) -> np.ndarray:
        by_seed = [dict(zip(run.seeds, run.episodes[figure], strict=True)) for run in self.runs]
        return np.array([[values[seed] for seed in seeds] for values in by_seed])

    def gap_to(self, other: "PolicyRow") -> Interval | None:
        seeds = sorted(set(self.seeds) & set(other.seeds))
        return relative_gap(self.table("score", seeds), other.table("score", seeds)) if seeds else None


@dataclass(frozen=True)
class Leaderboard:
    task: str
    split: str
    rows: dict[str, PolicyRow]  # best first, and failed ones last

    def summary(self) -> dict[str, dict[str, Any]]:
        """By policy, over `seeds`. The gaps are relative and paired."""
        played = self.played()
        return {
            name: {"failed": row.failed} if row.failed else _summary(played[name], played)
            for name, row in self.rows.items()
        }

    def played(self) -> dict[str, PolicyRow]:
        """The rows that did not fail, cut to `seeds`."""
        shared = self.seeds
        return {name: row.only(shared or row.seeds) for name, row in self.rows.items() if not row.failed}

    @property
    def seeds(self) -> list[int]:
        """The episodes that all rows share. Where there are none, each row stands on its own."""
        return _shared_seeds(self.rows)

    def of(self, names: Iterable[str]) -> "Leaderboard":
        """The leaderboard of these rows alone, which may share more episodes."""
        return Leaderboard(self.task, self.split, _ranked({name: self.rows[name] for name in names}))


def leaderboards(results: Iterable[Results]) -> list[Leaderboard]:
    """One for each scenario and split."""
    groups: dict[tuple[str, str], dict[str, list[Results]]] = {}
    for run in results:
        groups.setdefault((run.fingerprint, run.split), {}).setdefault(run.label, []).append(run)
    boards = []
    for (_, split), policies in groups.items():
        rows = {name: PolicyRow(_one_for_each_training_seed(runs)) for name, runs in policies.items()}
        boards.append(Leaderboard(next(iter(rows.values())).first.title, split, _ranked(rows)))
    return sorted(boards, key=lambda board: (board.task, board.split != "test", board.split))


def _one_for_each_training_seed(runs: list[Results]) -> list[Results]:
    """A scenario that was named in two ways, such as town.inp and ./town.inp, has been saved twice."""
    kept: dict[int | None, Results] = {}
    for run in runs:
        other = kept.setdefault(run.training_seed, run)
        if other.policy_digest != run.policy_digest:
            files = f"{other.file_name} and {run.file_name}"
            raise InputError(f"{files} are of different policies with one name. Remove one")
        kept[run.training_seed] = max(other, run, key=lambda each: (not each.failed, len(each.seeds)))
    return list(kept.values())


def _shared_seeds(rows: dict[str, PolicyRow]) -> list[int]:
    played = [set(row.seeds) for row in rows.values() if not row.failed]
    return sorted(set.intersection(*played)) if played else []


def _ranked(rows: dict[str, PolicyRow]) -> dict[str, PolicyRow]:
    """Rows may differ in their episodes, so they are ranked on those that they all share, if there are any."""
    shared = _shared_seeds(rows)
    played = {name: row for name, row in rows.items() if not row.failed}
    scores = {name: row.table("score", shared or row.seeds).mean() for name, row in played.items()}
    return {name: rows[name] for name in sorted(rows, key=lambda name: scores.get(name, np.inf))}


def _summary(row: PolicyRow, played: dict[str, PolicyRow]) -> dict[str, Any]:
    seeds = row.seeds
    figures = [figure for figure in row.first.episodes if all(figure in run.episodes for run in row.runs)]
    gaps = {f"gap_to_{name}": row.gap_to(played[name]) for name in ("rules", "oracle") if name in played}
    counts = {"episodes": len(seeds), "training_seeds": len(row.runs), "privilege": row.first.privilege}
    worst = np.sort(row.table("score", seeds), axis=1)[:, -math.ceil(len(seeds) / 10) :]
    tail = {"worst_tenth": float(worst.mean())}
    return summarise({figure: row.table(figure, seeds) for figure in figures}) | tail | gaps | counts
