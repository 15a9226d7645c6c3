"""The cases of `plan_trials`: each is drawn from the seed and its name alone, by rules that never see a plan.

As an operator would, they set limits near what the file's own controls achieve. Some cannot be met. So each
larger network has plain cases too, which state no limit and start from the file's levels.
"""

import zlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qahc_env.formats.epanet.library import package_folder
from studies.manual import ROOT
from studies.plan_judge import Judgement, judge, settled_levels
from studies.plan_judge_time import second_of
from studies.plan_prices import MARKET_FILE, market_keys

TOWNS = "Small towns"
_PLAIN, _PLAIN_CASES = "plain", 2
_CUT_OFF = -1000  # m: EPANET shows such a pressure where no water can reach
_DATES = ("2024-01-17", "2024-03-12", "2024-03-31", "2024-05-12", "2024-08-20", "2024-10-27", "2024-12-12")
_EVES_OF_CLOCK_CHANGES = ("2024-03-30", "2024-10-26")


class Site(NamedTuple):
    """A network, and what its operator might state."""

    name: str
    group: str
    path: Path
    cases: int
    effort: float
    pumps: Sequence[str]  # that a plan sets by default
    boosters: Sequence[str] = ()
    needs: Mapping[str, str] = {}
    valves: Sequence[Mapping[str, Any]] = ()  # alternatives for the table [valves]
    bypasses: Sequence[str] = ()
    can_settle: bool = False  # whether EPANET follows four weeks of its water in seconds
    market: Path | None = None


class TrialCase(NamedTuple):
    name: str
    site: Site
    start: str
    hours: int | None
    levels: dict[str, float] | None
    keys: dict[str, Any]


def sites_that_ship() -> list[Site]:
    """Those that need no data folder."""

    def town(name: str, file: str, pumps: Sequence[str], booster: str, **more: Any) -> Site:
        return Site(name, TOWNS, ROOT / "tests/cases" / file, 6, 0.05, pumps, [booster], can_settle=True, **more)

    zone_pumps = ["P0a", "P0b", "P1a", "P2a", "P3a", "P4a"]
    net3 = package_folder("wntr") / "library/networks/Net3.inp"
    return [
        town("town", "faults/operation/town.inp", ["P"], "D"),
        town("clock7", "faults/operation/clock7.inp", ["P"], "D"),
        town("small_tank", "defaults/hour_step/town.inp", ["P"], "J1"),
        town("large_tank", "defaults/age_from_zero/town.inp", ["P"], "B"),
        town("dead_head", "defaults/dead_head/town.inp", ["P"], "J1"),
        town("transfer", "defaults/timed_controls_dropped/town.inp", ["P"], "A", valves=[{"controlled": ["X"]}]),
        town("ruled", "defaults/rules_at_start/rule_clock_eq.inp", ["PU"], "J1", valves=[{"controlled": ["MAIN"]}]),
        town("zones", "faults/operation/zones.inp", zone_pumps, "D", needs={"P0b": "P0a"}),
        Site(
            "Net3", "Net3", net3, 12, 0.05, ["10", "335"], ["10", "61", "129", "241"],
            valves=[{"controlled": ["330"]}], bypasses=["330"], can_settle=True,
        ),
    ]  # fmt: skip


def all_sites(folder: Path) -> list[Site]:
    epyt, wntr = package_folder("epyt") / "networks", package_folder("wntr") / "library/networks"
    skeleton, full = (epyt / f"exeter-benchmarks/Richmond_{kind}.inp" for kind in ("skeleton", "standard"))
    richmond, needs = ["1A", "2A", "3A", "4B", "5C", "6D", "7F"], {"3A": "2A"}
    prv = {"controlled": ["PRV-1"], "setting": {"PRV-1": [35, 45]}}
    c_town = [f"PU{number}" for number in (1, 2, 4, 5, 6, 7, 8, 10, 11)]
    large = [
        Site("skeleton", "Richmond, skeleton", skeleton, 6, 0.1, richmond, ["42", "777", "1302", "745", "636"], needs),
        Site("Richmond", "Richmond", full, 3, 0.05, richmond, ["186", "636", "749"], needs),
        Site("L-Town", "L-Town", epyt / "L-TOWN.inp", 4, 0.02, ["PUMP_1"], ["n54"], valves=[prv]),
        Site("ky4", "ky4", wntr / "ky4.inp", 4, 0.02, ["~@Pump-1", "~@Pump-2"], ["O-Pump-1", "O-Pump-2"]),
        Site(
            "C-Town", "C-Town", folder / "ctown.inp", 4, 0.1, c_town, ["J273", "J269"], {"PU2": "PU1"},
            valves=[{"controlled": ["V2"]}],
        ),
    ]  # fmt: skip
    return [*sites_that_ship(), *(site._replace(market=folder / MARKET_FILE) for site in large)]


