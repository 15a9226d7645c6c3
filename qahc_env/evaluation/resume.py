"""Take up saved episodes, if they are still those that the policy plays."""

import math
import os
from collections.abc import Mapping
from pathlib import Path

import qahc_env
from qahc_env.errors import InputError
from qahc_env.evaluation.parcel import Entrant
from qahc_env.evaluation.results import Results, read_results
from qahc_env.stored.fingerprint import difference
from qahc_env.task.fingerprint import fingerprint, parts_of

_COMPARED = ("score", "energy_cost", "energy_kwh", "compliance", "served", "chlorine_kg")
_RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE = 1e-4, 1e-6
_GROWN_ROUNDING = 0.02  # of a score. Full tanks amplify another CPU's rounding, in a few episodes
_ADVICE = "Use another folder, or delete the file"

Figures = Mapping[str, float]


def empty_results(entrant: Entrant) -> Results:
    return Results(
        version=qahc_env.__version__,
        task=entrant.scenario.name,
        changes=dict(entrant.scenario.inputs.document.overrides),
        fingerprint=fingerprint(entrant.scenario),
        parts=parts_of(entrant.scenario),
        split=entrant.split,
        policy=entrant.policy,
        policy_digest=entrant.digest,
        training_seed=entrant.training_seed,
    )


def resumed(fresh: Results, path: Path) -> Results:
    """What the file holds of the same run. The caller has claimed it."""
    saved = read_results(path) if os.path.exists(path) else fresh
    if not saved.seeds:
        fresh.write(path)  # a folder that cannot be written is found before any work is done
        return fresh
    if change := difference(saved.parts, fresh.parts):
        raise InputError(f"{path}: these episodes are of another scenario: {change}. {_ADVICE}")
    if saved.policy_digest != fresh.policy_digest:
        raise InputError(f"{path}: these episodes are of another policy. {_ADVICE}")
    saved.failed = None
    return saved


def inputs_of(entrant: Entrant, read_in_play: str | None) -> str | None:
    """What an episode depends on, beside its scenario and its policy's name and digest. None if that is not known."""
    if entrant.inputs is None or read_in_play is None:
        return None
    return f"{entrant.inputs} {read_in_play}"


def differences(saved: Results, replayed: Mapping[int, Figures]) -> dict[int, str]:
    """In words, for each of these episodes that is not as it was saved."""
    found: dict[int, str] = {}
    for at, seed in enumerate(saved.seeds):
        if seed not in replayed:
            continue
        for name in _COMPARED:
            before, now = saved.episodes[name][at], replayed[seed][name]
            if not math.isclose(before, now, rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ABSOLUTE_TOLERANCE):
                found.setdefault(seed, f"its {name} is {now:.6g}, not {before:.6g}")
    return found


def refuse_unless_rounding(path: Path, saved: Results, replayed: Mapping[int, Figures]) -> None:
    """Episodes that may be another policy's are not replaced."""
    found = differences(saved, replayed)
    are_most = len(found) > max(len(saved.seeds) / 2, 1)
    for seed, change in found.items():
        before = saved.episodes["score"][saved.seeds.index(seed)]
        if are_most or not math.isclose(before, replayed[seed]["score"], rel_tol=_GROWN_ROUNDING):
            raise InputError(
                f"{path}: these episodes cannot be reused: episode {seed} was played again, and {change}. Either "
                "qahc, the policy or something that it reads has changed, or it draws unseeded random numbers, or this "
                f"CPU rounds otherwise. {_ADVICE}"
            )
