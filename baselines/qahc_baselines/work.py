"""What a scenario's transport costs, for the searches that must fit a budget."""

from qahc_env.prediction import HOUR, Scenario

_CELL_UPDATES_A_LINK = 20_000  # take as long as solving for one link
_MPC_WORK = 8  # the chlorine MPC, beside the rest of a step
_PLUG_FLOW_CELLS = 96  # a pipe under plug flow is counted as at most this many, as its time grows little with its cells


def costly_cells(scenario: Scenario) -> int:
    """The cells that are counted as updated in every step."""
    return int((scenario.cells.clip(max=_PLUG_FLOW_CELLS) if scenario.is_plug_flow else scenario.cells).sum())


def step_work(scenario: Scenario) -> float:
    """Of one simulated hour, in solves for one link."""
    updates = costly_cells(scenario) * HOUR / scenario.settings.chlorine.step
    work = scenario.network.options.solves_an_hour * len(scenario.network.links) + updates / _CELL_UPDATES_A_LINK
    return work * (_MPC_WORK if scenario.dosing == "mpc" else 1)
