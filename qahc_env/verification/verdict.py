"""How far our run is from EPANET's, and whether that is near enough."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.simulator.trace import Trace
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


EPISODE_TOLERANCES = Tolerances()
FILE_TOLERANCES = Tolerances(chlorine_mean_mg_l=0.02, chlorine_p95_mg_l=0.08)
RICHMOND_TOLERANCES = dataclasses.replace(FILE_TOLERANCES, level_m=0.05, energy=0.01, cost=0.01)


def tolerances_for(task: str, dosing: str | None = None) -> Tolerances:
    """Richmond's small tanks meet their limits many times a day, and doses that change make sharper fronts."""
    if task.startswith("QAHC-Richmond-v"):
        return RICHMOND_TOLERANCES
    is_small = task.startswith(("QAHC-Net1-v", "QAHC-ThreeNode-v"))
    return EPISODE_TOLERANCES if is_small and dosing in (None, "setpoint") else FILE_TOLERANCES


@dataclass(frozen=True)
class WithoutHolds:
    """The hydraulic errors against a run of EPANET that was not handed our tank holds."""

    errors: Mapping[str, float]
    largest: Mapping[str, Place]
    known_differences: tuple[KnownDifference, ...]

    def exceeded(self, tolerances: Tolerances) -> list[str]:
        return _beyond(self.errors, tolerances)

    def to_json(self) -> dict[str, Any]:
        return _findings(self)


@dataclass(frozen=True)
class Verdict:
    level_m: float  # the largest over tanks and hours
    energy: float  # relative
    cost: float  # relative
    chlorine_mean_mg_l: float  # over junctions, tanks and hours
    chlorine_p95_mg_l: float
    compliance: float  # the difference of the two shares
    known_differences: tuple[KnownDifference, ...]
    ours: Trace = dataclasses.field(repr=False)
    epanet: Trace = dataclasses.field(repr=False)
    largest: Mapping[str, Place] = dataclasses.field(default_factory=dict)  # by the name of the error
    without_holds: WithoutHolds | None = None  # None where EPANET was handed no hold

    @property
    def hours(self) -> int:
        return len(self.ours.levels) - 1

    @property
    def tank_hold(self) -> int:
        return self.ours.network.options.tank_hold

    @property
    def has_long_hold(self) -> bool:
        """Any hold agrees with an EPANET that is handed it, so only the usual one, or a shorter, is taken on trust."""
        return self.tank_hold > nw.USUAL_TANK_HOLD

    @property
    def errors(self) -> dict[str, float]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Tolerances)}

    def exceeded(self, tolerances: Tolerances) -> list[str]:
        """The names of the errors that are beyond their tolerances: with a long hold, also without the holds."""
        untold = self.without_holds.exceeded(tolerances) if self.without_holds and self.has_long_hold else []
        return [name for name in self.errors if name in _beyond(self.errors, tolerances) + untold]

    def within(self, tolerances: Tolerances) -> bool:
        return not self.exceeded(tolerances)

    def to_json(self) -> dict[str, Any]:
        return {
            **_findings(self),
            "hours": self.hours,
            "tank_hold_s": self.tank_hold,
            "without_holds": self.without_holds and self.without_holds.to_json(),
            **{
                name: {total: _number(getattr(trace, total)) for total in ("energy_kwh", "energy_cost", "compliance")}
                for name, trace in (("ours", self.ours), ("epanet", self.epanet))
            },
        }


def compare(ours: Trace, epanet: Trace, known_differences: Sequence[KnownDifference] = ()) -> Verdict:
    """Reservoirs and hour 0 are left out of the chlorine errors: they are given, and would dilute them."""
    computed = ours.network.nodes.kind != nw.RESERVOIR
    chlorine = np.abs(np.subtract(ours.chlorine, epanet.chlorine))[1:, computed]
    return Verdict(
        **hydraulic_errors(ours, epanet),
        chlorine_mean_mg_l=float(chlorine.mean()) if chlorine.size else 0.0,
        chlorine_p95_mg_l=float(np.percentile(chlorine, 95)) if chlorine.size else 0.0,
        compliance=float(abs(ours.compliance - epanet.compliance)),
        known_differences=tuple(known_differences),
        ours=ours,
        epanet=epanet,
    )


def hydraulic_errors(ours: Trace, epanet: Trace) -> dict[str, Any]:
    cost = _relative(ours.energy_cost, epanet.energy_cost, _NEGLIGIBLE_COST)
    return {"level_m": level_error(ours, epanet), "energy": energy_error(ours, epanet), "cost": cost}


def level_error(ours: Trace, epanet: Trace) -> float:
    return float(np.abs(np.subtract(ours.levels, epanet.levels)).max(initial=0))


def energy_error(ours: Trace, epanet: Trace) -> float:
    return _relative(ours.energy_kwh, epanet.energy_kwh, _NEGLIGIBLE_KWH)


def _beyond(errors: Mapping[str, float], tolerances: Tolerances) -> list[str]:
    """NaN is beyond any tolerance."""
    return [name for name, error in errors.items() if not error <= getattr(tolerances, name)]


def _findings(of: Verdict | WithoutHolds) -> dict[str, Any]:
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
