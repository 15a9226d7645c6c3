"""Learn on a coarser chlorine grid, for as long as that gives the scores and the observations of the task itself."""

import numpy as np

from qahc_agents.training.job import Job
from qahc_agents.training.validation import HeldOut, play
from qahc_env.scenario.build import on_coarser_grid
from qahc_env.scenario.scenario import Scenario


class GridChoice:
    """The job's coarser grids in turn, of which the first `refused` have failed a check, and then the task's own.

    Attributes:
        scenario: The task on the grid that is in use.
        notes: What the user should be told of the checks.
    """

    def __init__(self, job: Job, refused: int) -> None:
        self._task, self._keys = job.scenario, job.settings.grid
        self._grids = [grid for grid in self._keys.coarser if grid.step > job.scenario.settings.chlorine.step]
        self.notes: list[str] = []
        self._use(refused)

    @property
    def is_coarse(self) -> bool:
        return self.refused < len(self._grids)

    def check(self, played: HeldOut, when: str, is_first: bool = False) -> None:
        """Take the same actions on the grid in use, and go on to finer ones until one comes to the same.

        The user is told of a run's first check, and of any that changes the grid.
        """
        findings, refused_before = [], self.refused
        while self.is_coarse:
            of_score, of_observations = self._gaps(played)
            grid = self._grids[self.refused]
            findings.append(
                f"a chlorine grid of {grid.step} s and {grid.cells} cells moves the score by {of_score:.2%} and an "
                f"observation by {of_observations:.2%} of its range"
            )
            if of_score <= self._keys.score_tolerance and of_observations <= self._keys.observation_tolerance:
                break
            findings[-1] += ", which is too much"
            self._use(self.refused + 1)
        if is_first or self.refused > refused_before:
            chosen = "that grid, and validation the task's own" if self.is_coarse else "the task's own grid"
            self.notes.append(f"{when}, {'; '.join(findings)}. From here on, learning uses {chosen}")

    def _use(self, refused: int) -> None:
        self.refused = refused
        self.scenario: Scenario = self._task
        if self.is_coarse:
            self.scenario = on_coarser_grid(self._task, self._grids[refused].step, self._grids[refused].cells)

    def _gaps(self, played: HeldOut) -> tuple[float, float]:
        """The mean change of an episode's score, as a share. And that of the observation which changes most."""
        actions, episodes = iter(played.actions), played.actions.shape[1]
        coarse, scores = play(self.scenario, episodes, lambda _: next(actions)), played.scores[:episodes]
        of_score = np.abs(coarse.scores - scores).mean() / (np.abs(scores).mean() or 1.0)
        by_entry = np.abs(coarse.observations - played.observations).mean(axis=(0, 1)) / 2  # they span -1 to 1
        return float(of_score), float(by_entry.max())
