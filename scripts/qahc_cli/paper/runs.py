"""Play the noise-free day of a case study, and keep its flows."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import qahc_baselines
from qahc_env.env import QAHCEnv
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.params_and_state import TaskState
from qahc_env.task.recording import Recording


class CaseStudy(NamedTuple):
    """A coupled controller and its options, to be held against the decoupled one."""

    scenario: Scenario
    policy: str
    options: dict[str, Any]
    stages_from: Callable[["PlayedDay"], dict[int, dict[str, Any]]] | None = None  # the decoupled run


class PlayedDay(NamedTuple):
    recording: Recording
    states: list[TaskState]  # after each hour
    policy: Any
    setup_seconds: float

    @property
    def scenario(self) -> Scenario:
        return self.recording.scenario

    @property
    def levels(self) -> np.ndarray:
        """The first tank's level in m, at the start and after each hour."""
        return np.array(self.recording.trace.levels)[:, 0]

    def level_changes(self, *hours: int) -> np.ndarray:
        """In m, from the start to the first of these hours, and from each to the next. Hours are cut at the end."""
        return np.diff(self.levels.take([0, *hours], mode="clip"))

    @property
    def tank_chlorine(self) -> np.ndarray:
        return np.array(self.recording.trace.chlorine)[:, self.scenario.network.tanks.node[0]]

    def minutes_to_reach(self, chlorine: float) -> float:
        """Until the first tank has this much chlorine, interpolated between hours. NaN if it never does."""
        hourly = self.tank_chlorine
        if not (hourly >= chlorine).any():
            return np.nan
        hour = int(np.argmax(hourly >= chlorine))
        return 60 * float(np.interp(chlorine, hourly[hour - 1 : hour + 1], [hour - 1, hour])) if hour else 0.0

    def booster_percents(self) -> np.ndarray:
        """Each booster's share of all the chlorine that was dosed."""
        by_booster = self.booster_kg().sum(axis=0)
        return 100 * by_booster / by_booster.sum()

    def booster_kg(self) -> np.ndarray:
        """By hour and booster, from the hour's mean dose and mean flow."""
        nodes, links = self.scenario.network.nodes, self.scenario.network.links
        through = []
        for state in self.states:
            flows = state.simulator.mean_flows
            leaving = np.bincount(np.where(flows.link > 0, links.start, links.end), np.abs(flows.link), len(nodes))
            through.append((leaving + flows.draw)[self.scenario.boosters])
        return 3.6 * self.recording.doses.mean(axis=1) * through  # g/s to kg/h


class Pair(NamedTuple):
    case: CaseStudy
    decoupled: PlayedDay
    coupled: PlayedDay

    @property
    def runs(self) -> dict[str, PlayedDay]:
        return {"decoupled": self.decoupled, "coupled": self.coupled}

    def percent_more(self, figure: str, from_hour: int = 0) -> float:
        """By how many percent the coupled run's total exceeds the decoupled run's."""
        decoupled, coupled = (run.recording.outcome(figure)[from_hour:].sum() for run in self.runs.values())
        return 100 * (coupled / decoupled - 1) if decoupled else np.nan

    def with_options(self, **options: Any) -> "Pair":
        """The coupled run again, with some of its options changed."""
        return _against(self.decoupled, self.case._replace(options=self.case.options | options))

    def with_scenario(self, **keywords: Any) -> "Pair":
        """Both runs again, with some of the scenario's keywords changed."""
        return play_both(self.case._replace(scenario=load_scenario(self.case.scenario, **keywords)))


def play(scenario: Scenario, make_policy: Callable[[QAHCEnv], Any]) -> PlayedDay:
    env = QAHCEnv(scenario, split="nominal")
    started = time.process_time()
    policy = make_policy(env)
    setup_seconds = time.process_time() - started
    observation, _ = env.reset(seed=0)
    recording, states = Recording(scenario, env.episode_state), []
    for _ in range(scenario.hours):
        observation, *_ = env.step(policy(observation))
        recording.add(env.episode_state)
        states.append(env.episode_state.copy())
    return PlayedDay(recording, states, policy, setup_seconds)


def play_both(case: CaseStudy) -> Pair:
    return _against(play(case.scenario, functools.partial(qahc_baselines.make, "miqcqp")), case)


def _against(decoupled: PlayedDay, case: CaseStudy) -> Pair:
    options = dict(case.options)
    if case.stages_from:
        options["stages"] = case.stages_from(decoupled)
    return Pair(case, decoupled, play(case.scenario, lambda env: qahc_baselines.make(case.policy, env, **options)))
