"""How far our run is from EPANET's, and whether that is near enough."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.physics.trace import Trace
from qahc_env.verification.differences import KnownDifference
from qahc_env.verification.places import Place

_NEGLIGIBLE_KWH = 0.01
_NEGLIGIBLE_COST = 1e-6


@dataclass(frozen=True)
class Tolerances:
    """The largest errors accepted. Each field bounds the field of the same name in a `Verdict`."""

    level_m: float = 0.02
    energy: float = 0.005
    cost: float = 0.005
    chlorine_mean_mg_l: float = 0.01
    chlorine_p95_mg_l: float = 0.04
    compliance: float = 0.01
    age_mean_h: float = 0.1


EPISODE_TOLERANCES = Tolerances()
FILE_TOLERANCES = Tolerances(chlorine_mean_mg_l=0.02, chlorine_p95_mg_l=0.08)
RICHMOND_TOLERANCES = dataclasses.replace(FILE_TOLERANCES, level_m=0.05, energy=0.01, cost=0.01)


def tolerances_for(task: str, dosing: str | None = None) -> Tolerances:
    """Richmond's small tanks meet their limits many times per day, and doses that change make sharper fronts."""
    if task.startswith("QAHC-Richmond-v"):
        return RICHMOND_TOLERANCES
    is_small = task.startswith(("QAHC-Net1-v", "QAHC-ThreeNode-v"))
    return EPISODE_TOLERANCES if is_small and dosing in (None, "setpoint") else FILE_TOLERANCES


@dataclass(frozen=True)
class Verdict:
    """An error is None where EPANET did not run that quality: age unless computed, and chlorine with by-products."""

    level_m: float  # the largest over tanks and steps
    energy: float  # relative
    cost: float  # relative
    known_differences: tuple[KnownDifference, ...]
    ours: Trace = dataclasses.field(repr=False)
    epanet: Trace = dataclasses.field(repr=False)
    chlorine_mean_mg_l: float | None = None  # over junctions, tanks and steps
    chlorine_p95_mg_l: float | None = None
    compliance: float | None = None  # the difference of the two shares
    age_mean_h: float | None = None
    where_delivered: Mapping[str, float] | None = None  # the two errors of chlorine, at junctions that draw water
    largest: Mapping[str, Place] = dataclasses.field(default_factory=dict)  # by the name of the error
    without_holds: "Verdict | None" = None  # of the hydraulics, if EPANET was handed any of our tank holds

    @property
    def hours(self) -> int:
        return self.ours.hours

    @property
    def tank_hold(self) -> int:
        options = self.ours.network.options
        return min(options.tank_hold, options.hydraulic_step)

    @property
    def has_long_hold(self) -> bool:
        """Any hold agrees with an EPANET that is handed it, so only the usual one, or a shorter, is taken on trust."""
        return self.tank_hold > nw.USUAL_TANK_HOLD

    @property
    def errors(self) -> dict[str, float]:
        errors = {field.name: getattr(self, field.name) for field in dataclasses.fields(Tolerances)}
        return {name: error for name, error in errors.items() if error is not None}

    def exceeded(self, tolerances: Tolerances) -> list[str]:
        """The names of the errors that are beyond their tolerances: with a long hold, also without the holds.

        NaN is beyond any tolerance.
        """
        untold = self.without_holds.exceeded(tolerances) if self.without_holds and self.has_long_hold else []
        return [name for name, error in self.errors.items() if name in untold or not error <= getattr(tolerances, name)]

    def within(self, tolerances: Tolerances) -> bool:
        return not self.exceeded(tolerances)

    def to_json(self) -> dict[str, Any]:
        return {
            **_findings(self),
            "where_delivered": self.where_delivered and {key: _number(x) for key, x in self.where_delivered.items()},
            "hours": self.hours,
            "tank_hold_s": self.tank_hold,
            "without_holds": self.without_holds and _findings(self.without_holds),
            "ours": _totals(self.ours),
            "epanet": _totals(self.epanet),
        }


def compare(ours: Trace, epanet: Trace, known_differences: Sequence[KnownDifference] = ()) -> Verdict:
    """Reservoirs and the start are left out of the errors of quality: they are given, and would dilute them."""
    computed, errors = ours.network.nodes.kind != nw.RESERVOIR, hydraulic_errors(ours, epanet)
    if epanet.chlorine:
        errors |= chlorine_errors(ours, epanet, computed)
        errors["compliance"] = float(abs(ours.compliance - epanet.compliance))
    if epanet.age:
        errors["age_mean_h"] = float(_gaps(ours.age, epanet.age, computed).mean())
    return Verdict(**errors, known_differences=tuple(known_differences), ours=ours, epanet=epanet)


def chlorine_errors(ours: Trace, epanet: Trace, among: np.ndarray) -> dict[str, float]:
    """`among` is by node, or by step and node."""
    gaps = _gaps(ours.chlorine, epanet.chlorine, among)
    return {"chlorine_mean_mg_l": float(gaps.mean()), "chlorine_p95_mg_l": float(np.percentile(gaps, 95))}


def hydraulic_errors(ours: Trace, epanet: Trace) -> dict[str, Any]:
    cost = _relative(ours.energy_cost, epanet.energy_cost, _NEGLIGIBLE_COST)
    return {"level_m": level_error(ours, epanet), "energy": energy_error(ours, epanet), "cost": cost}


def level_error(ours: Trace, epanet: Trace) -> float:
    return float(np.abs(np.subtract(ours.levels, epanet.levels)).max(initial=0))


def energy_error(ours: Trace, epanet: Trace) -> float:
    return _relative(ours.energy_kwh, epanet.energy_kwh, _NEGLIGIBLE_KWH)


def _gaps(ours: list[np.ndarray], epanet: list[np.ndarray], among: np.ndarray) -> np.ndarray:
    """The absolute differences after the start, at the chosen nodes. A single 0 if none is chosen."""
    gaps = np.abs(np.subtract(ours, epanet))[1:]
    return gaps[np.broadcast_to(among, gaps.shape)] if among.any() else np.zeros(1)


def _totals(trace: Trace) -> dict[str, float | None]:
    compliance = _number(trace.compliance) if trace.chlorine else None
    return {name: _number(getattr(trace, name)) for name in ("energy_kwh", "energy_cost")} | {"compliance": compliance}


def _findings(of: Verdict) -> dict[str, Any]:
    return {
        "errors": {name: _number(error) for name, error in of.errors.items()},
        "largest": {
            name: vars(place) | {"ours": _number(place.ours), "epanet": _number(place.epanet), "text": str(place)}
            for name, place in of.largest.items()
        },
        "known_differences": [
            {"key": known.key, "compensated": known.compensated, "ids": list(known.ids), "text": str(known)}
            for known in of.known_differences
        ],
    }


def _number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None


def _relative(value: float, reference: float, negligible: float) -> float:
    return float(abs(value - reference) / max(abs(reference), negligible))
