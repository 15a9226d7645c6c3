"""A small network of our own, variations on it that use each feature of the .inp format, and shipped files."""

import warnings

import numpy as np

from qahc_env import network as nw
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.network.operation import Operation, SourcePattern, SpeedPattern

SHIPPED = package_folder("epyt") / "networks"
NET1_FILE = package_folder("wntr") / "library/networks/Net1.inp"
RICHMOND_FILE = SHIPPED / "exeter-benchmarks" / "Richmond_skeleton.inp"

# R -pump- A - B - tank T, and B - C -(link V)- D - E, with a long thin pipe from B to E beside V.
TOWN = {
    "JUNCTIONS": "A 5 0\nB 10 6 day\nC 12 4 day\nD 8 5 day\nE 6 7 day",
    "RESERVOIRS": "R 10",
    "TANKS": "T 45 3 0.5 8 16 0",
    "PIPES": "AB A B 400 250 {C}\nBT B T 300 200 {C}\nBC B C 500 200 {C}\nDE D E 300 150 {C}\nBE B E 700 110 {C}",
    "PUMPS": "P R A HEAD lift",
    "VALVES": "V C D 150 TCV 2",
    "EMITTERS": "E 0.6",  # so that what a valve does shows in the tank
    "CURVES": "lift 28 42",
    "PATTERNS": "day 0.6 0.8 1.3 1.5 1.1 0.7\ntariff 1 1 2 3 0.5\nslow 1 0.9 0 0.95 1.05\ntide 1 1.2 0.8",
    "ENERGY": "GLOBAL PRICE 0.1\nGLOBAL PATTERN tariff",
    "QUALITY": "R 1.0\nT 0.5\nA 0.5\nB 0.5\nC 0.5\nD 0.5\nE 0.5",
    "REACTIONS": "GLOBAL BULK -0.6",
    "TIMES": "DURATION 8\nHYDRAULIC TIMESTEP 0:20",
    "OPTIONS": "UNITS LPS\nQUALITY Chlorine mg/L",
    "COORDINATES": "R 0 0\nA 1 0\nB 2.5 -1",
}


def town(roughness=110, **changes):
    """The text of the town. A section in capitals is replaced; one in lower case is added to."""
    sections = TOWN | {name: lines for name, lines in changes.items() if name.isupper()}
    for name, lines in changes.items():
        if name.islower():
            sections[name.upper()] = f"{sections.get(name.upper(), '')}\n{lines}"
    text = "".join(f"[{name}]\n{lines}\n" for name, lines in sections.items())
    return text.replace("{C}", str(roughness)) + "[END]\n"


def read(text):
    return read_network(InpText("town.inp", text))


def in_wntr(text, folder):
    import wntr

    (folder / "export.inp").write_text(text, "utf-8")
    with warnings.catch_warnings(action="ignore"):
        return wntr.network.WaterNetworkModel(str(folder / "export.inp"))


def operation(network, speeds, pumps=None, boosters=(), doses=None, tops_up=True, **fields):
    """An episode that commands every pump and, unless told otherwise, changes nothing else."""
    links, kind = network.pumps.link[slice(None) if pumps is None else pumps], nw.SETPOINT if tops_up else nw.FLOWPACED
    courses = [SpeedPattern(link, own) for link, own in zip(links, np.array(speeds, float).T, strict=True)]
    courses += [SourcePattern(node, kind, doses[..., at].ravel()) for at, node in enumerate(boosters)]
    plain = {"demand_factors": np.ones(len(speeds)), "price_factors": np.ones(len(speeds))}
    return Operation(network, courses=tuple(courses), **plain | fields)


def rule(premises, actions, name="1"):
    return f"RULE {name}\nIF {premises}\nTHEN {actions}"


_SLOWER = "PUMP P SETTING IS 0.9"
_ELSE_FULL = _SLOWER + "\nELSE PUMP P SETTING IS 1"

