"""`qahc dataset`"""

from typing import Annotated

import typer

from qahc_cli import options, output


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
    from qahc_cli.policies import reference_policies, resolve
    from qahc_env.evaluation.dataset import write_dataset
    from qahc_env.evaluation.evaluate import episode_seeds

    scenario = options.scenario_of(task, hours, dosing, observe, week)
    make_policy, seeds = resolve(policy, scenario).make, episode_seeds(seed, episodes)
    with output.stdout_kept_clear(), output.progress_bar("Episodes") as progress:
        references = reference_policies(scenario)
        written = write_dataset(dataset_id, policy, make_policy, scenario, split, seeds, references, progress)
    output.print_lines(f"Wrote {written.total_episodes} episodes. Open them with minari.load_dataset({dataset_id!r}).")
