"""The `coupled-energy` and `coupled-rank` policies: the paper's flowchart."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

from qahc_baselines.paper.controller import Choice, PaperController
from qahc_baselines.paper.objective import Objective
from qahc_baselines.paper.search import PatternSearch
from qahc_baselines.paper.stages import read_stages
from qahc_env.prediction import QAHCEnv, TaskState

if TYPE_CHECKING:
    from qahc_baselines.paper.miqcqp import Decoupled


class Coupled(PaperController):
    """Each step: the coupled problem at the highest level that can be attained, or else the decoupled one."""

    proxy: ClassVar[str]
    weights: ClassVar[dict[str, float]]  # the defaults, by task. Other networks take that of Net1.

    def __init__(
        self,
        env: QAHCEnv,
        stages: Mapping[int, Mapping[str, Any]] | None = None,
        switching: bool = False,
        margin: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(env, switching, margin)
        name = self.scenario.name
        defaults = {"proxy": self.proxy, "weight": self.default_weight(name)}
        by_hour = read_stages(f"{name}: coupled-{self.proxy}", defaults | options, {} if stages is None else stages)
        self._objectives = {hour: Objective(self, stage) for hour, stage in by_hour.items()}
        self._search = PatternSearch(self)

    @classmethod
    def default_weight(cls, task: str) -> float:
        """A week task takes that of its network's day task."""
        return cls.weights.get(task.replace("-Week", ""), cls.weights["QAHC-Net1-v0"])

    def objective(self, hour: int) -> Objective:
        return self._objectives[max(start for start in self._objectives if start <= hour % 24)]

    def choose(self, state: TaskState) -> Choice:
        objective = self.objective(state.hour)
        speeds, level = self._search.minimise(objective, state)
        if level is not None:
            return Choice(speeds, objective.stage.proxy, level, objective.targets(state, speeds))
        return self._decoupled.choose(state)._replace(is_fallback=True)

    @functools.cached_property
    def _decoupled(self) -> "Decoupled":
        from qahc_baselines.paper.miqcqp import Decoupled  # cvxpy takes a second to load

        return Decoupled(self)


class CoupledEnergy(Coupled):
    proxy = "energy"
    weights: ClassVar = {"QAHC-Net1-v0": 0.8, "QAHC-Richmond-v0": 0.4, "QAHC-ThreeNode-v0": 0.4}


class CoupledRank(Coupled):
    proxy = "rank"
    weights: ClassVar = {"QAHC-Net1-v0": 1.0, "QAHC-Richmond-v0": 0.4, "QAHC-ThreeNode-v0": 1.5}
