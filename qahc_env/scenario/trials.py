"""The findings of a scenario's survey, worked out once for each network, demand and set of pumps."""

from typing import NamedTuple

import numpy as np

from qahc_env import network as nw
from qahc_env.scenario.reuse import for_trial, reused, without_quality
from qahc_env.scenario.survey import LONGEST_TRIAL, full_speed_survey, own_operation
from qahc_env.scenario.water_energy import WaterEnergy, water_energy


class AtFullSpeed(NamedTuple):
    peak_flow: np.ndarray  # by link
    curve_flows: np.ndarray  # by commanded pump: the middle of its curve, or infinity without one
    energy: WaterEnergy


def under_own_controls(network: nw.Network, usual_demand: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lowest pressure at each node, and the highest flow in each link."""
    return _own_operation(_water_alone(network), usual_demand)


def at_full_speed(
    network: nw.Network, pumps: np.ndarray, speeds: np.ndarray, usual_demand: np.ndarray, lowest_pressure: np.ndarray
) -> AtFullSpeed:
    return _at_full_speed(_water_alone(network), pumps, speeds, usual_demand, lowest_pressure)


def _water_alone(network: nw.Network) -> nw.Network:
    return without_quality(for_trial(network, LONGEST_TRIAL))


_own_operation = reused(own_operation)


@reused
def _at_full_speed(
    network: nw.Network, pumps: np.ndarray, speeds: np.ndarray, usual_demand: np.ndarray, lowest_pressure: np.ndarray
) -> AtFullSpeed:
    survey = full_speed_survey(network, pumps, speeds, usual_demand)
    links = survey.pump_links
    curve_flows = np.where(network.links.curve[links] == nw.NONE, np.inf, survey.run.params.laws.scale[links])
    return AtFullSpeed(survey.peak_flow, curve_flows, water_energy(survey, lowest_pressure))
