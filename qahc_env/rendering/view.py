"""An environment's render modes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.error import ResetNeeded

from qahc_env.task.batch import Batch
from qahc_env.task.recording import Recording

if TYPE_CHECKING:
    from qahc_env.rendering.frame import Painter
    from qahc_env.rendering.moment import Moment
    from qahc_env.rendering.window import Window

MODES = ("human", "rgb_array", "ansi")
FRAMES_PER_SECOND = 4


class View:
    """Steps a batch of one, and shows its episode.

    Recording a step takes longer than simulating it, and trainers ask for a render mode that they never use. So only
    the actions are kept, and they are played again on a second batch when a picture needs the day so far.
    """

    def __init__(self, mode: str, batch: Batch) -> None:
        self._mode, self._batch = mode, batch
        self._start = batch.states
        self._actions: list[np.ndarray] = []
        self._replay: tuple[Batch, Recording] | None = None
        self._painter: Painter | None = None
        self._window: Window | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_replay": None, "_painter": None, "_window": None}

    def begin(self) -> None:
        """Call once the batch has been reset."""
        self._actions, self._replay = [], None
        if self._mode == "human":
            self.render()

    def step(self, action: np.ndarray) -> None:
        if not self._actions:
            # Not at the reset: after it, a policy may still hand pumps back to the file's controls.
            self._start, self._replay = self._batch.states.copy(), None
        self._batch.step(action)
        self._actions.append(np.array(action))
        if self._mode == "human":
            self.render()

    def render(self) -> np.ndarray | str | None:
        if not self._batch.is_seeded[0]:
            raise ResetNeeded("there is no episode to show: call reset() first")
        if self._mode == "rgb_array":
            return self._frame()
        if self._mode == "ansi":
            return self._text()
        from qahc_env.rendering.window import Window

        self._window = self._window or Window(1 / FRAMES_PER_SECOND)
        if self._window.is_open:
            self._window.show(self._frame())
        elif not self._window.has_display:
            print(self._text())
        return None

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._painter = self._window = None

    def _frame(self) -> np.ndarray:
        from qahc_env.rendering.frame import Painter

        moment = self._moment()
        self._painter = self._painter or Painter(moment)
        return self._painter.paint(moment)

    def _text(self) -> str:
        from qahc_env.rendering.text import text_of

        return text_of(self._moment())

    def _moment(self) -> "Moment":
        from qahc_env.rendering.moment import moment_of

        task = self._batch.task
        if self._replay is None:
            replay = Batch(task, 1)
            replay.states = (self._start if self._actions else self._batch.states).copy()
            self._replay = replay, Recording(task.scenario, replay.states.at(0))
        replay, recording = self._replay
        for action in self._actions[recording.steps :]:
            replay.step(action)
            recording.add(replay.states.at(0))
        return moment_of(task, self._batch.states.at(0), recording)