FEATURES = {
    "darcy_weisbach": town(0.3, options="HEADLOSS D-W\nVISCOSITY 1.3"),
    "laminar_and_transitional": town(0.3, options="HEADLOSS D-W\nVISCOSITY 30"),
    "chezy_manning": town(0.012, options="HEADLOSS C-M"),
    "minor_loss": town(pipes="AC A C 600 150 100 25"),
    "closed_pipe": town(pipes="AC A C 600 150 100 0 CLOSED", controls="LINK AC OPEN AT TIME 3"),
    "check_valve": town(pipes="AC A C 600 150 100 0 CV\nEA E A 500 100 100 0 CV"),
    "specific_gravity": town(options="SPECIFIC GRAVITY 1.2"),
    "three_point_pump": town(CURVES="lift 0 60\nlift 25 45\nlift 50 15"),
    "multi_point_pump": town(CURVES="lift 5 55\nlift 20 48\nlift 30 40\nlift 50 15", status="P 0.95"),
    "constant_power_pump": town(PUMPS="P R A POWER 12"),
    "constant_power_speeds": town(PUMPS="P R A POWER 12 PATTERN slow"),
    "speed_pattern": town(PUMPS="P R A HEAD lift PATTERN slow"),
    "efficiency_curve": town(status="P 0.92", curves="e 10 50\ne 25 80\ne 40 60", energy="PUMP P EFFIC e"),
    "pump_tariffs": town(pumps="Q R A HEAD lift SPEED 0.9", energy="PUMP Q PRICE 0.3\nPUMP Q PATTERN tide"),
    "demand_charge": town(energy="DEMAND CHARGE 2.5\nGLOBAL EFFIC 60"),
    "prv": town(VALVES="V C D 150 PRV 36"),
    "prv_in_kpa": town(VALVES="V C D 150 PRV 350", options="PRESSURE KPA"),
    "prv_in_bar": town(VALVES="V C D 150 PRV 3.5", options="PRESSURE BAR"),
    "prv_in_psi": town(VALVES="V C D 150 PRV 50", options="PRESSURE PSI"),
    "prv_in_feet": town(VALVES="V C D 150 PRV 115", options="PRESSURE FEET"),
    "psv": town(VALVES="V C D 150 PSV 35.7"),
    "fcv": town(VALVES="V C D 150 FCV 8"),
    "tcv": town(VALVES="V C D 150 TCV 300"),
    "pbv": town(VALVES="V C D 150 PBV 1.5"),
    "gpv": town(VALVES="V C D 150 GPV loss", curves="loss 0 0\nloss 5 1\nloss 20 9"),
    "pcv": town(VALVES="V C D 150 PCV 30 8", controls="LINK V 15 AT TIME 4"),
    "pcv_curve": town(VALVES="V C D 150 PCV 40 8 trim", curves="trim 0 0\ntrim 50 20\ntrim 100 100"),
    "valve_statuses": town(
        VALVES="V C D 150 PRV 36", status="V OPEN", controls="LINK V CLOSED AT TIME 2\nLINK V 35 AT TIME 5"
    ),
    "emitters": town(emitters="C 0.8", options="EMITTER EXPONENT 0.6"),
    "emitter_backflow": town(junctions="H 60 0", pipes="CH C H 100 100 100", emitters="H 1"),
    "emitter_without_backflow": town(
        junctions="H 60 0", pipes="CH C H 100 100 100", emitters="H 1", options="BACKFLOW ALLOWED NO"
    ),
    "leakage": town(leakage="BC 20 0.5\nBT 15 0"),
    "pressure_driven": town(
        options="DEMAND MODEL PDA\nMINIMUM PRESSURE 20\nREQUIRED PRESSURE 45\nPRESSURE EXPONENT 0.7"
    ),
    "volume_curve": town(TANKS="T 45 3 0.5 8 16 0 shape", curves="shape 0 0\nshape 3.1 300\nshape 8 2000"),
    "minimum_volume": town(TANKS="T 45 3 0.5 8 16 9000", quality="T 3"),
    "overflow": town(TANKS="T 45 3 0.5 3.2 16 0 * YES"),
    "full_tank": town(TANKS="T 45 3 0.5 3.2 16 0"),
    "demand_categories": town(demands="C 3 day\nC 4 tide\nC 1", options="DEMAND MULTIPLIER 1.2"),
    "default_pattern": town(demands="C 9", options="PATTERN tide"),
    "negative_demand": town(demands="C -6 tide", sources="C CONCEN 2.0"),
    "head_pattern": town(RESERVOIRS="R 10 tide"),
    "pattern_start": town(times="PATTERN START 2:10\nPATTERN TIMESTEP 1:30"),
    "clock_controls": town(
        times="START CLOCKTIME 10 PM", controls="LINK P CLOSED AT CLOCKTIME 12:30 AM\nLINK P 0.9 AT CLOCKTIME 3:10 AM"
    ),
    "level_controls": town(controls="LINK P CLOSED IF NODE T ABOVE 3.2\nLINK P OPEN IF NODE T BELOW 2.6"),
    "pressure_control": town(controls="LINK V CLOSED IF NODE E BELOW 41"),
    "disabled_control": town(controls="LINK V CLOSED IF NODE E BELOW 41 DISABLED\nLINK P 0.9 AT TIME 2"),
    "rule_on_level": town(
        rules=rule("TANK T LEVEL ABOVE 3.2", "PUMP P STATUS IS CLOSED")
        + "\n"
        + rule("TANK T LEVEL <= 2.7", "PUMP P STATUS IS OPEN", "2")
    ),
    "rule_on_clock": town(
        times="START CLOCKTIME 11 AM",
        rules=rule("SYSTEM CLOCKTIME >= 12:30 PM\nAND SYSTEM CLOCKTIME < 4 PM", _ELSE_FULL),
    ),
    "rule_at_time": town(times="RULE TIMESTEP 0:07", rules=rule("SYSTEM TIME = 2:30", _SLOWER)),
    "rule_and_or": town(rules=rule("SYSTEM TIME > 2\nAND TANK T LEVEL > 7\nOR JUNCTION D DEMAND > 6", _ELSE_FULL)),
    "rule_on_pressure": town(rules=rule("JUNCTION E PRESSURE < 41", "VALVE V SETTING IS 200")),
    "rule_on_flow": town(rules=rule("PIPE BC FLOW > 15", _ELSE_FULL)),
    "rule_on_system_demand": town(rules=rule("SYSTEM DEMAND > 25", _ELSE_FULL)),
    "rule_on_fill_time": town(rules=rule("TANK T FILLTIME < 20", _SLOWER)),
    "rule_on_status": town(
        controls="LINK V CLOSED AT TIME 3", rules=rule("VALVE V STATUS IS CLOSED\nOR VALVE V SETTING > 5", _SLOWER)
    ),
    "rule_on_check_valve": town(
        pipes="EA E A 500 100 100 0 CV", rules=rule("PIPE EA STATUS IS CLOSED\nAND SYSTEM TIME > 2", _SLOWER)
    ),
    "rule_priority": town(
        rules=rule("SYSTEM TIME > 1", _SLOWER + "\nPRIORITY 1")
        + "\n"
        + rule("SYSTEM TIME > 4", "PUMP P SETTING IS 1.1\nAND PIPE BE STATUS IS CLOSED\nPRIORITY 3", "2")
    ),
    "mass_source": town(sources="B MASS 900 tide"),
    "setpoint_source": town(sources="C SETPOINT 1.4 slow"),
    "flow_paced_source": town(sources="A FLOWPACED 0.4 tide"),
    "tank_source": town(sources="T FLOWPACED 0.8", PUMPS="P R A HEAD lift PATTERN slow"),
    "reservoir_concentration": town(sources="R CONCEN 1.5 slow"),
    "reservoir_flow_paced": town(sources="R FLOWPACED 0.3 slow"),
    "reservoir_setpoint": town(sources="R SETPOINT 1.1 tide"),
    "own_decay_rates": town(reactions="BULK BC -9\nWALL DE -0.8\nTANK T -3\nGLOBAL WALL -0.1"),
    "wall_decay_by_roughness": town(reactions="ROUGHNESS CORRELATION -60"),
    "unlimited_wall_decay": town(reactions="GLOBAL WALL -0.3", options="DIFFUSIVITY 0"),
}
