"""The state of the network in an engineer's terms. It knows nothing of rewards."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import copy_at
from qahc_env.quality.grid import Substance
from qahc_env.scenario.scenario import Scenario
from qahc_env.simulator.snapshot import Snapshot
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.step import solve_now


@dataclass(frozen=True, eq=False)
class Physics:
    """The network at the end of the last step, in SI units. It is a copy: later steps do not change it.

    Heads and flows are solved for that moment, with the pumps as they were last set and the demand of the hour that
    begins. That is what EPANET reports for the same time, if the next action leaves the pumps as they are.
    From a vector environment, all but the ids have a first axis with a row for each copy.
    """

    node_ids: tuple[str, ...]
    link_ids: tuple[str, ...]
    tank_ids: tuple[str, ...]
    pump_ids: tuple[str, ...]  # every pump, whether the action sets it or not
    hour: Any  # hours since the reset
    head: np.ndarray  # m, by node
    pressure: np.ndarray  # m of water, by node: its head less its elevation
    chlorine: np.ndarray  # mg/L, by node
    age: np.ndarray | None  # hours, by node. This and the next two are None where they are not computed
    organic_matter: np.ndarray | None  # mg/L, by node
    thm: np.ndarray | None  # ug/L, by node
    requested: np.ndarray  # m3/s, by node: 0 but at consumers
    delivered: np.ndarray  # m3/s, likewise
    flow: np.ndarray  # m3/s, by link: positive from its first node to its second
    levels: np.ndarray  # m above the bottom, by tank
    speed: np.ndarray  # relative, by pump: 0 is off
    power: np.ndarray  # kW, by pump
    starts: np.ndarray  # by pump, since the reset
    converged: Any  # whether the solver found these heads and flows
    # What `reset(options={"start_from": ...})` reads.
    _scenario: Scenario = field(repr=False)
    _state: TaskState = field(repr=False)


def physics_of(task: CompiledTask, states: TaskState, work: TaskWork) -> Physics:
    """Of one state, or of a stack of them."""
    network, states = task.scenario.network, states.copy()
    now = work.now.repeat(len(states.hour)) if np.ndim(states.hour) else work.now.copy()  # type: ignore[arg-type]
    _solve_each(task.params, states, work, now, np.size(states.hour))
    pump_links = network.pumps.link
    return Physics(
        node_ids=network.node_ids,
        link_ids=network.link_ids,
        tank_ids=tuple(network.tank_ids),
        pump_ids=tuple(network.pump_ids),
        hour=states.hour,
        head=now.hydraulics.head[..., : len(network.nodes)].copy(),
        pressure=now.pressure.copy(),
        chlorine=states.chlorine.node.copy(),
        age=_by_node(states.simulator.age),
        organic_matter=_by_node(states.simulator.organic_matter),
        thm=_by_node(states.simulator.thm),
        requested=now.requested.copy(),
        delivered=now.delivered.copy(),
        flow=now.hydraulics.flow[..., : len(network.links)].copy(),
        levels=now.pressure[..., network.tanks.node],
        speed=now.hydraulics.setting[..., pump_links] * (pump_links != np.expand_dims(now.hydraulics.failed_link, -1)),
        power=now.power.copy(),
        starts=states.starts.copy(),
        converged=now.converged,
        _scenario=task.scenario,
        _state=states,
    )


def _by_node(substance: Substance) -> np.ndarray | None:
    return substance.node.copy() if substance.node.size else None


@kernel
def _solve_each(task: TaskParams, states: TaskState, work: TaskWork, snapshots: Snapshot, count: int) -> None:
    for copy in range(count):
        solve_now(task, copy_at(states, copy), work, copy_at(snapshots, copy))
