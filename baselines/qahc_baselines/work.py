"""What a scenario's transport costs, for the searches that must fit a budget."""

from qahc_env.prediction import Scenario

_PLUG_FLOW_CELLS = 96  # a pipe under plug flow is counted as at most this many, as its time grows little with its cells


def costly_cells(scenario: Scenario) -> int:
    """The cells that are counted as updated in every step."""
    return int((scenario.cells.clip(max=_PLUG_FLOW_CELLS) if scenario.is_plug_flow else scenario.cells).sum())
