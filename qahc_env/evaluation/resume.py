"""Take up saved episodes, if they are still those that the policy plays."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import qahc_env
from qahc_env.errors import InputError, Notice
from qahc_env.evaluation.parcel import Entry, Parcel
from qahc_env.evaluation.results import Results, read_results
from qahc_env.scenario.fingerprint import format_1_fingerprint

_COMPARED = ("score", "energy_cost", "energy_kwh", "compliance", "served", "chlorine_kg")
# Another machine rounds differently, and an episode adds that up.
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-4, 1e-6
_ADVICE = "Use another folder, or delete the file"


class Replay(NamedTuple):
    """A saved episode, played again."""

    seed: int
    difference: str | None  # from what was saved, in words
    is_random: bool  # the replays differ among themselves too


def empty_results(entry: Entry) -> Results:
    return Results(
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


def resumed(fresh: Results, path: Path) -> Results:
    """What the file holds of the same run. The caller has claimed it."""
    saved = read_results(path) if os.path.exists(path) else fresh
    if not saved.seeds:
        fresh.write(path)  # a folder that cannot be written is found before any work is done
        return fresh
    for what, is_same in (
        ("scenario", saved.has_scenario_of(fresh)),
        ("policy", saved.policy_digest == fresh.policy_digest),
        ("version of qahc", saved.version == fresh.version),
    ):
        if not is_same:
            raise InputError(f"{path}: these episodes are of another {what}. {_ADVICE}")
    saved.failed, saved.fingerprint = None, fresh.fingerprint
    return saved


def replay(parcel: Parcel, seed: int, saved: Mapping[str, float]) -> Replay:
    """On players of its own, so that the episodes to come are played as they would be without it."""
    player = parcel.player()
    figures = player.play(seed).figures
    if not (difference := _difference(saved, figures)):
        return Replay(seed, None, is_random=False)
    # A policy may draw its own numbers as it acts, or as it is made.
    is_random = any(_difference(figures, again.play(seed).figures) for again in (player, parcel.player()))
    return Replay(seed, difference, is_random)


def accept_replay(replayed: Replay, path: Path, saved: Results, seeds: range) -> None:
    """Say how many of these seeds are reused, or refuse the episodes of a policy that has changed."""
    if replayed.difference and not replayed.is_random:
        raise InputError(
            f"{path}: these episodes are of another policy: episode {replayed.seed} was played again, and "
            f"{replayed.difference}. Something that the policy loads or imports has changed. {_ADVICE}"
        )
    verdict = (
        "They cannot be checked, as the policy plays one episode differently each time. If it has changed, delete the "
        "file. To make it repeatable, draw from env.np_random"
        if replayed.is_random
        else f"Episode {replayed.seed} was played again, and matches"
    )
    reused = sum(seed in seeds for seed in saved.seeds)
    message = f"{saved.policy}: reused {reused:,} of {len(seeds):,} episodes from {path}. {verdict}"
    warnings.warn(message, Notice, stacklevel=2)


def _difference(before: Mapping[str, float], now: Mapping[str, float]) -> str | None:
    for name in _COMPARED:
        if not math.isclose(before[name], now[name], rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ABSOLUTE_TOLERANCE):
            return f"its {name} is {now[name]:.6g}, not {before[name]:.6g}"
    return None
