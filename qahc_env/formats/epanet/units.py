"""What one of a file's units is in SI, with EPANET's own rounded factors, so that both solve the same network."""

from qahc_env.network import DARCY_WEISBACH, FCV, FOOT, PBV, PRV, PSV

GPM, LPS = 1, 5
PSI, METRES = 0, 2
VISCOSITY = 1.1e-5 * FOOT**2  # of water, m2/s
DIFFUSIVITY = 1.3e-8 * FOOT**2  # of chlorine, m2/s
KW_PER_HP = 0.7457

# CFS, GPM, MGD, IMGD, AFD, LPS, LPM, MLD, CMH, CMD, CMS
_FLOW_UNITS_PER_CFS = (1.0, 448.831, 0.64632, 0.5382, 1.9837, 28.317, 1699.0, 2.4466, 101.94, 2446.6, 0.028317)
_PSI_PER_FOOT = 0.4333


class Units:
    def __init__(self, flow_units: int, pressure_units: int, specific_gravity: float, head_loss: int) -> None:
        psi = FOOT / (_PSI_PER_FOOT * specific_gravity)
        self.metric = flow_units >= LPS
        self.flow = FOOT**3 / _FLOW_UNITS_PER_CFS[flow_units]
        self.length = 1.0 if self.metric else FOOT
        self.diameter = 0.001 if self.metric else FOOT / 12
        self.roughness = self.length / 1000 if head_loss == DARCY_WEISBACH else 1.0
        self.pressure = (psi, psi / 6.895, 1.0, psi / 0.068948, FOOT)[pressure_units]  # PSI, KPA, METERS, BAR, FEET
        self.emitter_pressure = 1.0 if self.metric else psi

    def setting(self, link_kind: int) -> float:
        if link_kind in (PRV, PSV, PBV):
            return self.pressure
        return self.flow if link_kind == FCV else 1.0

    def wall_rate(self, order: float, chlorine: float) -> float:
        """Per day: the file's length in m for order 1, or its mass per area in g/m2 for order 0."""
        return self.length if order else chlorine / 1000 / self.length**2
