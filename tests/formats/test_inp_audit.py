"""Values are written into a file's text and must come back, from that file and from our export of it.

The truth is the text and the definitions of the units. No EPANET getter has a part in it.
"""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qahc_env import network as nw
from qahc_env.formats.epanet.write import network_text
from towns import read

FOOT, GALLON = 0.3048, 0.003785411784
FLOWS = {
    "CFS": FOOT**3, "GPM": GALLON / 60, "MGD": 1e6 * GALLON / 86400, "IMGD": 4546.09 / 86400,
    "AFD": 43560 * FOOT**3 / 86400, "LPS": 1e-3, "LPM": 1e-3 / 60, "MLD": 1e3 / 86400, "CMH": 1 / 3600,
    "CMD": 1 / 86400, "CMS": 1.0,
}  # fmt: skip
PSI = FOOT / 0.4333  # m of water, as EPANET's manual has it
PRESSURES = {"PSI": PSI, "KPA": PSI / 6.894757, "BAR": PSI / 0.06894757, "METERS": 1.0, "FEET": FOOT}
CHEMICALS = {"mg/L": 1.0, "ug/L": 1e-3, "µg/L": 1e-3, "UG/L": 1e-3, "ppb": 1e-3, "g/m3": 1.0, "ng/L": 1e-6, "": 1.0}
VALVES = {"PRV": nw.PRV, "PSV": nw.PSV, "PBV": nw.PBV, "FCV": nw.FCV, "TCV": nw.TCV, "GPV": nw.GPV}
RELATIONS = {
    "=": nw.EQUAL, "IS": nw.EQUAL, "<>": nw.UNEQUAL, "NOT": nw.UNEQUAL, "<=": nw.AT_MOST, ">=": nw.AT_LEAST,
    "<": nw.LESS, "BELOW": nw.LESS, ">": nw.GREATER, "ABOVE": nw.GREATER,
}  # fmt: skip
SOURCES = {"CONCEN": nw.CONCEN, "MASS": nw.MASS, "SETPOINT": nw.SETPOINT, "FLOWPACED": nw.FLOWPACED}
ROUNDED_UNITS = 2e-4  # EPANET's acre-foot is the furthest off


