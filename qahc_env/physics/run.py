"""A network, stepped from Python."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env import network as nw
from qahc_env.physics.hydraulics.params_and_state import HydraulicState
from qahc_env.physics.loop import run_step
from qahc_env.physics.params_and_state import SimulatorState, build_simulator, simulator_state, simulator_work
from qahc_env.physics.snapshot import empty_snapshot, solve_snapshot


class NetworkRun:
    """The arguments are those of `build_simulator`. `state` is changed in place, and may be changed between steps."""

    def __init__(self, network: nw.Network, cells: np.ndarray | None = None, **keywords: Any) -> None:
        self.network, self._simulator = network, build_simulator(network, cells, **keywords)
        self.params = self._simulator.hydraulics
        self.restart()

    def restart(self, start: HydraulicState | None = None) -> None:
        self.state = simulator_state(self.network, self._simulator, hydraulics=start)
        self._work = simulator_work(self._simulator, solution=self.state.hydraulics)
        self.work = self._work.hydraulics

    def steps(self, hours: int) -> Iterator[SimulatorState]:
        """Yield the state now, and after every step of so many hours."""
        yield self.state
        for _ in range(hours * nw.HOUR // self.network.options.control_step):
            self._work.by_event = False
            run_step(self._simulator, self.state, self._work, None)
            yield self.state

    def solutions(self, until_hour: int) -> Iterator[tuple[HydraulicState, float]]:
        """Yield each solution, with the time of the event that ends it. The next overwrites it, and `work` too."""
        self._work.by_event = True
        while self.state.hydraulics.time < until_hour * nw.HOUR:
            run_step(self._simulator, self.state, self._work, None)
            yield self._work.solution, self.state.hydraulics.time

    def pressures_and_flows(
        self, hours: int, operate: Callable[[int, SimulatorState], None] = lambda step, state: None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pressures in m and flows in m3/s, at the start and after every step, as EPANET reports them.

        `operate` may change the commands and the demand at each of those moments, before it is solved.
        """
        network, now = self.network, empty_snapshot(self.params, self.state.hydraulics)
        values = hours * nw.HOUR // network.options.control_step * (len(network.nodes) + len(network.links))
        limits.check(network.name, "pressures and flows to record", values, limits.RECORDED_HYDRAULICS)
        pressures, flows = [], []
        for step, state in enumerate(self.steps(hours)):
            operate(step, state)
            now.hydraulics = state.hydraulics
            solve_snapshot(self.params, self.work, now)
            pressures.append(now.pressure.copy())
            flows.append(now.hydraulics.flow[: len(network.links)].copy())
        return np.array(pressures), np.array(flows)
