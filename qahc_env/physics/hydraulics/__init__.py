"""Flows, heads, tank levels and pump energy. Here are the codes of regimes and of tanks' limits, and tolerances."""

from qahc_env import network as nw

AT_LOWEST, FREE, AT_HIGHEST, REGULATING = range(-1, 3)
EMPTY, BETWEEN, FULL = range(-1, 2)

HEAD_TOLERANCE = 0.0005 * nw.FOOT  # EPANET's
FLOW_TOLERANCE = 1e-9  # m3/s
HIGHEST_LIFT = 5000.0  # m; above it a constant-power pump follows its tangent, so that it has a shut-off head
