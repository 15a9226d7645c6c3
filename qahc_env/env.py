"""The Gymnasium environment."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.error import ResetNeeded

from qahc_env.contract.actuators import checked_actions
from qahc_env.env_base import EnvBase
from qahc_env.errors import InputError, suggest
from qahc_env.rendering.view import FRAMES_A_SECOND, MODES, View
from qahc_env.scenario.load import Source, load_scenario
from qahc_env.task.batch import Batch
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.guard import Guard, in_use, one_thread_at_a_time
from qahc_env.task.lookahead import LookAhead
from qahc_env.task.params_and_state import REWARD, TaskState
from qahc_env.task.physics import Physics
from qahc_env.task.reset_options import ResetOptions

if TYPE_CHECKING:
    from qahc_env.quality.linear import LinearModel


class QAHCEnv(EnvBase, gym.Env[np.ndarray, np.ndarray]):
    """Run the pumps of a drinking-water network cheaply, while its water keeps enough chlorine. A step is an hour.

    ## Action

    `Box(-1, 1)`, one entry a pump. The lowest fifth of the range is off (the lower half for a pump of one speed), and
    the rest maps linearly to `[min_speed, max_speed]`. With `dosing="agent"` one entry a booster follows, which maps
    to `[0, max_dose]` mg/L added. A finite action outside the box is clipped. One that is not finite, or has another
    shape, raises `ValueError` and changes nothing. `action_for` makes an action from speeds.

    ## Observation

    A flat float32 `Box`, scaled to about [-1, 1]. `observation_names` names the entries, and `decode` unscales them.

    | Group | Entries |
    |---|---|
    | `level` | Each tank's level, now and at the start |
    | `chlorine` | Each sensor |
    | `gramian` | Each target's reach; coverage, trace, log-det and smallest eigenvalue, at the last hour's flows |
    | `clock` | The time of day, and the hours left |
    | `price` | The next 24 hours, and the two settlement prices |
    | `demand` | The last hour's, and a forecast of the next |
    | `speed` | Each pump's in the last hour |
    | `pressure`, `flow`, `age`, `thm` | Each of their sensors. These are observed only if `observe` names them |
    | `starts` | Each pump's in the last 23 hours, likewise |

    ## Reward

    An episode's rewards sum to minus its score: the cost of energy and chlorine over a reference cost, plus penalties
    for water that is not compliant or not served and for tanks below their safe level. The last reward also settles
    the water that the tanks have lost or gained, so the episode ends `terminated`.

    `info` has the hour's `energy_kwh`, `energy_cost`, `chlorine_kg`, `requested_m3`, `served`, `compliance`,
    `pump_starts`, `converged`, a `score_<term>` for each term of the score, `cost` (the sum of the penalty terms) and,
    where that group is observed, `gramian_trace`. By-products add `over_thm_limit_m3` and its penalty, `score_thm`.
    `physics()` gives the whole network's state.

    ## The week tasks

    Their episodes last 168 hours and end `truncated`. Nothing observed tells of the end, and stored water is valued
    every hour. Decay, roughness, pump efficiency and each district's demand are drawn and hidden, and sensors have
    errors. The score also counts each consumer's compliance, excess pump starts and running at low flow.

    ## Arguments

    - `scenario`: a scenario file. `network`: an .inp file or a wntr model. `QAHC-Custom-v0` needs one or both.
    - `split`: `"train"`, `"test"`, `"shift"` (hot weather), `"faults"` or `"nominal"` (no noise).
    - `continuing`: makes a week task of the scenario, as `QAHC-Custom-Week-v0` does.
    - `hours`, `dosing` (`"setpoint"`, `"mpc"` or `"agent"`) and `observe` (a list of groups) replace the scenario's.
      So do any other keys in `settings`, such as `{"chlorine": {"setpoint": 0.8}}`.
    - `render_mode`: `"rgb_array"`, `"human"` or `"ansi"`.
    """

    metadata = {"render_modes": list(MODES), "render_fps": FRAMES_A_SECOND}  # noqa: RUF012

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
        loaded = load_scenario(
            scenario,
            network,
            hours=hours,
            continuing=continuing,
            dosing=dosing,
            observe=observe,
            settings=settings,
            **unknown,
        )
        self._batch, self._guard = Batch(CompiledTask(loaded, split), 1), Guard()
        self._view = View(render_mode, self._batch) if render_mode else None
        self.observation_space, self.action_space = self._spaces()
        self._action_shape = (len(self.action_names),)

    @one_thread_at_a_time
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """A seed starts its sequence of episodes, and each reset without one takes the next.

        `options` replace parts of the episode that is drawn:

        - `tank_levels` (m above the bottom) and `chlorine` (mg/L by node): one number, a dict by id, or an array.
        - `prices` (per kWh) and `demand_factors` (1 is the usual demand): one number, or one for each hour.
        - `start_from`: what `physics()` returned. Tanks, chlorine, pumps and valves start as they were then.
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
        lock = self._guard.lock  # one_thread_at_a_time, without the cost of another call
        if not lock.acquire(False):
            raise in_use("step")
        try:
            (self._view or self._batch).step(checked_actions(action, self._action_shape))
            results = self._results()
        finally:
            lock.release()
        if not results[-1]["converged"] and self.warns_of_convergence:
            self._warn_of_convergence(f"hour {self.episode_state.hour}")
        return results

    @one_thread_at_a_time
    def render(self) -> Any:
        """The network beside the day so far: pixels, text, or None in the `"human"` mode, which shows every step."""
        if self._view is None:
            gym.logger.warn('render() needs a render mode, such as gym.make(..., render_mode="rgb_array")')
            return None
        return self._view.render()

    def close(self) -> None:
        if self._view:
            self._view.close()

    @one_thread_at_a_time
    def physics(self) -> Physics:
        """Pressures, flows, chlorine, tank levels and pumps at the end of the last step, in SI units."""
        return self._batch.physics(0)

    @one_thread_at_a_time
    def gramian_model(self) -> "LinearModel":
        """`.A`, `.B`, `.C` (SciPy sparse) and `.steps`: the linear model behind the last step's proxies."""
        from qahc_env.controllability.metrics import gramian_model  # SciPy would slow every start

        params, flows = self._batch.task.params, self.episode_state.mean_flows.copy()
        flows.decay_factor = params.gramian_decay_factor
        return gramian_model(params.gramian, flows)

    def look_ahead(self, actions: np.ndarray) -> dict[str, np.ndarray]:
        """Try sequences x hours x entries of actions from here, with this episode's true future, and change nothing.

        Returns `reward` and each key of `info`, as sequences x hours.
        """
        task = self._batch.task
        with self._guard.lock:  # only for the copy, so that several threads may look ahead at once
            start = self.episode_state.copy()
        outcomes = LookAhead(task).roll_out(start, actions).outcomes
        return {key: outcomes[key] for key in ("reward", *task.info_keys)}

    @one_thread_at_a_time
    def hand_pumps_to_file_controls(self) -> None:
        """Until the next reset, the file's own controls run the pumps, and the action's speeds are ignored."""
        self.episode_state.simulator.hydraulics.commanded[:] = False

    @property
    def episode_state(self) -> TaskState:
        """The episode itself, not a copy. It is for recordings, and is not public."""
        if not self._batch.is_seeded[0]:
            raise ResetNeeded("there is no episode under way: call reset() first")
        return self._batch.states.at(0)

    def _results(self) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        exchange, task = self._batch.exchange, self._batch.task
        outcomes = exchange.outcomes  # of one copy
        info = dict(zip(task.info_keys, outcomes.take(task.info_columns).flat, strict=False))
        terminated, truncated = bool(exchange.terminated[0]), bool(exchange.truncated[0])
        return exchange.observations[0].copy(), outcomes.item(REWARD), terminated, truncated, info
