"""What a scenario's transport costs, for the searches that must fit a budget."""

from qahc_env.network import HOUR
from qahc_env.prediction import Scenario

HOUR_BUDGET = 3.5e6 / 24  # the usual work of `economic-mpc` for each hour that it plays
_CELL_UPDATES_PER_LINK = 20_000  # take as long as solving for one link
_MPC_WORK = 8  # the work of a step with the chlorine MPC, over that of one without
_PLUG_FLOW_CELLS = 96  # a pipe under plug flow is counted as at most this many, as its time grows little with its cells


def costly_cells(scenario: Scenario) -> int:
    """The cells that are counted as updated in every step."""
    return int((scenario.cells.clip(max=_PLUG_FLOW_CELLS) if scenario.is_plug_flow else scenario.cells).sum())


def hour_work(scenario: Scenario) -> float:
    """The work of one simulated hour. Its unit is a hydraulic solve's time for one link."""
    updates = costly_cells(scenario) * HOUR / scenario.settings.chlorine.step
    work = scenario.network.options.solves_per_hour * len(scenario.network.links) + updates / _CELL_UPDATES_PER_LINK
    return work * (_MPC_WORK if scenario.dosing == "mpc" else 1)
