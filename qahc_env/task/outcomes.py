"""What a step comes to: `TaskState.outcome` has an entry for each name. "cost" is the sum of the penalties."""

from qahc_env.scenario.scenario import Scenario
from qahc_env.task.figures import FIGURES
from qahc_env.task.score import TERMS

TERM_KEYS = tuple(f"score_{term}" for term in TERMS.names)
_INFO = (*FIGURES.names, *TERM_KEYS, "cost")
_OF_PLANS = ("breach", "quality_breach", "lowest_chlorine", "doubt", "solves", "source_cost")  # see `breach`
OUTCOMES = (*_INFO, "reward", *_OF_PLANS)
REWARD = OUTCOMES.index("reward")


def info_keys(scenario: Scenario) -> tuple[str, ...]:
    """The keys of `info`: the figures and terms that apply to this scenario, and the cost."""
    absent = [row.name for row in FIGURES if not row.facts.applies(scenario)]
    absent += [TERM_KEYS[row.number] for row in TERMS if not row.facts.applies(scenario)]
    return tuple(key for key in _INFO if key not in absent)