def case_names(site: Site) -> list[str]:
    plain = [] if site.group == TOWNS else [f"{site.name}-{_PLAIN}{number}" for number in range(_PLAIN_CASES)]
    return [*(f"{site.name}-{number}" for number in range(site.cases)), *plain]


def draw_case(site: Site, name: str, seed: int) -> TrialCase:
    return _CaseDraw(site, np.random.default_rng([seed, zlib.crc32(name.encode())])).case(name)


class _CaseDraw:
    def __init__(self, site: Site, random: np.random.Generator) -> None:
        self._site, self._random = site, random
        self._tables: dict[str, dict[str, Any]] = defaultdict(dict)

    def case(self, name: str) -> TrialCase:
        start = f"{self._one_of(_DATES + _EVES_OF_CLOCK_CHANGES)} {self._time_of_day()}"
        hours = self._one_of([None, None, None, None, 8, 16, 36])
        step = self._one_of([3600, 3600, 1800, 900])
        self._prices()
        if _PLAIN in name:
            return TrialCase(name, self._site, start, None, None, {"step": step, **self._tables})
        usual = judge(self._site.path, {}, 24)
        self._switching(hours)
        self._equipment()
        self._levels_and_pressures(usual)
        self._flows(usual)
        settles = self._quality()
        levels = self._starting_levels(usual)
        if settles:
            bypasses = self._tables["pumps"].get("bypasses", ())
            levels = settled_levels(self._site.path, start=second_of(start), bypasses=bypasses)
        keys = {"step": step} | {table: own for table, own in self._tables.items() if own}
        return TrialCase(name, self._site, start, hours, levels, keys)

    def _one_of(self, choices: Sequence[Any]) -> Any:
        return choices[int(self._random.integers(len(choices)))]

    def _chance(self, share: float) -> bool:
        return self._random.random() < share

    def _between(self, low: float, high: float, scale: float = 1.0) -> float:
        return float(f"{scale * self._random.uniform(low, high):.4g}")

    def _time_of_day(self) -> str:
        """Never between 02:00 and 03:00, which some days lack."""
        if self._chance(0.35):
            return "00:00"
        return f"{self._random.integers(3, 24):02}:{self._one_of([0, 0, 0, 15, 30]):02}"

    def _prices(self) -> None:
        if self._site.market and self._chance(0.6):
            self._tables["prices"] = market_keys(self._site.market)
            return
        morning, evening = self._one_of([6, 7, 8]), self._one_of([20, 22])
        bands = {
            f"{morning:02}:00-17:00": self._between(0.15, 0.3),
            f"17:00-{evening}:00": self._between(0.25, 0.45),
            f"{evening}:00-{morning:02}:00": self._between(0.08, 0.15),
        }
        self._tables["prices"] = {"bands": bands, "time_zone": "Europe/Berlin"}

    def _switching(self, hours: int | None) -> None:
        pumps, plan = self._tables["pumps"], self._tables["plan"]
        if self._chance(0.6):
            pumps["max_starts"] = self._one_of([2, 3, 4, 6])
        if self._chance(0.3):
            pumps["min_run"] = self._one_of([1, 1.5, 2, 3])
        if self._chance(0.2):
            pumps["min_rest"] = self._one_of([0.5, 1, 2])
        if self._chance(0.25):
            since = int(self._random.integers(24))
            span = f"{since:02}:{self._one_of([0, 30]):02}-{(since + self._one_of([2, 3, 4])) % 24:02}:00"
            pumps["out_of_service"] = {self._one_of(self._site.pumps): [span]}
        if hours is None and self._chance(0.15):
            plan["repeats"] = True
        elif self._chance(0.2):
            plan["running"] = [self._one_of(self._site.pumps)]
        if self._chance(0.25):
            plan["demand_margin"] = self._one_of([0.02, 0.1])

    def _equipment(self) -> None:
        site, pumps = self._site, self._tables["pumps"]
        if site.valves and self._chance(0.4):
            self._tables["valves"] = dict(self._one_of(site.valves))
        elif site.bypasses and self._chance(0.5):
            pumps["bypasses"] = list(site.bypasses)
        if site.needs and self._chance(0.5):
            pumps["needs"] = dict(site.needs)
        if self._chance(0.15):
            pumps["min_speed"] = {self._one_of(site.pumps): 0.85}

    def _levels_and_pressures(self, usual: Judgement) -> None:
        if self._chance(0.4):
            supplied = [node for node in usual.consumers if usual.lowest_pressure[node] > _CUT_OFF]
            node = self._one_of(sorted(supplied, key=usual.lowest_pressure.__getitem__)[:5])
            self._tables["pressure"]["minimum"] = {node: round(usual.lowest_pressure[node] + self._between(-1, 0.3), 2)}
        if self._chance(0.35):
            tank = self._one_of(list(usual.floor_level))
            self._tables["tanks"]["safe_level"] = {tank: self._level(usual, tank, 0.15, 0.35)}
        if self._chance(0.2):
            tank = self._one_of(list(usual.floor_level))
            self._tables["tanks"]["final_level"] = {tank: self._level(usual, tank, 0.4, 0.7)}
        if self._chance(0.15):
            self._tables["tanks"]["may_fill"] = False

    def _level(self, usual: Judgement, tank: str, low: float, high: float) -> float:
        floor, top = usual.floor_level[tank], usual.top_level[tank]
        return round(floor + self._between(low, high) * (top - floor), 2)

    def _starting_levels(self, usual: Judgement) -> dict[str, float] | None:
        if self._chance(0.3):
            return None
        return {tank: self._level(usual, tank, 0.35, 0.8) for tank in usual.floor_level}

    def _flows(self, usual: Judgement) -> None:
        if self._chance(0.25):
            link = self._one_of(sorted(usual.highest_flow, key=usual.highest_flow.__getitem__, reverse=True)[:10])
            self._tables["flow"]["maximum"] = {link: self._between(0.97, 1.1, max(usual.highest_flow[link], 0.001))}
        if self._chance(0.15):
            link = self._one_of(sorted(usual.lowest_flow, key=usual.lowest_flow.__getitem__)[:2])
            self._tables["flow"]["minimum"] = {link: self._between(0.95, 1.1, min(usual.lowest_flow[link], 0.0))}
        if self._chance(0.25):
            self._tables["pumps"]["max_power"] = self._between(0.95, 1.15, usual.peak_power)
        volumes = {source: float(own.sum()) for source, own in usual.supplied.items() if own.sum() > 1}
        if self._chance(0.25):
            source = self._one_of(list(volumes))
            self._tables["sources"]["max_volume"] = {source: self._between(0.9, 1.4, volumes[source])}
        if self._chance(0.2):
            self._tables["sources"]["price"] = {self._one_of(list(volumes)): self._between(0.01, 0.06)}

    def _quality(self) -> bool:
        """Returns whether the water is left to settle."""
        kind = self._one_of(["none"] * 4 + ["band"] * 2 + ["boosters"] * 3 + ["age"])
        settles = kind != "none" and self._site.can_settle and self._chance(0.5)
        if kind == "age":
            self._tables["age"] = {"limit": self._between(60, 200)} if settles else self._fresh_age()
        elif kind != "none":
            chlorine = self._tables["chlorine"]
            chlorine["band"] = [self._one_of([0.1, 0.2, 0.2, 0.3]), self._one_of([1.5, 2, 4])]
            chlorine["source"] = self._between(0.4, 1.0) if kind == "boosters" else self._between(0.8, 1.4)
            chlorine["bulk_decay"] = self._between(0.2, 0.8)
            if self._chance(0.3):
                chlorine["wall_decay"] = self._between(0.01, 0.1)
            if kind == "boosters":
                chlorine["boosters"] = list(self._site.boosters)
            if not settles:
                chlorine["initial"] = self._between(0.6, 1.0)
                self._tables["tanks"]["initial_chlorine"] = self._between(0.6, 1.0)
        return settles

    def _fresh_age(self) -> dict[str, float]:
        initial = self._between(5, 30)
        return {"initial": initial, "limit": round(initial + self._between(30, 60))}
