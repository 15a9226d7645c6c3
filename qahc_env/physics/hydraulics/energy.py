"""Pump power and its cost. The *lifting* part is what EPANET counts, and the rest is *idle*: see `idling`."""

import math

from qahc_env import network as nw
from qahc_env.compiled.jit import inline_kernel, kernel
from qahc_env.physics.hydraulics import HIGHEST_LIFT
from qahc_env.physics.hydraulics.controls import running_speed
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState
from qahc_env.physics.hydraulics.tables import X, interpolate, pattern_factor, pattern_period

WATER_WEIGHT = 0.7457 / 8.814 / nw.FOOT**4  # kN/m3, from EPANET's rounded factors
LEAST_EFFICIENCY = 0.01  # EPANET's


@kernel
def pump_power(params: HydraulicParams, state: HydraulicState, pump: int) -> float:
    """All that the pump draws, in kW."""
    lifting, idle = lifting_and_idle_power(params, state, pump)
    return lifting + idle


@kernel
def lifting_and_idle_power(params: HydraulicParams, state: HydraulicState, pump: int) -> tuple[float, float]:
    row = params.pumps[pump]
    flow, speed = state.flow[row.link], running_speed(state, row.link)
    if speed <= 0 or state.status[row.link] == nw.CLOSED:
        return 0.0, 0.0
    lifting, least = 0.0, params.shut_off_power[pump]
    if flow > 0:
        efficiency = _efficiency(params, state, pump, flow, speed)
        link = params.links[row.link]
        lift = abs(state.head[link.end] - state.head[link.start])
        lifting = WATER_WEIGHT * params.specific_gravity * flow * lift / min(max(efficiency, LEAST_EFFICIENCY), 1.0)
        if efficiency > LEAST_EFFICIENCY and lift < HIGHEST_LIFT:
            least = params.least_power[pump]
    return lifting, max(least * speed**3 / state.efficiency_factor - lifting, 0.0)


@inline_kernel
def _efficiency(params: HydraulicParams, state: HydraulicState, pump: int, flow: float, speed: float) -> float:
    curve = params.pumps[pump].efficiency_curve
    if curve == nw.NONE:
        return state.efficiency_factor * params.efficiency
    losses = 1 - state.efficiency_factor * interpolate(params.curves, curve, flow / speed, X)[0]
    return 1 - (losses if speed == 1 else losses * math.pow(speed, -0.1))


@kernel
def power_and_cost(params: HydraulicParams, state: HydraulicState) -> tuple[float, float, float, float]:
    """The lifting power of all pumps in kW, and what an hour of it costs. Then the same of their idle power."""
    period = pattern_period(params.patterns, state.time)
    power = cost = idle_power = idle_cost = 0.0
    for pump, row in enumerate(params.pumps):
        lifting, idle = lifting_and_idle_power(params, state, pump)
        if lifting or idle:
            price = state.price_factor
            if not state.ignores_tariffs:
                price *= row.price * pattern_factor(params.patterns, row.price_pattern, period)
            power, cost = power + lifting, cost + lifting * price
            idle_power, idle_cost = idle_power + idle, idle_cost + idle * price
    return power, cost, idle_power, idle_cost


@kernel
def charges_for_peak(params: HydraulicParams, state: HydraulicState, power: float, idle: float) -> tuple[float, float]:
    """The demand charge falls due as the peak rises: that for the lifting power, and what idle power adds to it."""
    lifting_rise, rise = max(power - state.peak_lifting_power, 0.0), max(power + idle - state.peak_power, 0.0)
    state.peak_lifting_power += lifting_rise
    state.peak_power += rise
    return params.demand_charge * lifting_rise, params.demand_charge * (rise - lifting_rise)
