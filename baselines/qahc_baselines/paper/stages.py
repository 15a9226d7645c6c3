"""The options of the coupled controllers, which can change over the day. `qahc_baselines.make` explains each."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field, ValidationError

from qahc_env.errors import InputError, suggest
from qahc_env.prediction import Amount, Ids, Table

_OF_THE_POLICY = ("stages", "switching", "margin")


def _as_sets(value: Any) -> Any:
    is_nested = isinstance(value, list | tuple) and all(isinstance(item, list | tuple) for item in value)
    return list(value) if is_nested else [value]


class Stage(Table):
    proxy: Literal["energy", "rank"]
    weight: Annotated[list[Amount], BeforeValidator(lambda value: np.atleast_1d(value).tolist())]
    eigenvalue_weight: Amount = 0.0
    targets: Annotated[list[Annotated[Ids, Field(min_length=1)]], BeforeValidator(_as_sets)] | None = None
    pipe_ends: bool = False
    path: Ids | None = None
    level: Amount | None = None
    rank_by: Literal["reach", "eigenvalues", "stable"] = "reach"

    @property
    def uses_gramian(self) -> bool:
        has_level = self.level != 0 if self.proxy == "rank" else bool(self.level)
        return has_level or any(self.weight) or self.eigenvalue_weight > 0


def read_stages(where: str, options: Mapping[str, Any], stages: Any) -> dict[int, Stage]:
    """The stages, by the hour of the episode's day at which each starts. A stage's options replace the policy's."""
    is_table = isinstance(stages, Mapping) and all(isinstance(changes, Mapping) for changes in stages.values())
    if not is_table or not all(hour in range(24) for hour in stages):
        raise InputError(f"{where}: stages must map hours from 0 to 23 to dicts of options, not {stages!r:.80}")
    return {hour: _stage(where, _changed(options, changes)) for hour, changes in {0: {}, **stages}.items()}


def _changed(options: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A level means nothing to the other proxy, so it is not handed on to it."""
    is_same = changes.get("proxy", options["proxy"]) == options["proxy"]
    return {**options, **({} if is_same else {"level": None}), **changes}


def _stage(where: str, options: Mapping[str, Any]) -> Stage:
    if unknown := set(options) - set(Stage.model_fields):
        key = min(unknown, key=str)
        if key in _OF_THE_POLICY:
            raise InputError(f"{where}: {key} holds for the whole day, so a stage cannot set it")
        known = [*Stage.model_fields, *_OF_THE_POLICY]
        raise InputError(f"{where}: there is no option {key!r}. {suggest(str(key), known)}")
    try:
        stage = Stage.model_validate(options)
    except ValidationError as error:
        key, cause = str(error.errors()[0]["loc"][0]), error.errors()[0]["msg"]
        raise InputError(f"{where}: {key}={options[key]!r:.60}: {cause}") from None
    sets = 1 if stage.targets is None else len(stage.targets)
    if sets == 0 or (stage.proxy == "rank" and sets > 1):
        raise InputError(f"{where}: targets: the rank proxy takes one set and the energy proxy one or more, not {sets}")
    if len(stage.weight) not in (1, sets):
        raise InputError(f"{where}: weight must be one number, or one for each of the {sets} sets of targets")
    return stage
