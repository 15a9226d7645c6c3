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
    is_random: bool = False  # the replays vary enough among themselves to explain the difference
    carries_state: bool = False  # a player that has played before plays it differently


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
    """Play a saved episode again and compare. It uses new players, so the episodes to come are not affected."""
    player = parcel.player()
    figures = player.play(seed).figures
    if not (difference := _difference(saved, figures)):
        return Replay(seed, None)
    if _difference(figures, parcel.player().play(seed).figures):
        return Replay(seed, difference, is_random=True)
    plays = [figures, player.play(seed).figures]
    if not _difference(*plays):
        return Replay(seed, difference)
    # A worker of a cluster may have played a few higher seeds first.
    plays += [player.play(seed).figures for _ in range(2)]
    player.play(seed + 1)
    plays.append(player.play(seed).figures)
    return Replay(seed, difference, is_random=_is_among(saved, plays), carries_state=True)


def accept_replay(replayed: Replay, path: Path, saved: Results, seeds: range) -> None:
    """Say how many of these seeds are reused, or refuse the episodes of a policy that has changed."""
    # Seeds are played in rising order, so a higher one may have followed any number of episodes.
    is_unchecked = replayed.is_random or (replayed.carries_state and replayed.seed != min(saved.seeds))
    if replayed.difference and not is_unchecked:
        raise InputError(
            f"{path}: these episodes are of another policy: episode {replayed.seed} was played again, and "
            f"{replayed.difference}. Something that the policy loads or imports has changed. {_ADVICE}"
        )
    verdict = (
        "They cannot be checked, as the policy plays one episode differently each time. If it has changed, delete the "
        "file. To make it repeatable, draw from env.np_random"
        if is_unchecked
        else f"Episode {replayed.seed} was played again, and matches"
    )
    reused = sum(seed in seeds for seed in saved.seeds)
    message = f"{saved.policy}: reused {reused:,} of {len(seeds):,} episodes from {path}. {verdict}"
    warnings.warn(message, Notice, stacklevel=2)


def _is_among(saved: Mapping[str, float], plays: list[dict[str, float]]) -> bool:
    """Whether the saved figures lie within the range of these plays, widened by half on each side."""
    nearest = {}
    for name in _COMPARED:
        low, high = min(play[name] for play in plays), max(play[name] for play in plays)
        margin = (high - low) / 2
        nearest[name] = min(max(saved[name], low - margin), high + margin)
    return not _difference(saved, nearest)


def _difference(before: Mapping[str, float], now: Mapping[str, float]) -> str | None:
    for name in _COMPARED:
        if not math.isclose(before[name], now[name], rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ABSOLUTE_TOLERANCE):
            return f"its {name} is {now[name]:.6g}, not {before[name]:.6g}"
    return None
