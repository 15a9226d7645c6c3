"""What one of a file's units is in SI, with EPANET's own rounded factors, so that both solve the same network."""

from dataclasses import dataclass

from qahc_env.network import DARCY_WEISBACH, FCV, FOOT, PBV, PRV, PSV

GPM, LPS = 1, 5
PSI, METRES = 0, 2
VISCOSITY = 1.1e-5 * FOOT**2  # of water, m2/s
DIFFUSIVITY = 1.3e-8 * FOOT**2  # of chlorine, m2/s
KW_PER_HP = 0.7457

# CFS, GPM, MGD, IMGD, AFD, LPS, LPM, MLD, CMH, CMD, CMS
_FLOW_UNITS_PER_CFS = (1.0, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699.0, 2.4466, 101.94, 2446.6, 0.028317)
_PSI_PER_FOOT = 0.4333


@dataclass(frozen=True)
class Units:
    metric: bool
    flow: float
    length: float
    diameter: float
    roughness: float
    pressure: float
    emitter_pressure: float

    @classmethod
    def of(cls, flow_units: int, pressure_units: int, specific_gravity: float, head_loss: int) -> "Units":
        metric = flow_units >= LPS
        length = 1.0 if metric else FOOT
        psi = FOOT / (_PSI_PER_FOOT * specific_gravity)
        return cls(
            metric=metric,
            flow=FOOT**3 / _FLOW_UNITS_PER_CFS[flow_units],
            length=length,
            diameter=0.001 if metric else FOOT / 12,
            roughness=length / 1000 if head_loss == DARCY_WEISBACH else 1.0,
            pressure=(psi, psi / 6.895, 1.0, psi / 0.068948, FOOT)[pressure_units],  # PSI, KPA, METERS, BAR, FEET
            emitter_pressure=1.0 if metric else psi,
        )

    def setting(self, link_kind: int) -> float:
        if link_kind in (PRV, PSV, PBV):
            return self.pressure
        return self.flow if link_kind == FCV else 1.0


def wall_rate_unit(order: float, length: float, chlorine: float) -> float:
    """A file's unit of wall rate per day: its length in m for order 1, or its mass per area in g/m2 for order 0."""
    return length if order else chlorine / 1000 / length**2