class Draft:
    """A file being written, with what each of its figures means in SI."""

    def __init__(self, chance):
        self.chance, self.sections, self.facts = chance, {}, []
        flow, pressure = chance.choice(list(FLOWS)), chance.choice(list(PRESSURES))
        self.is_metric, self.gravity = list(FLOWS).index(flow) >= 5, self.figure(0.8, 1.2)
        self.flow, self.length = FLOWS[flow], 1.0 if self.is_metric else FOOT
        self.diameter = 0.001 if self.is_metric else 0.0254
        self.pressure = PRESSURES[pressure] / (1 if pressure in ("METERS", "FEET") else self.gravity)
        unit = chance.choice(list(CHEMICALS))
        self.chemical, self.valve = CHEMICALS[unit], chance.choice(list(VALVES))
        name = chance.choice(["Chlorine", "Chemical", "CHEM", "Free Chlorine", "Chemical Cl2"])
        self.add("OPTIONS", f"Units {flow}", f"Pressure {pressure}", f"Quality {name} {unit}")
        self.add("OPTIONS", f"Specific Gravity {self.gravity}")
        self.expect("gravity", lambda net: net.options.specific_gravity, self.gravity)

    def figure(self, least=1.0, most=90.0):
        return round(self.chance.uniform(least, most), 3)

    def figures(self, count):
        return [self.figure() for _ in range(count)]

    def add(self, section, *lines):
        self.sections.setdefault(section, []).extend(lines)

    def expect(self, name, getter, value, **tolerance):
        self.facts.append((name, getter, pytest.approx(np.ravel(value), **tolerance or {"rel": ROUNDED_UNITS})))

    def expect_row(self, table, row, **columns):
        for column, value in columns.items():
            self.expect(f"{table}[{row}].{column}", lambda net, name=column: getattr(net, table)[name][row], value)

    def expect_pattern(self, table, row, column, name):
        self.expect(column, lambda net: net.patterns[getattr(net, table)[column][row]], self.patterns[name])

    def curve(self, name, points, table, row, column, units):
        self.add("CURVES", *(f"{name} {x} {y}" for x, y in points))
        self.expect(name, lambda net: net.curves[getattr(net, table)[column][row]], np.multiply(points, units))

    def command(self, link):
        """The word that gives a link a status or a setting, and that status and setting."""
        kind = {"AB": "pipe", "P": "pump", "V": self.valve}[link]
        word = self.chance.choice(["OPEN", "CLOSED", *([] if kind in ("pipe", "GPV") else [self.figure(), 0])])
        if word in ("OPEN", "CLOSED"):
            return word, nw.OPEN if word == "OPEN" else nw.CLOSED, float(kind == "pump" and word == "OPEN")
        if kind == "pump":
            return word, nw.OPEN if word else nw.CLOSED, word
        return word, nw.ACTIVE, word * self.setting_unit

    @property
    def setting_unit(self):
        return {"FCV": self.flow, "TCV": 1.0}.get(self.valve, self.pressure)

    def time(self, seconds, on_clock=False):
        hour, rest = seconds // 3600, f"{seconds // 60 % 60:02}:{seconds % 60:02}"
        forms = [f"{hour}:{rest}", f"{seconds / 3600 + 1e-9:.10f}"]
        return self.chance.choice([*forms, f"{hour % 12 or 12}:{rest} {'AP'[hour // 12]}M" if on_clock else forms[0]])

    def text(self):
        """The sections come in any order, but for those whose order numbers the elements."""
        names = list(self.sections)
        self.chance.shuffle(names)
        numbering = ("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES")
        fixed = iter(numbering)
        names = [next(fixed) if name in numbering else name for name in names]
        return "".join(f"[{name}]\n" + "\n".join(self.sections[name]) + "\n" for name in names) + "[END]\n"


# R -P- A -AB- B -V- C -CT- T
A, B, C, R, T = range(5)
LINKS = {"AB": 0, "P": 2, "V": 3}


def write_options_and_times(draft):
    viscosity, diffusivity, minimum, span = draft.figures(4)
    required, exponent = round(minimum + span, 3), draft.figure(0.3, 2)
    draft.add("OPTIONS", f"Viscosity {viscosity}", f"Diffusivity {diffusivity}", "Demand Model PDA")
    draft.add("OPTIONS", f"Minimum Pressure {minimum}", f"Required Pressure {required}")
    draft.add("OPTIONS", f"Pressure Exponent {exponent}")
    times = {
        "Duration": ("duration", draft.chance.randrange(10**6)),
        "Hydraulic Timestep": ("hydraulic_step", draft.chance.randrange(600, 3600)),
        "Rule Timestep": ("rule_step", draft.chance.randrange(1, 600)),
        "Pattern Timestep": ("pattern_step", draft.chance.randrange(3600, 10**5)),
        "Pattern Start": ("pattern_start", draft.chance.randrange(10**5)),
        "Start ClockTime": ("clock_start", draft.chance.randrange(86400)),
    }
    for words, (name, seconds) in times.items():
        written = draft.chance.choice([draft.time(seconds, name == "clock_start"), f"{seconds / 60} MIN"])
        draft.add("TIMES", f"{words} {written}")
        draft.expect(name, lambda net, name=name: getattr(net.options, name), seconds, abs=0)
    for name, value in {
        "viscosity": viscosity * 1.1e-5 * FOOT**2,
        "diffusivity": diffusivity * 1.3e-8 * FOOT**2,
        "minimum_pressure": minimum * draft.pressure,
        "required_pressure": required * draft.pressure,
        "pressure_exponent": exponent,
    }.items():
        draft.expect(name, lambda net, name=name: getattr(net.options, name), value)
    draft.patterns = {name: draft.figures(draft.chance.randint(1, 50)) for name in ("one", "two")}
    draft.add("PATTERNS", *(f"{name} {' '.join(map(str, factors))}" for name, factors in draft.patterns.items()))


