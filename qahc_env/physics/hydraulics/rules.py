"""A file's rules, judged as EPANET judges them."""

import math
from typing import Any

from qahc_env import network as nw
from qahc_env.compiled.jit import keep_loops_rolled, kernel
from qahc_env.physics.hydraulics import AT_HIGHEST, AT_LOWEST, FLOW_TOLERANCE, REGULATING
from qahc_env.physics.hydraulics.params_and_state import HydraulicParams, HydraulicState, HydraulicWork


@kernel
def apply_rules(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, since: float) -> bool:
    """Judge every rule at the state's time, having last done so at `since`. True if a link changed."""
    keep_loops_rolled()
    for action in params.actions:
        work.winner[action.link] = nw.NONE
    for rule in params.rules:
        verdict = True
        for index in range(rule.first_premise, rule.premise_end):
            premise = params.premises[index]
            if not (verdict or premise.is_or):
                break
            if not (verdict and premise.is_or):
                verdict = _holds(params, state, work, premise, since)
        for index in range(rule.first_action, rule.action_end):
            link = params.actions[index].link
            if params.actions[index].when == verdict and (
                work.winner[link] == nw.NONE or rule.priority > work.priority[link]
            ):
                work.winner[link], work.priority[link] = index, rule.priority
    changed = False
    for index, action in enumerate(params.actions):
        link = action.link
        if work.winner[link] == index and not state.commanded[link] and _changes(params, state, action):
            state.status[link], state.setting[link] = _new_status(params, state, action), action.setting
            changed = True
    return changed


@kernel
def _changes(params: HydraulicParams, state: HydraulicState, action: Any) -> bool:
    status, setting = state.status[action.link], state.setting[action.link]
    if action.only_if_closed and _shown_status(params, state, action.link) != nw.CLOSED:
        return False
    return status != _new_status(params, state, action) or setting != action.setting


@kernel
def _new_status(params: HydraulicParams, state: HydraulicState, action: Any) -> int:
    """In EPANET a rule's setting opens a TCV, PBV or PCV without making it active."""
    kind = params.links[action.link].kind
    is_activated = action.status == nw.ACTIVE and state.status[action.link] != nw.ACTIVE
    return nw.THROTTLING if is_activated and kind in (nw.TCV, nw.PBV, nw.PCV) else action.status


@kernel
def _holds(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, premise: Any, since: float) -> bool:
    relation, value = premise.relation, premise.value
    if premise.variable == nw.STATUS:
        return (_shown_status(params, state, premise.index) == value) == (relation == nw.EQUAL)
    if premise.variable == nw.TIME or premise.variable == nw.CLOCK_TIME:
        past = state.time - value
        if premise.variable == nw.CLOCK_TIME:
            past = (state.time + params.clock_start) % nw.DAY - value
        if relation == nw.EQUAL or relation == nw.UNEQUAL:
            past = past % nw.DAY if premise.variable == nw.CLOCK_TIME else past
            return (0 <= past < state.time - since) == (relation == nw.EQUAL)
        above, tolerance = past, -1e-9
    else:
        above, tolerance = _reading(params, state, work, premise) - value, premise.tolerance
    # For readings, EPANET's tolerance widens < and > and narrows <= and >=.
    if relation == nw.EQUAL:
        return abs(above) <= tolerance
    if relation == nw.UNEQUAL:
        return abs(above) >= tolerance
    if relation == nw.LESS or relation == nw.AT_MOST:
        return above <= (tolerance if relation == nw.LESS else -tolerance)
    return above >= (-tolerance if relation == nw.GREATER else tolerance)


@kernel
def _shown_status(params: HydraulicParams, state: HydraulicState, link: int) -> int:
    """What the link is doing, which may differ from what it was told."""
    regime, kind = state.regime[link], params.links[link].kind
    if state.status[link] == nw.CLOSED or ((regime in (AT_LOWEST, AT_HIGHEST)) and state.flow[link] == 0):
        return nw.CLOSED
    if kind == nw.PRV or kind == nw.PSV or kind == nw.FCV:
        return nw.ACTIVE if regime in (REGULATING, AT_HIGHEST) else nw.OPEN
    return nw.OPEN if state.status[link] == nw.THROTTLING else state.status[link]


@kernel
def _reading(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, premise: Any) -> float:
    """The value that a premise tests. NaN where there is none, which makes the premise false."""
    variable, index = premise.variable, premise.index
    if variable == nw.FLOW:
        return abs(state.flow[index])
    if variable == nw.SETTING:
        has_setting = params.links[index].kind == nw.PUMP or state.status[index] >= nw.ACTIVE
        return state.setting[index] if has_setting else math.nan
    if variable == nw.DEMAND:
        return _demand(params, state, work, index)
    if variable == nw.HEAD or variable == nw.GRADE:
        return state.head[index]
    if variable == nw.LEVEL or variable == nw.PRESSURE:
        return state.head[index] - params.nodes[index].elevation
    if variable == nw.POWER or params.tank_at[index] == nw.NONE:
        return math.nan
    tank = params.tank_at[index]
    inflow, row = state.tank_inflow[tank], params.tanks[tank]
    if variable == nw.FILL_TIME:
        return (row.max_volume - state.volume[tank]) / inflow if inflow > FLOW_TOLERANCE else math.nan
    return (row.min_volume - state.volume[tank]) / inflow if inflow < -FLOW_TOLERANCE else math.nan


@kernel
def _demand(params: HydraulicParams, state: HydraulicState, work: HydraulicWork, node: int) -> float:
    """What leaves the links at a node, or with no node the demand requested of the whole system."""
    keep_loops_rolled()
    if node == nw.NONE:
        return work.whole.total_requested
    total = 0.0
    for link, row in enumerate(params.links):
        total += state.flow[link] * (int(row.end == node) - int(row.start == node))
    return total
