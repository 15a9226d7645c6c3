"""Pump power and its cost, as EPANET counts them."""

import math

from qahc_env import network as nw
from qahc_env.compiled.jit import kernel
from qahc_env.hydraulics.params_and_state import HydraulicParams, HydraulicState
from qahc_env.hydraulics.tables import X, interpolate, pattern_factor, pattern_period

WATER_WEIGHT = 0.7457 / 8.814 / nw.FOOT**4  # kN/m3, from EPANET's rounded factors


@kernel
def pump_power(params: HydraulicParams, state: HydraulicState, pump: int) -> float:
    row = params.pumps[pump]
    flow, speed, link = state.flow[row.link], state.setting[row.link], params.links[row.link]
    if flow <= 0 or speed <= 0:
        return 0.0
    efficiency = state.efficiency_factor * params.efficiency
    if row.efficiency_curve != nw.NONE:
        losses = 1 - state.efficiency_factor * interpolate(params.curves, row.efficiency_curve, flow / speed, X)[0]
        efficiency = 1 - (losses if speed == 1 else losses * math.pow(speed, -0.1))
    lift = abs(state.head[link.end] - state.head[link.start])
    return WATER_WEIGHT * params.specific_gravity * flow * lift / min(max(efficiency, 0.01), 1.0)


@kernel
def power_and_cost(params: HydraulicParams, state: HydraulicState) -> tuple[float, float]:
    """The power of all pumps in kW, and what an hour of it costs."""
    period, power, cost = pattern_period(params.patterns, state.time), 0.0, 0.0
    for pump, row in enumerate(params.pumps):
        drawn = pump_power(params, state, pump)
        if drawn:
            power += drawn
            cost += drawn * row.price * pattern_factor(params.patterns, row.price_pattern, period)
    return power, (power if state.ignores_tariffs else cost) * state.price_factor


@kernel
def charge_for_peak(params: HydraulicParams, state: HydraulicState, power: float) -> float:
    """The demand charge falls due as the peak rises."""
    rise = max(power - state.peak_power, 0.0)
    state.peak_power += rise
    return params.demand_charge * rise
