"""`qahc dataset`"""

import contextlib
from typing import TYPE_CHECKING, Annotated

import typer

from qahc_cli import options, output
from qahc_env.errors import InputError

if TYPE_CHECKING:
    from qahc_env.evaluation.dataset import References
    from qahc_env.scenario.scenario import Scenario

_AGENT_EPISODES, _PLANNER_EPISODES = 100, 10


def dataset(
    task: options.Task,
    dataset_id: Annotated[str, typer.Option("--id", help="The Minari id, such as qahc/net1/rules-v0.")],
    policy: options.Policy = "rules",
    episodes: options.Episodes = 100,
    split: options.Split = "train",
    seed: options.Seed = 0,
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    observe: options.Observe = None,
    week: options.Week = False,
) -> None:
    """Write a policy's episodes as a Minari dataset, for offline RL (needs the offline extra)."""
    from qahc_cli.policies import resolve
    from qahc_env.evaluation.dataset import write_dataset
    from qahc_env.evaluation.evaluate import episode_seeds

    scenario = options.scenario_of(task, hours, dosing, observe, week)
    make_policy, seeds = resolve(policy, scenario).make, episode_seeds(seed, episodes)
    with output.stdout_kept_clear(), output.progress_bar("Episodes") as progress:
        written = write_dataset(
            dataset_id, policy, make_policy, scenario, split, seeds, _references(scenario), progress
        )
    output.print_lines(f"Wrote {written.total_episodes} episodes. Open them with minari.load_dataset({dataset_id!r}).")


def _references(scenario: "Scenario") -> "References":
    """The reference policies depend on the task, and not on what is observed, so its datasets share one scale."""
    from qahc_cli.policies import resolve
    from qahc_env.evaluation.dataset import References
    from qahc_env.scenario import BUILT_IN
    from qahc_env.scenario.load import load_scenario
    from qahc_env.scenario.scenario import usual_groups

    scenario = load_scenario(scenario, observe=usual_groups(scenario))
    worst = "random", resolve("random", scenario).make
    if scenario.name in BUILT_IN and scenario.hours == load_scenario(scenario.name).hours:
        with contextlib.suppress(InputError):  # no agent is shipped for this dosing
            return References(worst, ("ppo", resolve("ppo", scenario).make), scenario, _AGENT_EPISODES)
    return References(worst, ("economic-mpc", resolve("economic-mpc", scenario).make), scenario, _PLANNER_EPISODES)
