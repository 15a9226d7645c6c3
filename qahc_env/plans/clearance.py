"""How far a search keeps from each limit. Its model is coarser than the verdict's, and EPANET differs from both."""

import copy
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from qahc_env.network import NONE
from qahc_env.plans.assessor import PlanVerdict
from qahc_env.plans.case import Case
from qahc_env.plans.findings import FLOW_ROUNDING, KINDS
from qahc_env.plans.limits import dry_levels, full_levels
from qahc_env.task.params_and_state import Limits

# By kind of limit, in its unit: the clearance at first, and the most that one miss adds to it.
_FIRST_AND_MOST = {
    "pressure": (0.04, 0.25),
    "reserve": (0.003, 0.05),
    "dry": (0.003, 0.05),
    "final_level": (0.004, 0.05),
    "ceiling": (0.003, 0.02),
    "lowest_chlorine": (0.005, 0.02),
    "highest_chlorine": (0.0, 0.05),
    "lowest_flow": (-FLOW_ROUNDING / 2, 1e-3),
    "highest_flow": (-FLOW_ROUNDING / 2, 1e-3),
    "running_flow": (0.0, 1e-3),
    "circulating": (0.25, 1.0),
}
_FIRST_AND_MOST_SHARE = (0.002, 0.02)  # of any other limit
_BY_TANK = ("reserve", "dry", "final_level", "ceiling")
_OF_SHARES = ("age", "thm", "power", "daily_volume")
_NEARLY_FULL = 0.01  # m
_ABOVE_THE_TOP = 0.1  # m: the ceiling of a tank that may fill. Only a linear model could take it there
_OVERSHOOT = 1.25  # of a miss, so that the next schedule does not miss by a little less


class Clearance:
    def __init__(self, case: Case, may_fill: Collection[str]) -> None:
        """Other tanks than those that `may_fill` are kept from their tops, unless they are to end there."""
        self._tanks, network = case.scenario.network.tank_ids, case.scenario.network
        self.demand_factors = list(case.demand_factors[:1])  # less demand seldom binds, so it is left out until it does
        self._added: dict[tuple[str, str], float] = defaultdict(float)  # by kind, and by tank or for all elements
        ends_full = case.limits.final_level > full_levels(network) - _NEARLY_FULL
        self._must_not_fill = ~np.isin(self._tanks, list(may_fill)) & ~ends_full
        self._must_not_fill |= case.scenario.settings.tanks.may_fill is False

    def limits(self, case: Case) -> Limits:
        """Those of a copy of the case, tightened. Limits on a tank lie above its floor, and up to its top."""
        tanks, tight = case.scenario.network.tanks, case.limits.copy()
        tight.reserve = np.minimum(np.maximum(tight.reserve, tanks.min_level) + self._of("reserve"), tanks.max_level)
        tight.final_level = np.minimum(tight.final_level + self._of("final_level"), tanks.max_level)
        tight.ceiling = tanks.max_level + np.where(self._must_not_fill, -self._of("ceiling"), _ABOVE_THE_TOP)
        for kind in _FIRST_AND_MOST.keys() - _BY_TANK:
            setattr(tight, kind, getattr(tight, kind) - KINDS[kind].sign * self._of(kind))
        for kind in _OF_SHARES:
            setattr(tight, kind, getattr(tight, kind) * (1 - self._of(kind)))
        if case.limits.lowest_chlorine == 0:
            tight.lowest_chlorine = 0.0
        return tight

    def limits_at_margin(self, case: Case) -> Limits:
        tight = self.limits(case)
        tight.reserve = dry_levels(case.scenario.network) + self._of("dry")
        tight.ceiling[:] = tight.highest_flow[:] = tight.circulating[:] = tight.daily_volume[:] = tight.power = np.inf
        tight.lowest_flow[:] = tight.running_flow[:] = -np.inf
        tight.needs[:] = NONE
        return tight

    def widened(self, verdict: PlanVerdict) -> "Clearance":
        """A copy that keeps further from the limits that the verdict found missed."""
        wider = copy.deepcopy(self)
        wider._widen(verdict)
        return wider

    def _widen(self, verdict: PlanVerdict) -> None:
        worst: dict[tuple[str, str], float] = defaultdict(float)
        for miss in verdict.misses:
            if miss.demand_factor not in (1, *self.demand_factors):
                self.demand_factors.append(miss.demand_factor)
            elif miss.kind in _OF_SHARES:
                worst[miss.kind, ""] = max(worst[miss.kind, ""], miss.by / (miss.bound or 1))
            elif miss.kind in _FIRST_AND_MOST:
                place = miss.kind, miss.id if miss.kind in _BY_TANK else ""
                worst[place] = max(worst[place], miss.by)
        # A pump without flow may be up against a full tank.
        if any(miss.kind in ("may_fill", "running_flow") for miss in verdict.misses):
            worst |= self._of_full_tanks(verdict)
        for (kind, element), by in worst.items():
            first, most = _FIRST_AND_MOST.get(kind, _FIRST_AND_MOST_SHARE)
            self._added[kind, element] += min(_OVERSHOOT * by + max(first, 0) / 2, most)

    def _of_full_tanks(self, verdict: PlanVerdict) -> dict[tuple[str, str], float]:
        outcome = verdict.replayed.outcome if not verdict.own_misses and verdict.replayed else verdict.outcome
        was_full = np.isin(self._tanks, outcome.filled_tanks)
        self._must_not_fill |= was_full & (outcome.case.limits.final_level < full_levels(outcome.network))
        return {("ceiling", self._tanks[at]): _FIRST_AND_MOST["ceiling"][0] for at in np.flatnonzero(was_full)}

    def _of(self, kind: str) -> np.ndarray:
        added = [self._added[kind, tank] for tank in self._tanks] if kind in _BY_TANK else self._added[kind, ""]
        return _FIRST_AND_MOST.get(kind, _FIRST_AND_MOST_SHARE)[0] + np.array(added)
