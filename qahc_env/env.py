"""The Gymnasium environment."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from qahc_env.errors import InputError, suggest
from qahc_env.rendering.view import FRAMES_PER_SECOND, MODES, View
from qahc_env.scenario.load import Source, load_scenario
from qahc_env.task.batch import Batch
from qahc_env.task.commands import checked_actions
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.env_base import EnvBase, Guard, in_use, one_thread_at_a_time
from qahc_env.task.lookahead import LookAhead
from qahc_env.task.outcomes import REWARD
from qahc_env.task.params_and_state import TaskState
from qahc_env.task.physics import Physics
from qahc_env.task.reset_options import ResetOptions

if TYPE_CHECKING:
    from qahc_env.physics.linear.state_space import LinearModel

HANDS_OVER = "acts inside the hour with hand_pumps_to_file_controls()"


class QAHCEnv(EnvBase, gym.Env[np.ndarray, np.ndarray]):
    """Run the pumps of a drinking-water network cheaply, while its water keeps enough chlorine.

    A step is an hour, unless the key `step` makes it shorter.
    Make one with `gym.make(task_id, ...)`. `copy.deepcopy` and `pickle` give a copy that goes on exactly alike.

    **Action.** `Box(-1, 1)`, with one entry per pump. Below -0.6 the pump is off (below 0 for a fixed-speed pump), and
    the rest maps linearly to `[min_speed, max_speed]`. With `dosing="agent"` one entry per booster follows, and maps to
    `[0, max_dose]` mg/L added. Then comes one for each of `valves.controlled`: it is shut below 0, or else maps to the
    range of its `setting`. `action_for` makes an action from speeds.

    **Observation.** A flat float32 `Box`, scaled to about [-1, 1]. `observation_names` names the entries, and `decode`
    unscales them. By default it has tank levels, chlorine sensors, Gramian proxies, the clock, the next 24 hours of
    prices, the last step's demand with a forecast, and the pump speeds.

    **Reward.** An episode's rewards sum to minus its score. That is the cost of energy, chlorine and lost storage over
    a reference cost, plus penalties for water that is not compliant or not served, and for tanks that are too low.

    **End.** A day task ends `terminated` after 24 hours, and its last reward settles the stored water. A week task
    ends `truncated` after 168 hours, and nothing observed tells of that end. Its physics is drawn and hidden, its
    sensors have errors, and its score also counts each consumer, excess pump starts and running at low flow.

    Args:
        scenario: A scenario file. `QAHC-Custom-v0` and `QAHC-Custom-Week-v0` need this, `network` or both.
        network: An .inp file, or a wntr model, which is read as wntr writes it and is left unchanged.
        split: `"train"`, `"test"`, `"shift"` (hot weather), `"faults"` or `"nominal"` (no noise).
        hours: The length of an episode. Like the next four, it replaces what the scenario says.
        continuing: True makes a week task of the scenario.
        dosing: `"setpoint"`, `"mpc"` or `"agent"`.
        observe: The observation groups. Without `"gramian"`, none is computed.
        settings: Any other scenario keys, such as `{"step": 900, "chlorine": {"setpoint": 0.8}}`.
        render_mode: `"rgb_array"`, `"human"` or `"ansi"`.

    Raises:
        InputError: If a file or an argument cannot be used, or an argument is not known.
    """

    metadata = {"render_modes": list(MODES), "render_fps": FRAMES_PER_SECOND}  # noqa: RUF012

    def __init__(
        self,
        scenario: Source | None = None,
        network: Any = None,
        *,
        split: str = "train",
        hours: int | None = None,
        continuing: bool | None = None,
        dosing: str | None = None,
        observe: Sequence[str] | None = None,
        settings: Mapping[str, Any] | None = None,
        render_mode: str | None = None,
        **unknown: Any,
    ) -> None:
        modes = self.metadata["render_modes"]
        if render_mode is not None and render_mode not in modes:
            raise InputError(f"render_mode: {render_mode!r} is not known. {suggest(str(render_mode), modes)}")
        self.render_mode = render_mode
        keys: Any = {"hours": hours, "continuing": continuing, "dosing": dosing, "observe": observe}
        loaded = load_scenario(scenario, network, settings=settings, **keys, **unknown)
        self._batch, self._guard = Batch(CompiledTask(loaded, split), 1), Guard()
        self._view = View(render_mode, self._batch) if render_mode else None
        self.observation_space, self.action_space = self._spaces()
        self._action_shape = (len(self.action_names),)

    @one_thread_at_a_time
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode, and return its first observation and `info`.

        Args:
            seed: Starts that seed's sequence of episodes. Each reset without one takes the next.
            options: Replace parts of the episode that is drawn, for this episode only. The clock still starts at the
                network's own time, and the score keeps the scenario's reference cost.

                - `tank_levels`: m above the bottom, as one number, a dict by id, or an array by tank.
                - `chlorine`: mg/L, likewise by node. Each pipe starts with the water of its second node. One number
                  leaves the reservoirs alone.
                - `prices`: per kWh for every pump, as one number or one per hour. The agent sees 24 hours past the
                  end: give those too, or the last day repeats. A pandas Series with times is read from the first that
                  has the episode's starting time of day.
                - `demand_factors`: on the usual demand, likewise. They replace all noise, and the factor of `shift`.
                - `start_from`: what `physics()` returned, unedited, with the same network, transport and chlorine grid.
                  Tanks, water quality, pumps, their recent starts and valves begin as they were then. The other options
                  override it, and a tank that they set starts evenly mixed.

        Raises:
            InputError: If an option cannot be used. Nothing is changed.
        """
        checked = {0: ResetOptions(self.scenario, options)} if options else {}
        super().reset(seed=seed)
        if seed is None and not self._batch.is_seeded[0]:
            seed = int(self.np_random.integers(2**62))
        self._batch.reset({} if seed is None else {0: seed}, options=checked)
        if self._view:
            self._view.begin()
        observation, _, _, _, info = self._results()
        return observation, info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Run one step, and return the observation, the reward, `terminated`, `truncated` and `info`.

        Args:
            action: An entry per pump, dose and valve. A finite action outside the box is clipped.

        Raises:
            InputError: If the action is not finite, or has another shape. Nothing is changed.
            RuntimeError: If another thread is in `step`, `reset` or `physics`. Nothing is changed.
        """
        lock = self._guard.lock  # one_thread_at_a_time, without the cost of another call
        if not lock.acquire(False):
            raise in_use("step")
        try:
            (self._view or self._batch).step(checked_actions(action, self._action_shape))
            results = self._results()
        finally:
            lock.release()
        if not results[-1]["converged"] and self.warns_of_convergence:
            self._warn_of_convergence(self._state.step)
        return results

    @one_thread_at_a_time
    def render(self) -> Any:
        """Draw the network beside the episode so far, as 800 x 1280 x 3 bytes or as text.

        In the `"human"` mode it returns None, and a window shows every step, at most four per second. Without a
        display, that mode prints the text.
        """
        if self._view is None:
            gym.logger.warn('render() needs a render mode, such as gym.make(..., render_mode="rgb_array")')
            return None
        return self._view.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._view:
            self._view.close()

    @one_thread_at_a_time
    def physics(self) -> Physics:
        """Return the pressures, flows, chlorine, tank levels and pumps at the end of the last step, in SI units."""
        self._on_privilege("reads physics()")
        return self._batch.physics(0)

    @one_thread_at_a_time
    def gramian_model(self) -> "LinearModel":
        """Return the linear model behind the last step's proxies: `.A`, `.B`, `.C` (SciPy sparse) and `.steps`."""
        from qahc_env.physics.linear.metrics import gramian_model  # SciPy would slow every start

        self._on_privilege("reads gramian_model()")
        params, flows = self._batch.task.params, self._state.mean_flows.copy()
        flows.decay_factor = params.gramian_decay_factor
        return gramian_model(params.gramian, flows)

    def look_ahead(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        """Try many sequences of actions from here in one compiled call, and change nothing.

        It uses this episode's true future, so a policy under `evaluate` has no access to it.

        Args:
            actions: An array of sequences x steps x entries.

        Returns:
            `reward` and each key of `info`, each as sequences x steps. `observation` is sequences x entries, at the end
            of each sequence.
        """
        self._on_privilege("reads the future with look_ahead()")
        with self._guard.lock:  # only for the copy, so that several threads may look ahead at once
            start = self._state.copy()
        return LookAhead(self._batch.task).observed(start, actions)

    @one_thread_at_a_time
    def hand_pumps_to_file_controls(self) -> None:
        """Until the next reset, the file's own controls run the pumps and valves, whatever the action says."""
        self._on_privilege(HANDS_OVER)
        self._state.simulator.hydraulics.commanded[:] = False

    @property
    def episode_state(self) -> TaskState:
        """The episode itself, not a copy. It is for recordings, and is not public."""
        self._on_privilege("knows the episode")
        return self._state

    def _on_privilege(self, deed: str) -> None:
        """Called before anything that an agent may not do, so that scoring can refuse it or take note."""

    @property
    def _state(self) -> TaskState:
        self._batch.check_under_way()
        return self._batch.states.at(0)

    def _results(self) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        exchange, task = self._batch.exchange, self._batch.task
        outcomes = exchange.outcomes  # of one copy
        info = dict(zip(task.info_keys, outcomes.take(task.info_columns).flat, strict=False))
        terminated, truncated = bool(exchange.terminated[0]), bool(exchange.truncated[0])
        return exchange.observations[0].copy(), outcomes.item(REWARD), terminated, truncated, info
