"""What a step comes to: `TaskState.outcome` has an entry for each name. "cost" is the sum of the penalties."""

from qahc_env.scenario.scenario import Scenario
from qahc_env.task.figures import FIGURES
from qahc_env.task.score import TERMS

TERM_KEYS = tuple(f"score_{term}" for term in TERMS.names)
OUTCOMES = (*FIGURES.names, *TERM_KEYS, "cost", "reward")
REWARD = OUTCOMES.index("reward")


def info_keys(scenario: Scenario) -> tuple[str, ...]:
    """The keys of `info`: all outcomes except the reward and those that do not apply to this scenario."""
    absent = [row.name for row in FIGURES if not row.facts.applies(scenario)]
    absent += [TERM_KEYS[row.number] for row in TERMS if not row.facts.applies(scenario)]
    return tuple(key for key in OUTCOMES if key not in ("reward", *absent))
