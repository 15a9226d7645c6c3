"""One policy's episodes on one task and split, and the file that keeps them."""

import hashlib
import json
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError, model_validator

from qahc_env import limits
from qahc_env.errors import InputError, Notice, first_fault
from qahc_env.evaluation.intervals import summarise
from qahc_env.formats.files import read_text, write_atomically
from qahc_env.formats.locks import claimed
from qahc_env.rendering.day import Day, Stored
from qahc_env.stored.fingerprint import Parts
from qahc_env.stored.records import RESULTS, migrated

SUFFIX = ".results.json"

_MOST_VALUES_SHOWN = 20
_SAVE_WAIT_SECONDS = 5  # for another save. A benchmark holds its files until it ends
_ALWAYS_KEPT = {
    "score", "energy_cost", "energy_kwh", "compliance", "served", "chlorine_kg", "pump_starts", "fallbacks",
    "seconds_per_decision", "seconds_per_episode",
}  # fmt: skip


class Results(Stored):
    """One policy's episodes on one task and split. `evaluate` returns one.

    Attributes:
        task: The task id or file.
        split: The split that was played.
        policy: The policy's name.
        seeds: The seed of each episode.
        episodes: A list for each figure, in the order of `seeds`: the `score`, each of its terms, the totals of `info`,
            `net_cost` (the energy cost plus the settlement of stored water), `worst_consumer` (the lowest compliance of
            any consumer, from 0 to 1), `unconverged_hours`, `seconds_per_decision` (the policy's CPU time, its
            `reset()` included) and `seconds_per_episode` (wall time).
        wrappers: The names of the wrappers, with the arguments of a `functools.partial`. Two lambdas that make the same
            class share a name, so use partials, or give each run a `name`.
        privilege: What the policy or a wrapper used that an agent may not, such as `physics()`. Tables show it.
        failed: Why the policy has no score, if it raised in a benchmark.
    """

    format: Literal[3] = 3
    version: str  # of the package that played them
    task: str
    changes: dict[str, Any] = Field(default_factory=dict)  # the scenario keys that arguments replaced
    fingerprint: str  # of the scenario
    parts: Parts = Field(default_factory=dict)  # of the fingerprint. Formats 1 and 2 have none
    format_1_fingerprint: str | None = None  # only format 2 has it: what format 1 called the same scenario
    split: str
    policy: str
    policy_digest: str | None = None  # of its weights or source, where known
    inputs: str | None = None  # what all its episodes depended on besides, where known: see resume.py
    training_seed: int | None = None
    wrappers: list[str] = Field(default_factory=list)
    privilege: str | None = None
    failed: str | None = None
    seeds: list[int] = Field(default_factory=list)
    episodes: dict[str, list[float]] = Field(default_factory=dict)
    day: Day | None = None  # the episode of the lowest seed

    @model_validator(mode="after")
    def _columns_agree(self) -> "Results":
        if self.seeds and not set(self.episodes) >= _ALWAYS_KEPT:
            raise ValueError(f"episodes lacks {', '.join(sorted(_ALWAYS_KEPT - set(self.episodes)))}")
        if {len(set(self.seeds)), *map(len, self.episodes.values())} != {len(self.seeds)}:
            raise ValueError("episodes does not have one value of each figure for each seed")
        return self

    def summary(self) -> dict[str, Any]:
        """Return each figure's `mean` and 95 % interval (`low`, `high`), and the mean times."""
        return {"failed": self.failed} if self.failed else summarise({k: [v] for k, v in self.episodes.items()})

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write one JSON file, named for the task, split and policy, and return its path.

        It replaces a file only if it repeats all of that file's episodes. Beside results of another scenario it takes
        another file name, and beside other episodes of the same scenario another policy name, such as `mine (2)`.

        Args:
            folder: Where to write. `qahc report` draws all the results in a folder.
        """
        path = Path(folder) / self.file_name
        try:
            self.model_validate(self.model_dump())
        except ValidationError as error:
            raise InputError(f"{path}: not saved, as it could not be opened again: {first_fault(error)}") from None
        named, number = self, 1
        while not (saved := named._saved_without_loss(Path(folder))):
            number += 1
            named = self.model_copy(update={"policy": f"{self.policy} ({number})"})
        if named is not self:
            message = f"{folder} holds other episodes of {self.policy!r}, so these are saved as {named.policy!r}"
            warnings.warn(message, Notice, stacklevel=2)
        return saved

    def _saved_without_loss(self, folder: Path) -> Path | None:
        with_scenario = f"{self.file_name.removesuffix(SUFFIX)}.{_slug(self.fingerprint)}{SUFFIX}"
        for path in (folder / self.file_name, folder / with_scenario):
            with claimed(path, _SAVE_WAIT_SECONDS):
                try:
                    earlier = read_results(path) if os.path.exists(path) else self
                except InputError:  # it may be of a later format
                    continue
                if earlier.seeds and earlier.fingerprint != self.fingerprint:
                    continue
                if not self._repeats(earlier):
                    return None
                self.write(path)
                return path
        return None

    def _repeats(self, earlier: "Results") -> bool:
        again = self.only(earlier.seeds)
        untimed = [name for name in earlier.episodes if not name.startswith("seconds_")]
        is_same = all(again.episodes.get(name) == earlier.episodes[name] for name in untimed)
        return not earlier.seeds or (again.seeds == sorted(earlier.seeds) and is_same)

    def write(self, path: Path) -> None:
        """Write to a path that the caller has claimed. The day is left out if the file would be too large to open."""
        content = self.model_dump_json().encode()
        if len(content) >= limits.FILE_BYTES:
            content = self.model_dump_json(exclude={"day"}).encode()
        write_atomically(path, content + b"\n")

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> list["Results"]:
        """Return all the results saved in a folder.

        Args:
            folder: As given to `save`, or to `qahc benchmark --out`.
        """
        paths = sorted(Path(folder).glob(f"*{SUFFIX}"))
        if not paths:
            cause = f"it has no *{SUFFIX} file" if os.path.isdir(folder) else "there is no such folder"
            raise InputError(f"{folder}: no saved results: {cause}")
        return [read_results(path) for path in paths]

    @property
    def title(self) -> str:
        """The task and any changes to it, so that a changed task is not taken for the original."""
        if not self.changes:
            return self.task
        return f"{self.task} with {json.dumps(_shortened(self.changes), ensure_ascii=False)}"

    @property
    def label(self) -> str:
        """The policy and any wrappers, so that a wrapped policy is not taken for the bare one."""
        return f"{self.policy} with {', '.join(self.wrappers)}" if self.wrappers else self.policy

    @property
    def file_name(self) -> str:
        seed = "" if self.training_seed is None else f".{self.training_seed}"
        return f"{_slug(self.task)}.{self.split}.{_slug(self.label)}{seed}{SUFFIX}"

    def add(self, seed: int, figures: dict[str, float], day: Day | None) -> None:
        """Insert an episode in the order of seeds. Figures that the earlier episodes lack are left out."""
        names = list(self.episodes if self.seeds else figures)
        at = sum(other < seed for other in self.seeds)
        self.seeds.insert(at, seed)
        for name in names:
            self.episodes.setdefault(name, []).insert(at, figures[name])
        if day is not None and at == 0:
            self.day = day

    def only(self, seeds: Sequence[int]) -> "Results":
        wanted = set(seeds)
        kept = [at for at, seed in enumerate(self.seeds) if seed in wanted]
        episodes = {name: [values[at] for at in kept] for name, values in self.episodes.items()}
        return self.model_copy(update={"seeds": [self.seeds[at] for at in kept], "episodes": episodes})


def read_results(path: Path) -> Results:
    try:
        content = json.loads(read_text(path))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid JSON: {error}") from None
    try:
        return Results.model_validate(migrated(path, RESULTS, content if isinstance(content, dict) else {}))
    except ValidationError as error:
        raise InputError(f"{path}: {first_fault(error)}") from None


def _shortened(value: Any) -> Any:
    """A long series stands as its length and a digest."""
    if isinstance(value, dict):
        return {key: _shortened(item) for key, item in value.items()}
    if isinstance(value, list) and len(value) > _MOST_VALUES_SHOWN:
        return f"{len(value)} values ({hashlib.sha256(json.dumps(value).encode()).hexdigest()[:6]})"
    return value


def _slug(name: str) -> str:
    """Safe in any file system, and different for different names."""
    safe = re.sub(r"[^A-Za-z0-9-]+", "_", name)[-60:]
    return name if safe == name else f"{safe}_{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:6]}"
