"""One episode, as `run` and `verify` play it."""

from qahc_cli import output
from qahc_cli.policies import resolve
from qahc_env.evaluation.player import Played, Player
from qahc_env.scenario.scenario import Scenario


def play(scenario: Scenario, policy: str, split: str, seed: int) -> Played:
    with output.stdout_kept_clear():
        return Player(resolve(policy, scenario).make, scenario, split).play(seed)