def write_nodes(draft):
    draft.elevations = heights = draft.figures(5)
    own, first, second, factor, emitter, diameter, volume = draft.figures(7)
    draft.add("JUNCTIONS", f"A {heights[A]} {own}", f"B {heights[B]} 99 two", f"C {heights[C]}")
    draft.add("DEMANDS", f"B {first} two", f"B {-second}")
    draft.add("OPTIONS", f"Demand Multiplier {factor}", "Pattern one")
    for row, (node, base, pattern) in enumerate([(A, own, "one"), (B, first, "two"), (B, -second, "one")]):
        draft.expect_row("demands", row, node=node, base=base * factor * draft.flow)
        draft.expect_pattern("demands", row, "pattern", pattern)
    exponent, pressure = draft.figure(0.3, 1.5), 1.0 if draft.is_metric else PSI / draft.gravity
    draft.add("EMITTERS", f"C {emitter}")
    draft.add("OPTIONS", f"Emitter Exponent {exponent}")
    draft.expect_row("nodes", C, emitter=emitter * draft.flow / pressure**exponent)
    draft.add("RESERVOIRS", f"R {heights[R]} two")
    draft.expect_pattern("nodes", R, "head_pattern", "two")
    draft.expect("elevations", lambda net: net.nodes.elevation, np.multiply(heights, draft.length))
    low, level, high = sorted(draft.figures(3))
    shape, overflow = draft.chance.choice(["*", "shape"]), draft.chance.choice(["YES", "NO"])
    draft.add("TANKS", f"T {heights[T]} {level} {low} {high} {diameter} {volume} {shape} {overflow}")
    draft.add("MIXING", "T MIXED")
    draft.expect_row("tanks", 0, overflows=float(overflow == "YES"), level=level * draft.length)
    draft.expect_row("tanks", 0, min_level=low * draft.length, max_level=high * draft.length)
    if shape == "*":
        draft.expect_row("tanks", 0, diameter=diameter * draft.length, min_volume=volume * draft.length**3)
    else:
        draft.curve(shape, [(0, 0), (95, volume)], "tanks", 0, "curve", (draft.length, draft.length**3))


def write_links(draft):
    length, diameter, roughness, loss, area, expansion, setting = draft.figures(7)
    law = draft.chance.randrange(3)
    draft.add("OPTIONS", f"Headloss {('H-W', 'D-W', 'C-M')[law]}")
    draft.expect("head loss", lambda net: net.options.head_loss, law)
    draft.add("PIPES", f"AB A B {length} {diameter} {roughness} {loss}", "CT C T 9 9 9 0 Closed")
    draft.add("LEAKAGE", f"AB {area} {expansion}")
    draft.add("VALVES", f"V B C {diameter} {draft.valve} {'loss' if draft.valve == 'GPV' else setting} {loss}")
    for link in ("AB", "V"):
        draft.expect_row("links", LINKS[link], diameter=diameter * draft.diameter, minor_loss=loss)
    draft.expect_row("links", 0, length=length * draft.length, start=A, end=B)
    draft.expect_row("links", 0, roughness=roughness * (draft.length / 1000 if law == 1 else 1))
    draft.expect_row("links", 0, leak_area=area * length * 1e-8, leak_expansion=expansion * length * 1e-8)
    draft.expect_row("links", 1, status=nw.CLOSED)
    draft.expect_row("links", LINKS["V"], kind=VALVES[draft.valve])
    if draft.valve == "GPV":
        draft.curve("loss", [(0, 0), draft.figures(2)], "links", LINKS["V"], "curve", (draft.flow, draft.length))
    speed = draft.chance.choice([0, 1, draft.figure(0.5, 1.5)])
    if draft.chance.random() < 0.5:
        draft.add("PUMPS", f"P R A HEAD lift SPEED {speed}")
        draft.curve("lift", [draft.figures(2)], "links", LINKS["P"], "curve", (draft.flow, draft.length))
    else:
        draft.add("PUMPS", f"P R A SPEED {speed} POWER {(power := draft.figure())}")
        draft.expect_row("pumps", 0, power=power * (1 if draft.is_metric else 0.7457))
    as_defined = {
        "AB": (nw.OPEN, 0),
        "P": (nw.OPEN if speed else nw.CLOSED, speed),
        "V": (nw.OPEN, 0) if draft.valve == "GPV" else (nw.ACTIVE, setting * draft.setting_unit),
    }
    for link, (status, setting) in as_defined.items():
        if draft.chance.random() < 0.5:
            word, status, setting = draft.command(link)
            draft.add("STATUS", f"{link} {word}")
        draft.expect_row("links", LINKS[link], status=status, setting=setting)


