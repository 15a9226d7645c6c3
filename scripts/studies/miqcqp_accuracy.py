"""Set `miqcqp`'s choices beside the best by enumeration on the simulator, and write the ratios into docs/paper.md."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qahc_baselines.paper.controller import Choice
from qahc_baselines.paper.coupled import CoupledEnergy
from qahc_baselines.paper.miqcqp import Miqcqp, cheapest
from qahc_env.env import QAHCEnv
from qahc_env.prediction import TaskState
from qahc_env.scenario import BUILT_IN
from studies.bench.networks import REAL
from studies.manual import rewrite, short_name, table_of_records

SEEDS = range(200)
_ROUNDING = 1e-9  # so that two costs of 0 have a ratio of 1
_NEAR = 1.03
_HOURS_PLAYED = 168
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


def least_costs(env: QAHCEnv, policy: Miqcqp, states: list[TaskState]) -> np.ndarray:
    """By state, the least cost on an even grid, or a search's if that is less. On/off pumps get every combination."""
    scenario, search = env.scenario, CoupledEnergy(env, weight=0)
    steps = max(int(_MOST_ROWS ** (1 / len(scenario.pumps))) - 1, 1)
    speeds = np.linspace(scenario.min_speed, scenario.max_speed, steps).T
    grid = list(itertools.product(*(np.unique([0, *own]) for own in speeds)))
    tried = (policy.decoupled.tried(state, np.vstack([search.speeds(state), *grid])) for state in states)
    return np.array([cheapest(*rows).cost for rows in tried])


def ratios(policy: Miqcqp, states: list[TaskState], choices: list[np.ndarray], least: np.ndarray) -> np.ndarray:
    costs = [policy.decoupled.tried(state, speeds[None])[0].cost for state, speeds in zip(states, choices, strict=True)]
    return (np.array(costs) + _ROUNDING) / (least + _ROUNDING)


def from_poor_start(policy: Miqcqp, state: TaskState) -> Choice:
    """The solver starts at the dearest sample, and the cheaper ones are not there to fall back on."""
    solver = policy.decoupled
    return solver.choose_from(state, max(solver.tried(state, solver.samples), key=lambda tried: tried.cost))


def accuracy(name: str, env: QAHCEnv) -> dict[str, str]:
    policy = Miqcqp(env)
    states = list(drawn_states(env, policy, SEEDS))
    least = least_costs(env, policy, states)
    found = ratios(policy, states, [policy.speeds(state) for state in states], least)
    solves = policy.decoupled.solves / len(states)
    restarts = [from_poor_start(policy, state) for state in states]
    is_near = ratios(policy, states, [choice.speeds for choice in restarts], least) <= _NEAR
    is_solved = is_near & [not choice.is_fallback for choice in restarts]
    return {
        "Network": name,
        "Within 3 %": f"{100 * np.mean(found <= _NEAR):.1f} %",
        "From a poor start": f"{100 * is_solved.mean():.1f} %",
        "Ratio, 95th percentile": f"{np.percentile(found, 95):.3f}",
        "Worst ratio": f"{found.max():.3f}",
        "Solves a decision": f"{solves:.1f}",
    } | _effort(policy)


def played(name: str, file: str | Path) -> dict[str, str]:
    """A week in which the policy sets the levels itself."""
    env = QAHCEnv(file, split="test", hours=_HOURS_PLAYED)
    policy, (observation, _) = Miqcqp(env), env.reset(seed=0)
    for _ in range(_HOURS_PLAYED):
        observation, *_ = env.step(policy(observation))
    links, pumps = len(env.scenario.network.links), len(env.scenario.pumps)
    return {"Network": name, "Links": f"{links:,}", "Pumps": str(pumps)} | _effort(policy)


def _effort(policy: Miqcqp) -> dict[str, str]:
    seconds = [decision.seconds for decision in policy.decisions]
    return {
        "Fallbacks": f"{100 * policy.fallbacks / len(seconds):.1f} %",
        "CPU s a decision": f"{np.mean(seconds):.2f}",
        "Slowest": f"{max(seconds):.2f}",
    }


def main() -> None:
    files = {name: file for name, (file, _) in REAL.items() if name != "Net6"}  # its 61 pumps cannot be enumerated
    rows, weeks = [], []
    for name, source in ({short_name(task): task for task in BUILT_IN} | files).items():
        rows.append(accuracy(name, QAHCEnv(source, split="test")))
        print(*rows[-1].values(), flush=True)
    for name, file in files.items():
        weeks.append(played(name, file))
        print(*weeks[-1].values(), flush=True)
    rewrite("docs/paper.md", accuracy=table_of_records(rows), played=table_of_records(weeks))


if __name__ == "__main__":
    main()
