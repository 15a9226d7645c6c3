"""By how much a plan misses each kind of limit in plain EPANET, from its JSON and the scenario's keys."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qahc_env.plans.result import Plan
from studies.plan_judge import FIELD_STEP, Judgement, judge
from studies.plan_judge_time import DAY, HOUR, second_of
from studies.plan_judge_water import TrackedWater
from studies.plan_prices import is_within, prices_by_minute

Keys = Mapping[str, Any]

# What a plan may miss by. Pressures, levels and chlorine have the product's promise, and the rest is as strict.
ALLOWED = {
    "pressure": 0.05,  # m, as are the next two
    "level": 0.05,
    "pressure at margin": 0.05,
    "chlorine": 0.01,  # mg/L
    "age": 0.1,  # h
    "flow": 1e-4,  # m3/s
    "power": 0.001,  # of the limit, as is the next
    "source": 0.001,
    "circulating": 1.0,  # min
    "dry at margin": 0,  # tanks, as is the next
    "full": 0,
    "starts": 0,
    "timing": 0,  # h, of runs, rests, outages and interlocks
}
_AT_A_LIMIT = 2e-4  # m: EPANET shuts a tank within 0.0005 ft of its floor or top
_USUAL_MARGIN = 0.05
_NO_LIFT, _CIRCULATING_SHARE = 0.1, 1 / 12  # m, and the share of a step for which a pump may lift less


class DefaultLimits(NamedTuple):
    """What the planner assumed where nothing was stated, by id."""

    pressure: dict[str, float]
    reserve: dict[str, float]
    running_flow: dict[str, float]

    @classmethod
    def of(cls, plan: Plan) -> "DefaultLimits":
        limits, network = plan.outcome.case.limits, plan.scenario.network
        ids = (network.node_ids, network.tank_ids, network.pump_ids)
        columns = zip(cls._fields, ids, strict=True)
        return cls(*(dict(zip(own, getattr(limits, name).tolist(), strict=True)) for name, own in columns))


class Miss(NamedTuple):
    by: float  # negative where there is room
    where: str


class FieldReport(NamedTuple):
    run: Judgement
    worst: dict[str, Miss]  # by kind, for those that are limited

    @property
    def broken(self) -> dict[str, Miss]:
        return {kind: miss for kind, miss in self.worst.items() if not miss.by <= ALLOWED[kind]}


def in_the_field(path: Path, keys: Keys, plan: Keys, defaults: DefaultLimits) -> FieldReport:
    """`plan` is what `qahc plan --json` prints. It is judged at a stated `hydraulic_step`, or else at 1 min."""
    test = _FieldTest(path, keys, plan, defaults)
    worst: dict[str, Miss] = {}
    for kind, by, where in test.misses():
        if kind not in worst or by > worst[kind].by or math.isnan(by):
            worst[kind] = Miss(float(by), where)
    return FieldReport(test.run, worst)


def clock_jumps(times: list[str], step: int) -> dict[int, int]:
    """Clocks change on the hour."""
    seconds, jumps = [second_of(label) for label in times], {}
    for at, difference in enumerate(np.diff(seconds).tolist()):
        if jump := (difference - step + DAY // 2) % DAY - DAY // 2:
            jumps[at * step + HOUR - seconds[at] % HOUR] = jump
    return jumps


def _by_id(stated: Any, ids: Any) -> dict[str, Any]:
    """A key holds one value for all, or a table."""
    if stated is None:
        return {}
    return dict(stated) if isinstance(stated, Mapping) else dict.fromkeys(ids, stated)


_Misses = Iterator[tuple[str, float, str]]


class _FieldTest:
    def __init__(self, path: Path, keys: Keys, plan: Keys, defaults: DefaultLimits) -> None:
        if "demand" in keys or "byproducts" in keys:
            raise NotImplementedError("The judge takes demand from the file, and EPANET has no by-products")
        self._path, self._keys = path, keys
        self._plan, self._defaults = plan, defaults
        self._step, self._repeats = keys.get("step", HOUR), bool(self._stated("plan.repeats"))
        self._jumps = clock_jumps(plan["times"], self._step)
        self._levels = {tank: levels[0] for tank, levels in plan["tank_level_m"].items()}
        self.run = self._judged()

    def misses(self) -> _Misses:
        for part in (self._of_water_levels, self._at_the_margins, self._of_flows, self._of_quality, self._of_switching):
            yield from part()

    def _stated(self, key: str, default: Any = None) -> Any:
        table, name = key.split(".")
        return self._keys.get(table, {}).get(name, default)

    def _judged(self, **more: Any) -> Judgement:
        plan, ranges = self._plan, self._stated("valves.setting", {})
        speeds, valves = ({}, {}) if plan["keeps_file_controls"] else (plan["speed"], plan.get("valve", {}))
        seconds, prices = (len(plan["times"]) - 1) * self._step, None
        if "prices" in self._keys:
            minutes = self._wall_seconds(np.arange(0, seconds, 60))
            prices = prices_by_minute(self._keys["prices"], plan["times"][0], minutes)
        return judge(
            self._path,
            speeds,
            seconds // HOUR,
            prices,
            price_step=60,
            step=self._step,
            hydraulic_step=self._keys.get("hydraulic_step", FIELD_STEP),
            valves={name: values for name, values in valves.items() if name not in ranges},
            settings={name: values for name, values in valves.items() if name in ranges},
            start=second_of(plan["times"][0]),
            clock_jumps=self._jumps,
            levels=self._levels,
            bypasses=self._stated("pumps.bypasses", ()),
            repeats=self._repeats,
            **more,
        )

    def _of_pressures(self, kind: str, run: Judgement) -> _Misses:
        for node, least in (self._defaults.pressure | _by_id(self._stated("pressure.minimum"), run.consumers)).items():
            if math.isfinite(least):
                yield kind, least - run.lowest_pressure[node], f"node {node}"

    def _of_water_levels(self) -> _Misses:
        run, tanks = self.run, self._levels
        yield from self._of_pressures("pressure", run)
        for tank, least in (self._defaults.reserve | _by_id(self._stated("tanks.safe_level"), tanks)).items():
            yield "level", least - run.lowest_level[tank], f"reserve of {tank}"
        for tank, least in (tanks | _by_id(self._stated("tanks.final_level"), tanks)).items():
            yield "level", (tanks[tank] if least == "start" else least) - run.final_level[tank], f"end of {tank}"
        if self._stated("tanks.may_fill") is False:
            full = [tank for tank in tanks if run.highest_level[tank] > run.top_level[tank] - _AT_A_LIMIT]
            yield "full", len(full), ", ".join(full)

    def _at_the_margins(self) -> _Misses:
        margin = self._stated("plan.demand_margin", _USUAL_MARGIN)
        for factor in (1 - margin, 1 + margin) if margin else ():
            run = self._judged(demand_factor=factor)
            yield from self._of_pressures("pressure at margin", run)
            empty_below = {tank: floor + _AT_A_LIMIT for tank, floor in run.floor_level.items()}
            dry = [tank for tank, low in empty_below.items() if run.lowest_level[tank] < low < self._levels[tank]]
            yield "dry at margin", len(dry), ", ".join(dry)

    def _of_flows(self) -> _Misses:
        run = self.run
        for link, most in self._stated("flow.maximum", {}).items():
            yield "flow", run.highest_flow[link] - most, f"link {link}"
        for link, least in self._stated("flow.minimum", {}).items():
            yield "flow", least - run.lowest_flow[link], f"link {link}"
        for pump, is_on in run.is_on.items():
            if is_on.any() and math.isfinite(self._defaults.running_flow[pump]):
                yield "flow", self._defaults.running_flow[pump] - run.running_flow[pump], f"pump {pump}"
                seconds = np.diff(run.times) * (is_on & (run.lifts[pump] < _NO_LIFT))
                in_a_step = np.bincount(run.times[:-1] // self._step, seconds).max()
                yield "circulating", (in_a_step - _CIRCULATING_SHARE * self._step) / 60, f"pump {pump}"
        if most := self._stated("pumps.max_power"):
            yield "power", run.peak_power / most - 1, "all pumps"
        wall = self._wall_seconds(run.times)
        days = wall[:-1] // DAY
        for source, most in _by_id(self._stated("sources.max_volume"), run.supplied).items():
            for day in np.unique(days):
                share = min(wall[-1] / DAY - day, 1)
                yield "source", run.supplied[source][days == day].sum() / (most * share) - 1, f"source {source}"

    def _wall_seconds(self, times: np.ndarray) -> np.ndarray:
        """Since the start."""
        return times + sum(jump * (times >= at) for at, jump in self._jumps.items())

    def _of_quality(self) -> _Misses:
        if band := self._stated("chlorine.band"):
            drawn = self._judged(water=chlorine_of(self._keys, self._plan.get("setpoint", {}))).water
            assert drawn
            for node, lowest in drawn.lowest.items():
                yield "chlorine", band[0] - lowest, f"floor at {node}"
                yield "chlorine", drawn.highest[node] - band[1], f"ceiling at {node}"
        if oldest := self._stated("age.limit"):
            initial = self._stated("age.initial")
            drawn = self._judged(water=TrackedWater(True, None if initial is None else (initial, initial))).water
            assert drawn
            for node, highest in drawn.highest.items():
                yield "age", highest - oldest, f"node {node}"

    def _of_switching(self) -> _Misses:
        run, planned = self.run, list(self._plan["speed"])
        hours = np.diff(run.times) / HOUR
        for pump, most in _by_id(self._stated("pumps.max_starts"), planned).items():
            moments, starts = self._switches(pump)
            in_a_day = [np.sum((moments[starts] >= at) & (moments[starts] < at + DAY)) for at in moments[starts]]
            yield "starts", max(in_a_day, default=0) - most, f"pump {pump}"
        for key, of_runs in (("min_run", True), ("min_rest", False)):
            for pump, least in _by_id(self._stated(f"pumps.{key}"), planned).items():
                moments, starts = self._switches(pump)
                for seconds in np.diff(moments)[starts[:-1] == of_runs]:
                    yield "timing", least - seconds / HOUR, f"{key} of {pump}"
        for pump, needed in self._stated("pumps.needs", {}).items():
            yield "timing", hours @ (run.is_on[pump] & ~run.is_on[needed]), f"{pump} without {needed}"
        of_day = second_of(self._plan["times"][0]) + self._wall_seconds(run.times[:-1])
        for pump, spans in self._stated("pumps.out_of_service", {}).items():
            for span in spans:
                yield "timing", hours @ (run.is_on[pump] & is_within(span, of_day)), f"outage of {pump}"

    def _switches(self, pump: str) -> tuple[np.ndarray, np.ndarray]:
        """When a pump is switched, and whether that is a start. A plan that repeats is gone through twice."""
        is_on, times = self.run.is_on[pump], self.run.times[:-1]
        was_on = pump in self._stated("plan.running", ())
        if self._repeats:
            was_on = is_on[-1]
            is_on, times = np.tile(is_on, 2), np.concatenate([times, times + self.run.times[-1]])
        switches = np.diff(is_on, prepend=was_on)
        return times[switches], is_on[switches]


def chlorine_of(keys: Keys, setpoints: Keys) -> TrackedWater:
    stated = keys["chlorine"]
    initial = stated.get("initial"), keys.get("tanks", {}).get("initial_chlorine")
    if initial.count(None) == 1:
        raise NotImplementedError("The judge needs both chlorine.initial and tanks.initial_chlorine, or neither")
    return TrackedWater(
        initial=None if None in initial else initial,
        setpoints=setpoints,
        usual_setpoint=stated.get("setpoint", 1.0),
        **{key: stated.get(key) for key in ("source", "bulk_decay", "wall_decay")},
    )