def write_energy(draft):
    efficiency, charge, price = draft.figures(3)
    owner = draft.chance.choice(["Global", "Pump P"])
    draft.add("ENERGY", f"Global Efficiency {efficiency}", f"Demand Charge {charge}", "Global Price 99")
    draft.add("ENERGY", "Global Pattern one", f"{owner} Price {price}", f"{owner} Pattern two", "Pump P Efficiency e")
    draft.expect("energy", lambda net: (net.options.efficiency, net.options.demand_charge), (efficiency / 100, charge))
    draft.expect_row("pumps", 0, price=price)
    draft.expect_pattern("pumps", 0, "price_pattern", "two")
    draft.curve("e", [draft.figures(2)], "pumps", 0, "efficiency_curve", (draft.flow, 0.01))


def write_chemistry(draft):
    initial, strength, bulk, wall, own_bulk, own_wall, tank = draft.figures(7)
    node, kind = draft.chance.choice([A, R, T]), draft.chance.choice(list(SOURCES))
    draft.add("QUALITY", f"{'ABCRT'[node]} {initial}")
    draft.expect("initial", lambda net: net.nodes.chlorine, np.eye(5)[node] * initial * draft.chemical)
    draft.add("SOURCES", f"B {kind} {strength} one")
    unit = draft.chemical * (0.001 / 60 if kind == "MASS" else 1)  # mg a minute, in g/s
    draft.expect_row("sources", 0, node=B, kind=SOURCES[kind], strength=strength * unit)
    draft.expect_pattern("sources", 0, "pattern", "one")
    draft.add(
        "REACTIONS", f"Bulk AB {own_bulk / 2}", f"Wall AB {-own_wall}", f"Global Bulk {-bulk}", f"Global Wall {-wall}"
    )
    draft.expect_row("links", 0, bulk_decay=-own_bulk / 2 / 86400, wall_decay=own_wall * draft.length / 86400)
    draft.expect_row("links", 1, bulk_decay=bulk / 86400, wall_decay=wall * draft.length / 86400)
    has_own_rate = draft.chance.random() < 0.5
    draft.add("REACTIONS", *[f"Tank T {-tank}"] * has_own_rate)
    draft.expect_row("tanks", 0, decay=(tank if has_own_rate else bulk) / 86400)


def write_controls(draft):
    draft.add("CONTROLS", "LINK V CLOSED AT TIME 1 DISABLED")
    for row, link in enumerate([*LINKS, "V"]):
        (word, status, setting), kind = draft.command(link), draft.chance.randrange(4)
        if kind in (nw.AT_TIME, nw.AT_CLOCK_TIME):
            seconds, on_clock = draft.chance.randrange(86400), kind == nw.AT_CLOCK_TIME
            when = f"AT {'CLOCK' * on_clock}TIME {draft.time(seconds, on_clock)}"
            # EPANET may drop a second in reading the time, but the export must not lose another.
            draft.expect(when, lambda net, row=row: net.controls.threshold[row], seconds - 0.5, abs=0.5)
        else:
            node, level = draft.chance.choice([B, T]), draft.figure()
            when = f"IF NODE {'ABCRT'[node]} {('BELOW', 'ABOVE')[kind]} {level}"
            head = draft.elevations[node] * draft.length + level * (draft.pressure if node == B else draft.length)
            draft.expect_row("controls", row, node=node, threshold=head)
        draft.add("CONTROLS", f"LINK {link} {word} {when}")
        draft.expect_row("controls", row, kind=kind, link=LINKS[link], status=status, setting=setting)


