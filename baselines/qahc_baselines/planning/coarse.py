"""A model with a coarser chlorine grid and step, on which most of the search is done."""

import numpy as np

from qahc_baselines.belief import Belief
from qahc_env.scenario.scenario import Scenario
from qahc_env.task.params_and_state import TaskState

_STEP, _MOST_CELLS = 60, 32


def coarse_belief(scenario: Scenario) -> Belief:
    cells = int(np.clip(scenario.cells.max(), 4, _MOST_CELLS))
    grid = {"step": max(scenario.settings.chlorine.step, _STEP), "cells": cells}
    # The chlorine MPC makes a step many times dearer, and a wider search is worth more than its exact doses.
    dosing = "setpoint" if scenario.dosing == "mpc" else scenario.dosing
    return Belief(scenario, tracks_chlorine=True, chlorine=grid | {"dosing": dosing})


def on_coarse_grid(coarse: Belief, state: TaskState) -> TaskState:
    """A true state as the coarse model holds it: each cell has the chlorine at its middle."""
    cells, true_cells, result = coarse.model.scenario.cells, coarse.scenario.cells, coarse.model.blank_state()
    for name in ("episode", "speeds", "hour", "buy_back_price", "credit_price"):
        setattr(result, name, getattr(state, name))
    result.simulator.hydraulics, result.simulator.mean_flows = state.simulator.hydraulics, state.simulator.mean_flows
    middles = np.interp(np.arange(cells.sum()) + 0.5, np.cumsum([0, *cells]), np.cumsum([0, *true_cells]))
    result.simulator.chlorine.cell = state.simulator.chlorine.cell[middles.astype(int)]
    result.simulator.chlorine.node = state.simulator.chlorine.node
    return result
