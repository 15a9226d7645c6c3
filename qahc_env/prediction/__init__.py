"""The baselines' one interface to the simulator. It may change with them, and is not part of the public interface.

| Name | Gives |
|---|---|
| `PredictionModel` | A controller's own copy of a task or a plan: states to set, and roll-outs from them |
| `Trials`, `slack_count` | Single steps to try from a schedule, for a linear model; the limits that they report |
| `Envelope` | The network solved at many speeds in one moment, with the laws of its branches |
| `GramianProbe` | The Gramian of any targets, at the flows of many states |
| `ObservationTable`, `CommandTable` | An observation's readings and an action's values, in physical units |
| `Scenario`, `load_scenario` | All that a policy may know of a task, and the same with other keys |
| `load_case`, `Clearance`, `DaysAfter` | A plan's scenario and limits; those limits for a search; its water later on |
| `Assessor`, `PlanVerdict`, `Plan` | What a schedule comes to |
| `true_state` | A copy of the live episode, for the oracle |
| `Amount`, `Ids`, `Table` | The types of scenario keys, for a policy's options |
"""

from qahc_env.env import QAHCEnv
from qahc_env.physics.linear.gramian import COVERED
from qahc_env.plans.assessor import Assessor, PlanVerdict
from qahc_env.plans.case import Case, load_case
from qahc_env.plans.clearance import Clearance
from qahc_env.plans.days_after import DAYS_IN_VIEW, DaysAfter
from qahc_env.plans.result import Plan
from qahc_env.plans.start import Start
from qahc_env.prediction.envelope import Envelope
from qahc_env.prediction.gramian_probe import GramianProbe
from qahc_env.scenario import CUSTOM
from qahc_env.scenario.key_types import Amount, Ids
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.scenario.settings import DEFAULT_GROUPS, Table
from qahc_env.task.breach import AMPLE, CHLORINE_AS_BAD, SHARE_AS_BAD, slack_count
from qahc_env.task.commands import CommandTable, checked_actions
from qahc_env.task.lookahead import Rollouts
from qahc_env.task.model import PredictionModel
from qahc_env.task.observations import ObservationTable
from qahc_env.task.params_and_state import Limits, TaskState
from qahc_env.task.trials import Trials

__all__ = [
    "AMPLE", "CHLORINE_AS_BAD", "COVERED", "CUSTOM", "DAYS_IN_VIEW", "DEFAULT_GROUPS", "SHARE_AS_BAD", "Amount",
    "Assessor", "Case", "Clearance", "CommandTable", "DaysAfter", "Envelope", "GramianProbe", "Ids", "Limits",
    "ObservationTable", "Plan", "PlanVerdict", "PredictionModel", "QAHCEnv", "Rollouts", "Scenario", "Start", "Table",
    "TaskState", "Trials", "checked_actions", "load_case", "load_scenario", "slack_count", "true_state",
]  # fmt: skip


def true_state(env: QAHCEnv) -> TaskState:
    """A copy of the episode under way, with all its future demands and prices."""
    return env.episode_state.copy()
