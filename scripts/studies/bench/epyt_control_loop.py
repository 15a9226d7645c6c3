"""EPyT-Control at its quickest: no reload at a reset, a few frozen sensors, and a reward that costs nothing."""

import functools
import itertools
import warnings
from typing import Any

from epyt_control.envs import EpanetControlEnv
from epyt_control.envs.actions import PumpSpeedAction
from epyt_flow.simulation import EpanetConstants, ScenarioSimulator
from timing import Run, rate_of, serve


class Env(EpanetControlEnv):
    def _compute_reward_function(self, scada_data: Any) -> float:
        return 0.0


def open_day(path: str, job: dict[str, Any], sensors: list[str]) -> Env:
    with ScenarioSimulator(f_inp_in=path) as simulator:
        simulator.set_general_parameters(quality_time_step=job["quality_step"])
        simulator.set_node_quality_sensors(sensors)
        simulator.place_tank_sensors_everywhere()
        config = simulator.get_scenario_config()
    actions = [PumpSpeedAction(pump) for pump in job["pumps"]]
    env = Env(config, pumps_speed_actions=actions, reload_scenario_when_reset=False, frozen_sensor_config=True)
    env.reset()
    env._scenario_sim.epanet_api.setoption(EpanetConstants.EN_TOLERANCE, job["tolerance"])
    return env


def play(env: Env, speeds: list[list[float]]) -> list[Any]:
    env.reset()
    return [env.step(action)[4]["scada_data"] for action in speeds]


def prepare(job: dict[str, Any]) -> tuple[Any, Run]:
    """It is timed on one day at a time, each in its turn."""
    chlorine, timed = [], []
    for path, speeds in zip(job["files"], job["speeds"], strict=True):
        with open_day(path, job, job["nodes"]) as env:
            chlorine.append([hour.get_data_nodes_quality(job["nodes"])[0].tolist() for hour in play(env, speeds)])
        timed.append(functools.partial(play, open_day(path, job, job["sensors"]), speeds))
    days = itertools.cycle(timed)
    return chlorine, lambda: rate_of(next(days), job["hours"])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    serve(prepare)
