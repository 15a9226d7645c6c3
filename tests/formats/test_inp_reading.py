"""Files as people save them are read; broken ones are refused with the place and the cause."""

import random

import numpy as np
import pytest

from episodes import CASES
from qahc_env import limits
from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.formats.epanet import library
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.write import network_text
from qahc_env.network.chemistry import TWO_COMPARTMENTS, Chemistry, TankMixing
from qahc_env.physics.as_written import simulate, with_default_chlorine
from towns import FEATURES, read, town

ACCENTED = "[TITLE]\nRéseau [été]; 20 °C\n" + town(junctions="Église 5 1 ;côté", pipes="Allée E Église 99 99 99")
SAVED = {
    "latin-1": ACCENTED.encode("latin-1"),
    "bom": ACCENTED.encode("utf-8-sig"),
    "utf-16": ACCENTED.encode("utf-16"),
    "crlf": ACCENTED.replace("\n", "\r\n").encode(),
    "cr": ACCENTED.replace("\n", "\r").encode(),
    "tabs": ACCENTED.replace(" ", "\t ").encode(),
    "no-break spaces": ACCENTED.replace(" ", "\xa0").encode(),
    "lower case": ACCENTED.replace("[PIPES]", " [pipes] ").replace("UNITS LPS", "units lps").encode(),
    "no end": ACCENTED.replace("[END]\n", "").rstrip().encode(),
    "long comment": ACCENTED.replace("R 10\n", "R 10 ;" + "long " * 999 + "\n").encode(),
}
WILD = [
    "nan",
    "inf",
    "-1",
    "0",
    "1e300",
    "1e-300",
    "1e9",
    "1e-9",
    "",
    "x",
    '"',
    "[",
    "*",
    "1,5",
    "99:99",
    "-1e9",
    "%s%n",
]


@pytest.mark.parametrize("form", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(form, tmp_path):
    (tmp_path / "Bücher weg.inp").write_bytes(SAVED[form])
    network = read_network(tmp_path / "Bücher weg.inp")
    assert "Église" in network.node_ids
    assert network.digest() == read(ACCENTED).digest()


def test_a_pattern_on_one_long_line_is_read_whole():
    assert read(town(patterns="week " + " ".join(map(str, range(168))))).patterns[-1].tolist() == list(range(168))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("undefined_node", ["P3", "undefined node J9", "line "]),
        ("duplicate_id", ["J2", "defined twice", "line "]),
        ("disconnected_junction", ["J3 has no link", "line "]),
        ("pump_without_curve", ["PU1 has no head curve or power", "line "]),
        ("truncated", ["truncated", "P2", "[PIPES]", "line "]),
        ("no_source", ["no reservoir or tank"]),
    ],
)
def test_a_broken_case_is_refused_with_its_cause(name, words):
    with pytest.raises(InputError) as refusal:
        read_network(CASES / "broken" / f"{name}.inp")
    assert [word for word in [f"{name}.inp", *words] if word not in str(refusal.value)] == []


@pytest.mark.parametrize(
    ("changes", "line", "cause"),
    [
        ({"pipes": "X A C"}, "X A C", "incomplete line"),
        ({"pipes": "X A C nan 100 100"}, "X A C nan 100 100", "not a usable number"),
        ({"pipes": "X A C 10,5 100 100"}, "X A C 10,5 100 100", "10,5"),
        ({"junctions": "X 0 1\nY 0 1", "pipes": "XY X Y 9 99 99"}, "X 0 1", "no path to a reservoir"),
        ({"TANKS": "T 45 9 0.5 8 16 0"}, "T 45 9 0.5 8 16 0", "levels out of order"),
        ({"CURVES": "lift 9 30\nlift 20 40"}, "P R A HEAD lift", "does not fall"),
        ({"pipe": ""}, "[PIPE]", "Did you mean 'PIPES'"),
        ({"mixing": "T 2COMP 30"}, "T 2COMP 30", "tank T .* from 0 to 1, not 30"),
        ({"mixing": "T 2COMP nan"}, "T 2COMP nan", "from 0 to 1"),
        ({"reactions": "ORDER BULK nan"}, "ORDER BULK nan", "not a usable number"),
        ({"reactions": "ORDER BULK 20"}, "ORDER BULK 20", "10 at most"),
        ({"reactions": "ORDER TANK -1"}, "ORDER TANK -1", "half-saturation constant"),
        ({"reactions": "LIMITING POTENTIAL -1"}, "LIMITING POTENTIAL -1", "cannot be negative"),
        ({"reactions": "LIMITING POTENTIAL inf"}, "LIMITING POTENTIAL inf", "not a usable number"),
        (
            {"reactions": "ORDER BULK -1\nLIMITING POTENTIAL 1.2", "sources": "B FLOWPACED 0.3"},
            "LIMITING POTENTIAL 1.2",
            "Michaelis-Menten .* reaches 1.3 mg/L",
        ),
        ({"reactions": "ORDER BULK 2\nBULK BC 4"}, "BULK BC 4", "passes any bound within 6 h"),
        ({"reactions": "TANK T 90"}, "TANK T 90", "would overflow"),
        ({"options": "QUALITY AGE", "quality": "T nan"}, "T nan", "not a usable number"),
        ({"rules": "RULE 1\nIF TANK X LEVEL > 1\nTHEN PUMP P STATUS IS OPEN"}, "IF TANK X LEVEL > 1", "undefined node"),
    ],
)
def test_a_refusal_names_the_line(changes, line, cause):
    text = town(**changes)
    with pytest.raises(InputError, match=rf"town.inp, line {text.splitlines().index(line) + 1}\b.*{cause}"):
        read(text)


