"""The state of the network in an engineer's terms. It knows nothing of rewards."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qahc_env.compiled.jit import kernel
from qahc_env.compiled.packed import copy_at
from qahc_env.network.clock import in_hours
from qahc_env.physics.snapshot import Snapshot
from qahc_env.physics.transport.grid import Substance
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.compiled_task import CompiledTask
from qahc_env.task.params_and_state import TaskParams, TaskState, TaskWork
from qahc_env.task.step import solve_now


@dataclass(frozen=True, eq=False)
class Physics:
    """The network at the end of the last step, in SI units. It is a copy: later steps do not change it.

    Heads and flows are solved for that moment, with the last commands and the demand of the step that begins. That is
    what EPANET reports for the same time, if the next action is the same.
    From a vector environment, all but the ids have a first axis with a row for each copy.

    Attributes:
        node_ids: The order of the arrays by node.
        link_ids: The order of the arrays by link.
        tank_ids: The order of the arrays by tank.
        pump_ids: The order of the arrays by pump. It has every pump, whether the action sets it or not.
        hour: Hours since the reset.
        head: By node, in m.
        pressure: By node, in m of water: the head less the elevation.
        chlorine: By node, in mg/L.
        age: By node, in hours. None where it is not computed.
        organic_matter: By node, in mg/L. None without by-products.
        thm: By node, in ug/L. None without by-products.
        requested: By node, in m3/s. It is 0 except at consumers.
        delivered: By node, in m3/s, likewise.
        flow: By link, in m3/s. It is positive from the link's first node to its second.
        levels: By tank, in m above the bottom.
        speed: By pump, relative. 0 is off.
        power: By pump, in kW.
        starts: By pump, since the reset.
        converged: Whether the solver found these heads and flows.
    """

    node_ids: tuple[str, ...]
    link_ids: tuple[str, ...]
    tank_ids: tuple[str, ...]
    pump_ids: tuple[str, ...]
    hour: Any
    head: np.ndarray
    pressure: np.ndarray
    chlorine: np.ndarray
    age: np.ndarray | None
    organic_matter: np.ndarray | None
    thm: np.ndarray | None
    requested: np.ndarray
    delivered: np.ndarray
    flow: np.ndarray
    levels: np.ndarray
    speed: np.ndarray
    power: np.ndarray
    starts: np.ndarray
    converged: Any
    # What `reset(options={"start_from": ...})` reads.
    _scenario: Scenario = field(repr=False)
    _state: TaskState = field(repr=False)


def physics_of(task: CompiledTask, states: TaskState, work: TaskWork) -> Physics:
    """Solve the present moment of one state, or of each in a stack, on a copy."""
    network, states = task.scenario.network, states.copy()
    now = work.now.repeat(len(states.step)) if np.ndim(states.step) else work.now.copy()  # type: ignore[arg-type]
    _solve_each(task.params, states, work, now, np.size(states.step))
    pump_links = network.pumps.link
    is_working = pump_links != np.expand_dims(now.hydraulics.failed_link, -1)
    return Physics(
        node_ids=network.node_ids,
        link_ids=network.link_ids,
        tank_ids=tuple(network.tank_ids),
        pump_ids=tuple(network.pump_ids),
        hour=in_hours(states.step, task.scenario.clock.step),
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
        speed=now.hydraulics.setting[..., pump_links] * is_working,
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
