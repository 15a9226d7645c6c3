"""A trained policy as plain arrays, with what it was trained for and how. docs/training.md describes the file."""

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from qahc_agents.archive import Arrays, read_archive, write_archive
from qahc_agents.choices import Choices, expected
from qahc_agents.features import Features, normalised
from qahc_env import limits
from qahc_env.errors import InputError
from qahc_env.scenario.scenario import Scenario
from qahc_env.stored.fingerprint import Parts
from qahc_env.stored.records import WEIGHTS
from qahc_env.stored.scenarios import as_first_read
from qahc_env.task.commands import CommandTable
from qahc_env.task.observations import ObservationTable

Algorithm = Literal["ppo", "sac", "lagrangian"]
ALGORITHMS: tuple[Algorithm, ...] = get_args(Algorithm)


Memory = Annotated[list[Annotated[int, Field(ge=2, le=limits.HOURS)]], Field(max_length=8)]  # hours of running means
_RANGE_KEYS = {"dose": "chlorine.max_dose sets", "valve": "valves.setting sets"}


class Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class Interface(Strict):
    """What a policy reads and commands."""

    task: str
    network_digest: str
    hours: int = Field(ge=1)
    observations: list[str] = Field(min_length=1)
    actions: list[str] = Field(min_length=1)
    action_ranges: list[str]
    # By observation: the readings that are seen as -1 and as 1. Weights of format 1 for a user's task have none.
    scales: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None

    @classmethod
    def of(cls, scenario: Scenario) -> "Interface":
        observations, actions = ObservationTable(scenario), CommandTable(scenario)
        return cls(
            task=Path(scenario.name).name,
            network_digest=as_first_read(scenario.inputs.network).digest(),
            hours=scenario.hours,
            observations=observations.names,
            actions=actions.names,
            action_ranges=[f"{entry.lowest:g} to {entry.highest:g}" for entry in actions.entries],
            scales=observations.scales,
        )

    def misfit(self, offered: "Interface") -> str | None:
        """Why a policy with this interface cannot run on the one offered, if it cannot."""
        if self.network_digest != offered.network_digest:
            return f"the network differs (digest {self.network_digest}, here {offered.network_digest})"
        if self.actions != offered.actions:
            own, other = ", ".join(self.actions), ", ".join(offered.actions)
            keys = "pumps.controlled, chlorine.dosing and valves.controlled"
            return f"it sets {own}, but here an action sets {other} ({keys} choose that)"
        for name, own, other in zip(self.actions, self.action_ranges, offered.action_ranges, strict=False):
            if own != other:
                keys = _RANGE_KEYS.get(name.partition(":")[0], "pumps.min_speed and max_speed set")
                return f"its {name} runs from {own}, but here from {other} ({keys} that)"
        if missing := [name for name in self.observations if name not in offered.observations]:
            more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
            return f"it needs the observation {missing[0]!r}{more}, which this scenario does not give"
        return None


class Record(Strict):
    interface: Interface
    algorithm: Algorithm
    memory: Memory = []
    choices: list[Annotated[list[float], Field(min_length=2)]] = []
    command: str
    fingerprint: str | None = None  # of the scenario. Weights of format 1 have none
    parts: Parts = {}  # of the scenario's fingerprint, the settings and the command's arguments
    job: str | None = None  # formats 1 and 2 have a digest in place of the parts
    version: str  # of the package
    training_seed: int
    steps: int  # of the whole run
    best_at_step: int
    validation_score: float


@dataclass(frozen=True, eq=False)
class Weights:
    record: Record
    arrays: Arrays  # mean and spread of the features; then weight_0, bias_0, weight_1, ...
    source: str = "the weights"  # for messages

    @property
    def training_seed(self) -> int:
        return self.record.training_seed

    @property
    def digest(self) -> str:
        """Equal for weights that act alike."""
        fields = {"algorithm", "interface", "memory", "choices"}
        acting = self.record.model_dump_json(include=fields, exclude_defaults=True)
        digest = hashlib.sha256(acting.encode())
        for name in sorted(self.arrays):
            digest.update(self.arrays[name].tobytes())
        return digest.hexdigest()[:16]

    def save(self, path: Path) -> None:
        write_archive(path, WEIGHTS, self.record, self.arrays)


def actions_of(algorithm: Algorithm, choices: Choices, arrays: Arrays, features: np.ndarray) -> np.ndarray:
    """The network's most likely actions: ReLU layers, then any choices, or else a clip for PPO and tanh for SAC."""
    values = normalised(features, arrays["mean"], arrays["spread"])
    for layer in range(len(arrays) // 2 - 1):
        values = (np.maximum(values, 0) if layer else values) @ arrays[f"weight_{layer}"].T + arrays[f"bias_{layer}"]
    if choices:
        return expected(choices, values).astype(np.float32)
    return (np.tanh(values) if algorithm == "sac" else np.clip(values, -1, 1)).astype(np.float32)


def read_weights(path: str | os.PathLike[str]) -> Weights:
    record, arrays = read_archive(Path(path), WEIGHTS, Record, limits.FILE_BYTES)
    interface = record.interface
    if record.choices and len(record.choices) != len(interface.actions):
        raise InputError(f"{path}: choices: there must be a list for each of the {len(interface.actions)} actions")
    width = Features(interface.observations, interface.hours, memory=record.memory).size
    shapes: dict[str, tuple[int, ...]] = {"mean": (width,), "spread": (width,)}
    hidden = [np.size(arrays.get(f"bias_{layer}", ())) for layer in range(len(arrays) // 2 - 2)]
    for layer, units in enumerate([*hidden, sum(map(len, record.choices)) or len(interface.actions)]):
        shapes |= {f"weight_{layer}": (units, width), f"bias_{layer}": (units,)}
        width = units
    for name in [*shapes, *arrays]:
        found = arrays[name].shape if name in arrays else None
        if found != shapes.get(name):
            raise InputError(f"{path}: {name}: its shape is {found}, where the record calls for {shapes.get(name)}")
    if (arrays["spread"] <= 0).any():
        raise InputError(f"{path}: spread: every entry must be above zero")
    return Weights(record, arrays, os.fspath(path))