def test_a_platform_without_epanets_library_is_told_what_to_do(monkeypatch):
    monkeypatch.setattr(library, "_LIBRARY_FILES", {})
    with pytest.raises(InputError, match=r"no EPANET library .* container"):
        library._library.__wrapped__()


@pytest.mark.parametrize(
    "reactions",
    ["ORDER BULK 2\nORDER TANK -1\nLIMITING POTENTIAL 1\nGLOBAL WALL -1", "ORDER WALL 0\nGLOBAL BULK -1"],
)
def test_an_order_or_a_limit_that_acts_on_nothing_is_the_default(reactions):
    assert read(town(REACTIONS=reactions)).chemistry.digest() == Chemistry().digest()


def test_a_file_without_a_chemical_keeps_its_tank_models_and_ages():
    network = with_default_chlorine(read(town(options="QUALITY AGE", mixing="T 2COMP 0.3", REACTIONS="ORDER BULK 2")))
    assert network.chemistry.is_first_order
    assert network.chemistry.mixing == (TankMixing(TWO_COMPARTMENTS, 0.3),)
    assert network.chemistry.age.tolist() == [0.5] * 5 + [1, 0.5]
    with pytest.raises(InputError, match=r"in \[MIXING\]: the inlet zone"):
        read(town(options="QUALITY NONE", mixing="T 2COMP 30"))


def test_limits_refuse_before_any_work(monkeypatch):
    for hours in (0, limits.HOURS + 1):
        with pytest.raises(InputError, match="hour"):
            simulate(read(town()), hours)
    monkeypatch.setattr(limits, "NODES", 6)
    with pytest.raises(InputError, match="7 nodes is past the limit"):
        read(town())


@pytest.mark.parametrize("quality", ["NONE", "AGE", "TRACE R"])
def test_a_file_without_chlorine_gets_the_stated_defaults(quality):
    text = town(OPTIONS=f"UNITS LPS\nQUALITY {quality}", demands="C -2", REACTIONS="", mixing="T FIFO")
    stated = town(demands="C -2", REACTIONS="GLOBAL BULK -0.5", sources="C CONCEN 1")
    network = with_default_chlorine(read(text))
    assert network.digest() == read(stated).digest()
    assert "no chlorine data" in network.notices[-1]
    assert with_default_chlorine(network) is network


def mutated(seed):
    chance = random.Random(seed)
    lines = [line.split() for line in FEATURES[chance.choice(sorted(FEATURES))].splitlines() if line]
    for _ in range(chance.choice([1, 1, 2, 3])):
        at, kind = chance.randrange(len(lines)), chance.random()
        if kind < 0.7:
            words = WILD if kind < 0.55 else chance.choice(lines)
            lines[at][chance.randrange(len(lines[at]))] = chance.choice(words)
        elif kind < 0.8:
            lines.insert(chance.randrange(len(lines)), list(lines[at]))
        elif kind < 0.9:
            lines[at] = lines[at][: chance.randint(1, len(lines[at]))]
        elif len(lines) > 1:
            del lines[at]
    text = "\n".join(map(" ".join, lines))
    return text[: chance.randrange(len(text))] if chance.random() < 0.05 else text


def outcome(text):
    try:
        network = with_default_chlorine(read(text))
        trace = simulate(network, 3)
    except InputError as error:
        assert str(error).startswith("town.inp")
        return "refused"
    assert np.isfinite([*np.ravel(trace.levels), *np.ravel(trace.chlorine), trace.energy_cost]).all()
    assert np.sum(read(network_text(network)).nodes.kind == nw.TANK) == len(network.tanks)
    return "run"


def test_mutated_files_give_a_result_or_a_clear_error():
    outcomes = [outcome(mutated(seed)) for seed in range(400)]
    assert min(outcomes.count("run"), outcomes.count("refused")) > 50
