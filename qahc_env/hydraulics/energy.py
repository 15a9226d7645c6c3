"""Pump power and its cost, as EPANET counts them."""

import math

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.hydraulics.packs import Hydraulics, HydraulicState
from qahc_env.hydraulics.tables import X, interpolate, pattern_factor, pattern_period

WATER_WEIGHT = 0.7457 / 8.814 / nw.FOOT**4  # kN/m3, from EPANET's rounded factors


@kernel
def pump_power(model: Hydraulics, state: HydraulicState, pump: int) -> float:
    row = model.pumps[pump]
    flow, speed, link = state.flow[row.link], state.setting[row.link], model.links[row.link]
    if flow <= 0 or speed <= 0:
        return 0.0
    efficiency = model.efficiency
    if row.efficiency_curve != nw.NONE:
        efficiency = 1 - (1 - interpolate(model.curves, row.efficiency_curve, flow / speed, X)[0]) * math.pow(
            speed, -0.1
        )
    lift = abs(state.head[link.end] - state.head[link.start])
    return WATER_WEIGHT * model.specific_gravity * flow * lift / min(max(efficiency, 0.01), 1.0)


@kernel
def power_and_cost(model: Hydraulics, state: HydraulicState) -> tuple[float, float]:
    """The power of all pumps in kW, and what an hour of it costs."""
    period, power, cost = pattern_period(model.patterns, state.time), 0.0, 0.0
    for pump, row in enumerate(model.pumps):
        drawn = pump_power(model, state, pump)
        power += drawn
        cost += drawn * row.price * pattern_factor(model.patterns, row.price_pattern, period)
    return power, cost * state.price_factor


@kernel
def charge_for_peak(model: Hydraulics, state: HydraulicState, power: float) -> float:
    """The demand charge falls due as the peak rises."""
    rise = max(power - state.peak_power, 0.0)
    state.peak_power += rise
    return model.demand_charge * rise