def write_rules(draft):
    readings = {
        "JUNCTION B DEMAND": (nw.DEMAND, B, draft.flow),
        "SYSTEM DEMAND": (nw.DEMAND, nw.NONE, draft.flow),
        "NODE A HEAD": (nw.HEAD, A, draft.length),
        "TANK T LEVEL": (nw.LEVEL, T, draft.length),
        "JUNCTION C PRESSURE": (nw.PRESSURE, C, draft.pressure),
        "PIPE AB FLOW": (nw.FLOW, 0, draft.flow),
        "PUMP P SETTING": (nw.SETTING, 2, 1),
        "TANK T FILLTIME": (nw.FILL_TIME, T, 3600),
        "TANK T DRAINTIME": (nw.DRAIN_TIME, T, 3600),
    } | ({} if draft.valve == "GPV" else {"VALVE V SETTING": (nw.SETTING, 3, draft.setting_unit)})
    draft.add("RULES", "RULE off", "IF SYSTEM TIME > 1", "THEN PUMP P STATUS IS OPEN", "DISABLED", "RULE on")
    for row, (logic, subject) in enumerate(
        zip(("IF", "AND", "OR"), draft.chance.sample(list(readings), 3), strict=True)
    ):
        (variable, index, unit), relation, value = (
            readings[subject],
            draft.chance.choice(list(RELATIONS)),
            draft.figure(),
        )
        draft.add("RULES", f"{logic} {subject} {relation} {value}")
        draft.expect_row("premises", row, is_or=float(logic == "OR"), variable=variable, index=index)
        draft.expect_row("premises", row, relation=RELATIONS[relation])
        # EPANET allows 0.001 of the file's unit, and the export moves a threshold to act at the same reading.
        slack = ROUNDED_UNITS * value * unit + 0.001 * max(unit, 1.0)
        draft.expect(subject, lambda net, row=row: net.premises.value[row], value * unit, abs=slack)
    seconds, status = draft.chance.randrange(86400), draft.chance.randrange(3)
    draft.add("RULES", f"AND SYSTEM CLOCKTIME > {draft.time(seconds, on_clock=True)}")
    draft.expect("clock", lambda net: net.premises.value[3], seconds - 0.5, abs=0.5)
    draft.add(
        "RULES", f"AND LINK V {draft.chance.choice(['STATUS', 'SETTING'])} IS {('CLOSED', 'OPEN', 'ACTIVE')[status]}"
    )
    draft.expect_row("premises", 4, variable=nw.STATUS, value=status)
    for row, (logic, link) in enumerate([("THEN", "V"), ("AND", "P"), ("AND", "AB"), ("ELSE", "V")]):
        word, status, setting = draft.command(link)
        draft.add("RULES", f"{logic} LINK {link} {'STATUS' if isinstance(word, str) else 'SETTING'} IS {word}")
        draft.expect_row("actions", row, when=float(logic != "ELSE"), link=LINKS[link], status=status, setting=setting)
    draft.add("RULES", f"PRIORITY {(priority := draft.figure())}")
    draft.expect("priorities", lambda net: net.rules.priority, priority)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.randoms(use_true_random=True))
def test_what_a_file_says_is_what_is_read_and_exported(chance):
    draft = Draft(chance)
    for write in (
        write_options_and_times, write_nodes, write_links, write_energy, write_chemistry, write_controls, write_rules
    ):  # fmt: skip
        write(draft)
    network = read(draft.text())
    exported = read(network_text(network))
    for name, getter, expected in draft.facts:
        assert np.ravel(getter(network)).astype(float) == expected, f"{name} as read from\n{draft.text()}"
        assert np.ravel(getter(exported)).astype(float) == expected, f"{name} as exported from\n{draft.text()}"
    is_timed = network.controls.node == nw.NONE
    assert exported.controls.threshold[is_timed].tolist() == network.controls.threshold[is_timed].tolist()
    assert exported.premises.value[3] == network.premises.value[3] == math.floor(network.premises.value[3])
    assert [notice for notice in network.notices if "taken as chlorine" not in notice] == []
