"""Read settings.toml, and a user's changes to it."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationError

from qahc_agents.weights import Memory, Strict
from qahc_env.errors import InputError, first_fault, suggest
from qahc_env.formats.files import read_text
from qahc_env.scenario.key_types import Seconds

DEFAULTS = Path(__file__).with_name("settings.toml")
FOR_CONTINUING_TASKS = Path(__file__).with_name("settings_week.toml")
FOR_CONTINUING_DOSING = Path(__file__).with_name("settings_week_dosing.toml")

Count = Annotated[int, Field(ge=1, le=10**7)]
Batch = Annotated[int, Field(ge=2, le=10**6)]
Positive = Annotated[float, Field(gt=0, le=10**6)]
Share = Annotated[float, Field(ge=0, le=1)]


class Rounds(Strict):
    count: Count
    most_steps: Count
    validation_steps: Batch
    screening_share: Annotated[float, Field(gt=0, le=1)]


class CoarserGrid(Strict):
    step: Seconds
    cells: Annotated[int, Field(ge=4, le=10**4)]


class GridSettings(Strict):
    coarser: Annotated[list[CoarserGrid], Field(max_length=8)]
    score_tolerance: Share
    observation_tolerance: Share


class Learning(Strict):
    rollout: Batch
    hidden: Annotated[list[Annotated[int, Field(ge=1, le=1024)]], Field(min_length=1, max_length=8)]
    learning_rate: Positive
    reward_scale: Positive
    batch_size: Batch
    gamma: Share
    memory: Memory


class Ppo(Learning):
    n_epochs: Count
    gae_lambda: Share
    clip_range: Positive
    ent_coef: Share
    log_std_init: Annotated[float, Field(ge=-10, le=2)]
    choices: Annotated[int, Field(ge=0, le=64)]
    updates: Count
    most_value_units: Count


class Sac(Learning):
    steps_per_update: Positive
    buffer_size: Count
    learning_starts: Count
    tau: Share
    initial_ent_coef: Positive
    target_entropy: float


class Lagrangian(Strict):
    multiplier_rate: Positive
    budgets: dict[str, Positive]


class TrainingSettings(Strict):
    format: Literal[1]
    rounds: Rounds
    grid: GridSettings
    ppo: Ppo
    sac: Sac
    lagrangian: Lagrangian


def read_settings(
    changes: Path | None = None, is_continuing: bool = False, sets_doses: bool = False
) -> TrainingSettings:
    keys = _read(DEFAULTS)
    if is_continuing:
        _overlay(keys, _read(FOR_CONTINUING_TASKS), "")
        if sets_doses:
            _overlay(keys, _read(FOR_CONTINUING_DOSING), "")
    if changes is not None:
        _overlay(keys, _read(changes), f"{changes}: ")
    try:
        return TrainingSettings.model_validate(keys)
    except ValidationError as error:
        raise InputError(f"{changes}: {first_fault(error)}") from None


def _read(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}") from None


def _overlay(keys: dict[str, Any], changes: dict[str, Any], place: str) -> None:
    for key, value in changes.items():
        if key not in keys:
            raise InputError(f"{place}{key}: this key is not known. {suggest(key, keys)}")
        if isinstance(value, dict) and isinstance(keys[key], dict):
            _overlay(keys[key], value, f"{place}{key}.")
        else:
            keys[key] = value
