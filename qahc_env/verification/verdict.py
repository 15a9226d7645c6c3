"""How far our run is from EPANET's, and whether that is near enough."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qahc_env import network as nw
from qahc_env.simulator.trace import Trace
from qahc_env.verification.differences import KnownDifference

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

    @property
    def errors(self) -> dict[str, float]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Tolerances)}

    def exceeded(self, tolerances: Tolerances) -> list[str]:
        """The names of the errors that are beyond their tolerances. NaN is."""
        return [name for name, error in self.errors.items() if not error <= getattr(tolerances, name)]

    def within(self, tolerances: Tolerances) -> bool:
        return not self.exceeded(tolerances)

    def to_json(self) -> dict[str, Any]:
        return {
            "errors": {name: _number(error) for name, error in self.errors.items()},
            "known_differences": [
                {"key": known.key, "compensated": known.compensated, "ids": list(known.ids), "text": str(known)}
                for known in self.known_differences
            ],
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
        level_m=level_error(ours, epanet),
        energy=energy_error(ours, epanet),
        cost=_relative(ours.energy_cost, epanet.energy_cost, _NEGLIGIBLE_COST),
        chlorine_mean_mg_l=float(chlorine.mean()) if chlorine.size else 0.0,
        chlorine_p95_mg_l=float(np.percentile(chlorine, 95)) if chlorine.size else 0.0,
        compliance=float(abs(ours.compliance - epanet.compliance)),
        known_differences=tuple(known_differences),
        ours=ours,
        epanet=epanet,
    )


def level_error(ours: Trace, epanet: Trace) -> float:
    return float(np.abs(np.subtract(ours.levels, epanet.levels)).max(initial=0))


def energy_error(ours: Trace, epanet: Trace) -> float:
    return _relative(ours.energy_kwh, epanet.energy_kwh, _NEGLIGIBLE_KWH)


def _number(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if np.isfinite(value) else None


def _relative(value: float, reference: float, negligible: float) -> float:
    return float(abs(value - reference) / max(abs(reference), negligible))
