"""Flows, heads, tank levels and pump energy. Here are the codes of laws, regimes and tanks' limits, and tolerances."""

from qahc_env import network as nw

POWER_LAW, DARCY_LAW, CURVE_LAW, CONSTANT_POWER_LAW, BREAKER_LAW, RELIEVED_LAW = range(6)
AT_LOWEST, FREE, AT_HIGHEST, REGULATING = range(-1, 3)
EMPTY, BETWEEN, FULL = range(-1, 2)

HEAD_TOLERANCE = 0.0005 * nw.FOOT  # EPANET's
FLOW_TOLERANCE = 1e-9  # m3/s
SEEPAGE = 1e-15  # m2/s through a link that is shut. It gives a head to nodes that are cut off, and carries no water
