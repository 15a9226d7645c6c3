"""One training run: what is asked for, and how far it has come."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pydantic import Field

from qahc_agents.archive import Arrays, read_archive, write_archive
from qahc_agents.choices import Choices, choices_for
from qahc_agents.features import Features
from qahc_agents.training.budgets import budgets_for
from qahc_agents.training.settings import Ppo, Sac, TrainingSettings
from qahc_agents.weights import Algorithm, Strict
from qahc_env import limits
from qahc_env.scenario.scenario import Scenario
from qahc_env.stored.fingerprint import Parts, as_parts, difference
from qahc_env.stored.records import CHECKPOINT, migrated_learner
from qahc_env.task.fingerprint import parts_of
from qahc_env.task.observations import ObservationTable


@dataclass(frozen=True, eq=False)
class Job:
    scenario: Scenario
    algorithm: Algorithm
    steps: int
    seed: int
    settings: TrainingSettings
    command: str  # kept with the weights

    @property
    def learning(self) -> Ppo | Sac:
        return self.settings.sac if self.algorithm == "sac" else self.settings.ppo

    @property
    def choices(self) -> Choices:
        return choices_for(self.scenario, getattr(self.learning, "choices", 0))

    @cached_property
    def budgets(self) -> dict[str, float]:
        return budgets_for(self.scenario, self.settings.lagrangian) if self.algorithm == "lagrangian" else {}

    def per_step(self, per_hour: float) -> float:
        """A discount, which the settings give by the hour."""
        return per_hour ** (1 / self.scenario.clock.steps_per_hour)

    def learning_rate(self, steps: int) -> float:
        """It falls to zero over the whole job."""
        return self.learning.learning_rate * (1 - (steps - 1) / self.round_ends[-1])

    def features(self) -> Features:
        names, clock = ObservationTable(self.scenario).names, self.scenario.clock
        return Features(names, clock.hours, clock=clock, memory=self.learning.memory)

    @property
    def copies(self) -> int:
        return max(min(self.learning.rollout, self.steps) // self.scenario.clock.steps, 2)

    @property
    def updates(self) -> int:
        """PPO's updates per rollout: the most, up to the setting, that divide an episode evenly."""
        steps = self.scenario.clock.steps
        return max(count for count in range(1, min(self.settings.ppo.updates, steps) + 1) if steps % count == 0)

    @property
    def validation_episodes(self) -> int:
        return max(self.settings.rounds.validation_steps // self.scenario.hours, 1)

    @property
    def screening_episodes(self) -> int:
        """The first of those, on which the rounds before the last are compared."""
        return math.ceil(self.settings.rounds.screening_share * self.validation_episodes)

    @cached_property
    def round_ends(self) -> list[int]:
        """The step at which each round ends. Rounds hold whole episodes, so no episode has to be saved."""
        rollout, rounds = self.copies * self.scenario.clock.steps, self.settings.rounds
        rollouts = math.ceil(self.steps / rollout)
        count = min(max(rounds.count, math.ceil(self.steps / rounds.most_steps)), rollouts)
        return [rollouts * done // count * rollout for done in range(1, count + 1)]

    @property
    def parts(self) -> Parts:
        """Equal for jobs that give the same weights."""
        return self._own_parts() | parts_of(self.scenario)

    def difference(self, stored: Parts) -> str | None:
        """How it differs from a stored job, in words. A training setting that was added since does not count."""
        known = {name: value for name, value in self._own_parts().items() if name in stored}
        return difference(stored, known | parts_of(self.scenario))

    def _own_parts(self) -> Parts:
        tables = {"rounds", "grid", self.algorithm, "sac" if self.algorithm == "sac" else "ppo"}
        arguments = {"--algo": self.algorithm, "--steps": self.steps, "--seed": self.seed}
        return as_parts(arguments | self.settings.model_dump(include=tables))


class Status(Strict):
    parts: Parts = Field(default_factory=dict)  # of the job
    job: str | None = None  # format 1 has a digest in their place
    steps: int = 0
    best_at_step: int = 0
    best_score: float | None = None  # on the screening episodes, until the last round
    has_checked_grid: bool = False
    refused_grids: int = Field(default=0, ge=0)  # of the coarser ones


@dataclass(frozen=True, eq=False)
class Checkpoint:
    """All that the next round needs."""

    status: Status
    best: Arrays = field(default_factory=dict)  # as in `Weights`
    learner: Arrays = field(default_factory=dict)  # networks, optimisers and replay buffer

    def save(self, path: Path) -> None:
        arrays = prefixed("best", self.best) | prefixed("learner", self.learner)
        write_archive(path, CHECKPOINT, self.status, arrays)


def read_checkpoint(path: Path) -> Checkpoint:
    status, arrays = read_archive(path, CHECKPOINT, Status, limits.BATCH_BYTES)
    return Checkpoint(status, under("best", arrays), migrated_learner(under("learner", arrays)))


def prefixed(prefix: str, arrays: Arrays) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Arrays) -> Arrays:
    return {name.removeprefix(f"{prefix}/"): array for name, array in arrays.items() if name.startswith(f"{prefix}/")}
