"""A model with a coarser chlorine grid and step, on which most of the search is done."""

import numpy as np

from qahc_baselines.belief import Belief
from qahc_env.prediction import Scenario

_STEP, _MOST_CELLS = 60, 32
_HYDRAULIC_STEP = 300


def coarse_belief(scenario: Scenario) -> Belief:
    cells = int(np.clip(scenario.cells.max(), 4, _MOST_CELLS))
    grid = {"step": max(scenario.settings.chlorine.step, _STEP), "cells": cells}
    # The chlorine MPC makes a step many times more expensive, and a wider search is worth more than exact doses.
    dosing = "setpoint" if scenario.dosing == "mpc" else scenario.dosing
    is_finely_stepped = scenario.network.options.hydraulic_step < _HYDRAULIC_STEP
    hydraulics = {"hydraulic_step": _HYDRAULIC_STEP} if is_finely_stepped else {}
    return Belief(
        scenario, tracks_chlorine=True, chlorine=grid | {"dosing": dosing}, age={"enabled": False}, **hydraulics
    )
