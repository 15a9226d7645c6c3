"""Network files as other systems save them, and the line that a refusal names."""

from pathlib import Path

import pytest

from qahc_env import InputError
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.files import read_text
from qahc_env.physics.as_written import simulate_hydraulics
from towns import read, rule, town

CASES = (Path(__file__).parents[1] / "cases") / "exports"
LONG_PREAMBLE = "; a comment\n" * 30_000
ACTION = "PUMP P STATUS IS CLOSED"


def saved(folder, data):
    (folder / "town.inp").write_bytes(data)
    return folder / "town.inp"


def with_pump(name):
    return town(PUMPS=f"{name} R A HEAD lift")


@pytest.mark.parametrize("name", ["nul_padding", "code_page_ids", "shift_jis_ids"])
def test_a_file_runs_as_epanet_runs_its_bytes(name):
    trace = simulate_hydraulics(read_network(CASES / f"{name}.inp"), 24)
    assert (trace.energy_kwh, trace.levels[24][0]) == pytest.approx((192.314, 2.4334), abs=0.002)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("zeros", [0, 1, 2, 513, 4096])
def test_western_text_is_read_exactly_whatever_its_padding(tmp_path, encoding, zeros):
    zeros -= zeros % 2 if "16" in encoding else 0
    for name in ("Château", "Høyde", "Città", "São_João", "£€m³", "é"):
        assert read_text(saved(tmp_path, with_pump(name).encode(encoding) + bytes(zeros))) == with_pump(name)


@pytest.mark.parametrize("start", ["", LONG_PREAMBLE, '; <meta charset="windows-1252">\n'], ids=len)
@pytest.mark.parametrize("name", ["é", "Łódź", "Бак", "水塔", "配水池"])
def test_utf_8_is_never_taken_for_a_code_page(tmp_path, start, name):
    network = read_network(saved(tmp_path, (start + with_pump(name)).encode()))
    assert (network.pump_ids, network.notices) == ([name], ())


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Łódź", "cp1250"), ("Насосная_станция_первого_подъём", "cp1251"), ("送水泵", "gbk"), ("配水池あ", "cp932"),
     ("펌프", "cp949"), ("タンク" * 5, "cp932")],
)  # fmt: skip
def test_another_code_page_gives_the_same_network_and_a_notice_that_names_the_encoding(tmp_path, name, encoding):
    network = read_network(saved(tmp_path, with_pump(name).encode(encoding)))
    assert network.links.tolist() == read(town()).links.tolist()
    assert "its encoding is taken as" in network.notices[0] and "save the file as UTF-8" in network.notices[0]


@pytest.mark.parametrize(("name", "encoding"), [("Città", "utf-8"), ("P", "cp1252")])
def test_no_break_spaces_part_the_fields(tmp_path, name, encoding):
    text = with_pump(name).replace(" ", "\xa0\xa0")
    assert read_network(saved(tmp_path, text.encode(encoding))).digest() == read(with_pump(name)).digest()


@pytest.mark.parametrize("data", [b"[JUNCTIONS]\nA 5" + bytes(512), town().replace("A 5 0", "A 5\0\0").encode()])
def test_zeros_in_place_of_text_are_refused(tmp_path, data):
    with pytest.raises(InputError, match=r"line 2: .* damaged"):
        read_network(saved(tmp_path, data))


def test_stray_quotes_in_a_rule_are_refused_by_line():
    with pytest.raises(InputError, match=r"line 19 in \[RULES\]: syntax error"):
        read_network(CASES / "rule_error_without_line.inp")


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"patterns": "long 1 2 3 4 x 6"}, "long 1 2 3 4 x 6"),
        ({"patterns": f"{'p' * 32} 1"}, f"{'p' * 32} 1"),
        ({"pumps": 'Q R "no node" HEAD lift'}, 'Q R "no node" HEAD lift'),
        ({"pipes": 'X A " 400 250 110'}, 'X A " 400 250 110'),
        ({"rules": rule("TANK T LEVEL > 1", 'PUMP "no pump" STATUS IS OPEN')}, 'THEN PUMP "no pump" STATUS IS OPEN'),
        ({"rules": f"{rule('TANK T LEVEL > 1', ACTION)}\nTHEN {ACTION}"}, f"THEN {ACTION}"),
    ],
)
def test_a_refusal_by_epanet_names_the_very_line(changes, line):
    lines = town(**changes).splitlines()
    with pytest.raises(InputError, match=rf"town.inp, line {len(lines) - lines[::-1].index(line)} in "):
        read(town(**changes))
