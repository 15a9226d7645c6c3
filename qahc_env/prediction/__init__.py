"""The baselines' one interface to the simulator. They import this and `qahc_env.errors`, and nothing else.

It serves the baselines of this project, and may change with them: it is not part of the public interface.

| Name | Gives |
|---|---|
| `PredictionModel` | A controller's own copy of a task: states to set, and roll-outs from them |
| `Envelope` | The network solved at many speeds in one moment, with the laws of its branches |
| `GramianProbe` | The Gramian of any targets, at the flows of many states |
| `ObservationTable` | An observation's readings, in physical units |
| `Scenario`, `load_scenario` | All that a policy may know of a task, and the same with other keys |
| `load_case`, `PlanModel`, `Assessor` | What a plan is for; roll-outs that meter its limits; a schedule's `Plan` |
| `Switching` | The limits on starts, runs and rests |
| `true_state` | A copy of the live episode, for the oracle |
| `Amount`, `Ids`, `Table` | The types of scenario keys, for a policy's options |
"""

from qahc_env.env import QAHCEnv
from qahc_env.network import HOUR, NONE, Network
from qahc_env.network.clock import PRICE_HOURS
from qahc_env.network.switching import Switching
from qahc_env.physics.linear.gramian import COVERED
from qahc_env.physics.params_and_state import SimulatorState
from qahc_env.plans.assessor import Assessor
from qahc_env.plans.case import Case, load_case
from qahc_env.plans.clock import Start
from qahc_env.plans.limits import Limits
from qahc_env.plans.model import PlanModel, Totals
from qahc_env.plans.result import Plan
from qahc_env.prediction.envelope import Envelope
from qahc_env.prediction.gramian_probe import GramianProbe
from qahc_env.prediction.model import PredictionModel, true_state
from qahc_env.scenario import CUSTOM
from qahc_env.scenario.key_types import Amount, Ids
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.scenario.settings import DEFAULT_GROUPS, Table
from qahc_env.task.lookahead import Rollouts
from qahc_env.task.observations import ObservationTable
from qahc_env.task.params_and_state import TaskState

__all__ = [
    "COVERED", "CUSTOM", "DEFAULT_GROUPS", "HOUR", "NONE", "PRICE_HOURS", "Amount", "Assessor", "Case",
    "Envelope", "GramianProbe", "Ids", "Limits", "Network", "ObservationTable", "Plan", "PlanModel", "PredictionModel",
    "QAHCEnv", "Rollouts", "Scenario", "SimulatorState", "Start", "Switching", "Table", "TaskState", "Totals",
    "load_case", "load_scenario", "true_state",
]  # fmt: skip
