"""Set `miqcqp`'s choices beside the best by enumeration on the simulator, and write the ratios into docs/paper.md."""

import itertools
from collections.abc import Iterator

import numpy as np

from qahc_baselines.paper.miqcqp import Decoupled, Miqcqp
from qahc_baselines.paper.objective import Objective
from qahc_baselines.paper.search import PatternSearch
from qahc_env.env import QAHCEnv
from qahc_env.prediction import TaskState
from qahc_env.scenario import BUILT_IN
from studies.manual import markdown_table, rewrite, short_name

SEEDS = range(200)
_ROUNDING = 1e-9  # so that two costs of 0 have a ratio of 1
_MOST_ROWS = 2200  # of the grid
_AT_RESERVE = 0.05  # of a tank's range, to either side


def drawn_states(env: QAHCEnv, policy: Miqcqp, seeds: range) -> Iterator[TaskState]:
    """A random hour of each seed's episode. Each tank is anywhere in its range or, as often, near its reserve."""
    model, tanks = policy.belief.model, env.scenario.network.tanks
    least, most = model.volumes_at(tanks.min_level), model.volumes_at(tanks.max_level)
    for seed in seeds:
        env.reset(seed=seed)
        generator, state = np.random.default_rng(seed), model.start()
        model.set_step(state, hour := generator.integers(env.scenario.hours))
        state.episode.demand_factors[hour] = env.episode_state.episode.demand_factors[hour]
        near = (policy.reserves - least) / (most - least) + generator.uniform(-_AT_RESERVE, _AT_RESERVE, len(tanks))
        shares = np.where(generator.random(len(tanks)) < 0.5, generator.random(len(tanks)), near)
        model.set_levels(state, tanks.min_level + shares * (tanks.max_level - tanks.min_level))
        yield state


def ratios(env: QAHCEnv, policy: Miqcqp, seeds: range) -> np.ndarray:
    """By state, the cost of the policy's choice over the least on an even grid, or a search's if that is less."""
    scenario, simulated = env.scenario, Decoupled(policy).tried
    search, energy_alone = PatternSearch(scenario), Objective(policy, None)
    steps = int(_MOST_ROWS ** (1 / len(scenario.pumps))) - 1
    speeds = np.linspace(scenario.min_speed, scenario.max_speed, steps).T
    grid, found = np.array(list(itertools.product(*(np.unique([0, *own]) for own in speeds)))), []
    for state in drawn_states(env, policy, seeds):
        searched, _ = search.minimise(energy_alone, state)
        costs = simulated(state, np.vstack([policy.speeds(state), searched, grid])).costs + _ROUNDING
        found.append(costs[0] / costs[1:].min())
    return np.array(found)


def main() -> None:
    rows = []
    for task in BUILT_IN:
        env = QAHCEnv(task, split="test")
        policy = Miqcqp(env)
        found = ratios(env, policy, SEEDS)
        seconds = np.mean([decision.seconds for decision in policy.decisions])
        figures = [f"{np.percentile(found, 95):.3f}", f"{found.max():.3f}", str(policy.fallbacks), f"{seconds:.2f}"]
        rows.append([short_name(task), f"{100 * np.mean(found <= 1.03):.1f} %", *figures])
        print(*rows[-1], flush=True)
    heads = ["Task", "Within 3 %", "Ratio, 95th percentile", "Worst ratio", "Fallbacks", "CPU s a decision"]
    rewrite("docs/paper.md", accuracy=markdown_table(heads, rows))


if __name__ == "__main__":
    main()
