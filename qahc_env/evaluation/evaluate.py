"""Score a policy."""

from collections.abc import Sequence
from typing import Any

from qahc_env import limits
from qahc_env.errors import InputError, check_whole
from qahc_env.evaluation.benchmark import Entrant, benchmark
from qahc_env.evaluation.cluster import Workers
from qahc_env.evaluation.player import PolicyMaker
from qahc_env.evaluation.results import Results
from qahc_env.evaluation.wrapping import Wrap
from qahc_env.scenario.load import Source, load_scenario, task_arguments
from qahc_env.task.episodes import checked_split


def evaluate(
    make_policy: PolicyMaker,
    task: Source,
    episodes: int = 100,
    split: str = "test",
    seed: int = 0,
    *,
    name: str | None = None,
    wrappers: Sequence[Wrap] = (),
    jobs: int = 1,
    scheduler: str | None = None,
    **keywords: Any,
) -> Results:
    """Play a policy on fixed episodes, and return its results. An exception in the policy is let through.

    The policy is built on one environment and played on another, so it knows only the scenario and its observations.

    Args:
        make_policy: A function from an environment to a policy, which is a callable from an observation to an action.
            If the policy has `reset()`, that is called before each episode.
        task: A task id, a scenario .toml or an .inp.
        episodes: How many to play.
        split: `"train"`, `"test"`, `"shift"`, `"faults"` or `"nominal"`.
        seed: Episode i is the one that `reset(seed=seed + i)` starts.
        name: The policy's name in results. By default the function's.
        wrappers: Functions from an environment to a wrapped one, the innermost first. They change what the policy sees
            and does, but the score stays the task's own. One that cuts an episode short, or resets it again or with
            another seed, is refused.
        jobs: How many processes to use.
        scheduler: The address of a Dask scheduler to use instead. It needs the `cluster` extra.
        **keywords: Those of the environment, such as `hours` or `settings`.
    """
    if not (isinstance(wrappers, list | tuple) and all(map(callable, wrappers))):
        raise InputError(f"wrappers must be a list of functions, each like wrap(env) -> env, not {wrappers!r:.60}")
    task = task.removeprefix("qahc_env:") if isinstance(task, str) else task
    keywords.pop("render_mode", None)  # nothing is shown
    scenario = load_scenario(**task_arguments(task, keywords))
    own_name = getattr(make_policy, "__name__", "<lambda>").replace("<lambda>", "policy")
    seeds = episode_seeds(seed, episodes)
    split = checked_split(split)
    entry = Entrant(name or own_name, make_policy, scenario, split, seeds, wrappers=tuple(wrappers), inputs=None)
    return benchmark([entry], Workers(jobs, scheduler), stop_at_failure=True)[0]


def episode_seeds(seed: int, episodes: int) -> range:
    check_whole("seed", seed, 0)
    check_whole("episodes", episodes, 1)
    limits.check("episodes", "episodes", episodes, limits.EPISODES)
    return range(int(seed), int(seed) + int(episodes))  # NumPy's integers would wrap
