"""What `verify` says: the causes that it names, what it hands EPANET, and where its errors lie."""

from pathlib import Path

import numpy as np
import pytest

from episodes import CASES
from qahc_cli import output
from qahc_env.formats.epanet.text import InpText
from qahc_env.formats.epanet.write import network_text
from qahc_env.formats.export import inp_text
from qahc_env.physics.as_written import simulate, simulate_hydraulics
from qahc_env.verification import verify_file, verify_operation
from qahc_env.verification.replay import replay, replay_plainly
from qahc_env.verification.verdict import FILE_TOLERANCES, energy_error
from towns import FEATURES, operation, read, rule, town

FAULTS = CASES / "faults" / "networks"


def fault(name, old="", new=""):
    """With chlorine that does not decay, which EPANET carries much faster."""
    text = (FAULTS / f"{name}.inp").read_text().replace("BULK -0.5", "BULK 0").replace("Bulk -0.5", "Bulk 0")
    assert old in text
    return text.replace(old, new)


def named(verdict):
    return {(known.key, known.compensated): list(known.ids) for known in verdict.known_differences}


PRV_AS_PSV = fault("rule_close_selfshut_prv", "V E F 200 PRV 42", "V E F 200 PSV 10").replace("R2 60", "R2 42")
EMPTY_TANK = town(
    TANKS="T 45 0.5 0.5 8 16 0",
    status="P CLOSED",
    options="DEMAND MODEL PDA",
    EMITTERS="",
    controls="LINK P 1.3 AT TIME 3",
    rules=rule("SYSTEM TIME = 1", "PIPE BT STATUS IS CLOSED"),
)


@pytest.mark.parametrize(
    ("text", "key", "link"),
    [
        (fault("close_at_full_tank"), "ignored_close", "P2"),
        (fault("rule_close_xhead_pump"), "ignored_close", "PU"),
        (fault("rule_close_selfshut_prv"), "ignored_close", "V"),
        (PRV_AS_PSV, "ignored_close", "V"),
        (EMPTY_TANK, "ignored_close", "BT"),
        (fault("verify_curve_first_point"), "curve_first_point", "PU1"),
    ],
    ids=["full_tank", "pump", "prv", "psv", "empty_tank", "curve"],
)
def test_a_failure_names_its_cause(text, key, link):
    verdict = verify_file(InpText("fault.inp", text))
    assert named(verdict)[key, False] == [link]
    assert "level_m" in verdict.exceeded(FILE_TOLERANCES)


@pytest.mark.parametrize(
    "text",
    [
        fault("close_at_full_tank", "T 40 6 0 6", "T 40 3 0 6"),  # the pipe is open when it is closed
        fault("rule_close_xhead_pump", "RULE 1\nIF SYSTEM TIME = 1", "RULE 1\nIF SYSTEM TIME = 23"),
        fault("rule_close_xhead_pump", "[RULES]", "[CONTROLS]\nLINK PU CLOSED AT TIME 0.5\n[RULES]"),  # it is obeyed
        fault(
            "verify_curve_first_point", "T1 45 2.7 0.5 6 16", "T1 40 2.7 0.5 6 40"
        ),  # the lift stays below the first point's
        fault("verify_idle_pump_outlet", "IF NODE T1 ABOVE 4.5", "AT TIME 30"),  # the pump runs throughout
    ],
    ids=["open_pipe", "running_pump", "simple_control", "curve", "idle_junction"],
)
def test_a_difference_that_did_not_take_place_is_not_named(text):
    verdict = verify_file(InpText("fault.inp", text))
    assert not {"ignored_close", "curve_first_point", "idle_junction"} & {key for key, _ in named(verdict)}
    assert verdict.within(FILE_TOLERANCES), verdict.errors


def test_an_ignored_close_is_named_in_an_episode_too():
    network = read(fault("rule_close_selfshut_prv"))
    episode = operation(network, [[1]] * 4 + [[0]] * 12)
    assert named(verify_operation(episode, simulate(episode.as_network(), 16)))["ignored_close", False] == ["V"]


def test_an_idle_junction_without_pipes_keeps_its_chlorine():
    verdict = verify_file(FAULTS / "verify_idle_pump_outlet.inp")
    assert named(verdict) == {("idle_junction", True): ["J0"]}
    assert verdict.within(FILE_TOLERANCES), verdict.errors
    assert np.array(verdict.ours.chlorine)[:, verdict.ours.network.node_ids.index("J0")] == pytest.approx(1)


def chlorine_at(node, hour, text):
    """What `verify` names, and the chlorine by us, by EPANET as `verify` mends it, and by EPANET left alone."""
    text = InpText("case.inp", f"{text}\n[OPTIONS]\nUNITS LPS\nQUALITY Chlorine\n[END]")
    verdict = verify_file(text, 3)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qahc_env.verification.replay.keep_directions", lambda *_: ([], []))
        patch.setattr("qahc_env.verification.layered_tanks.LayeredTanks.set_spills", lambda *_: None)
        unmended, _ = replay(text, verdict.ours.network, 3)
    at = verdict.ours.network.node_ids.index(node)
    return named(verdict), [trace.chlorine[hour][at] for trace in (verdict.ours, verdict.epanet, unmended)]


@pytest.mark.parametrize("ends", ["A B", "B A"])
def test_water_that_stops_and_turns_round_leaves_by_the_end_that_it_entered(ends):
    """B draws 36 m3 of chlorinated water into a pipe of 63 m3, waits an hour, and pushes it back at half the pace."""
    text = (
        f"[JUNCTIONS]\nA 0\nB 0 10 turn\n[RESERVOIRS]\nR 50\n[PIPES]\nP {ends} 2000 200 100\n"
        "[VALVES]\nV R A 200 TCV 1\n[PATTERNS]\nturn 1 0 -0.5\n[QUALITY]\nR 1"
    )
    known, chlorine = chlorine_at("A", 3, text)
    assert known["reversal", True] == ["P"]
    assert chlorine == pytest.approx([1, 1, 0], abs=1e-3)


def test_a_fifo_tank_that_ends_full_has_not_spilled_before():
    """It takes in 36 m3 of chlorinated water, gives 18 m3 of the 28 m3 that were there before, and is filled."""
    text = (
        "[JUNCTIONS]\nA 0 -10 in\nB 0 5 out\n[TANKS]\nT 40 1 0 4 6 0 * YES\n[RESERVOIRS]\nR 0\n"
        "[PIPES]\nAT A T 1 100 100\nTB T B 1 100 100\nRB R B 1 100 100 0 CLOSED\n[MIXING]\nT FIFO\n"
        "[PATTERNS]\nin 1 0 5\nout 0 1 0\n[SOURCES]\nA CONCEN 1"
    )
    known, chlorine = chlorine_at("B", 2, text)
    assert known["layered_tank", True] == ["T"]
    assert chlorine == pytest.approx([0, 0, 1], abs=1e-3)


def test_the_error_where_water_is_delivered_leaves_out_the_other_nodes():
    network = read(town(options="DEMAND MODEL PDA\nREQUIRED PRESSURE 20", patterns="once 1 0", demands="C 4 once"))
    episode = operation(network.changed("nodes", pressure_relief=[0, 0, 0, 5, 0, 0, 0]), np.ones((2, 1)))
    ours = simulate(episode.as_network(), 2)
    ours.chlorine[2] += [9, 0, 9, 0.7, 0, 0, 9]  # of the three junctions that draw water in hour 2, only D
    assert verify_operation(episode, ours).where_delivered["chlorine_mean_mg_l"] == pytest.approx(0.7 / 7, abs=0.002)


def filling(tank, **changes):
    return town(TANKS=tank, EMITTERS="", CURVES="lift 50 45", **changes)


@pytest.mark.parametrize(
    "texts",
    [
        [fault("never_full", "T 40 3 0 6 20", f"T 40 5.9 0 6 {diameter}") for diameter in range(15, 25)],
        [fault("never_full", "T 40 3 0 6 20", f"T 0 45.9 0 46 {diameter}") for diameter in range(15, 25)],
        [filling("T 0 45.5 41.8 45.8 9 0 s", curves=f"s 0 0\ns 50 {volume}") for volume in range(4380, 4390)],
    ],
    ids=["on_a_hill", "standpipe", "volume_curve"],
)
def test_a_full_tank_of_any_size_shuts(texts):
    unmended, compensated = [], []
    for text in texts:
        network = read(text)
        episode, ours = operation(network, np.ones((3, 1))), simulate_hydraulics(network, 3)
        assert energy_error(ours, replay_plainly(InpText("export", inp_text(episode)), network, 3)) < 1e-3
        unmended.append(energy_error(ours, replay_plainly(InpText("as it is", network_text(network)), network, 3)))
        as_written, known = replay(InpText("file", text), network, 3, quality=False)
        assert energy_error(ours, as_written) < 1e-3
        compensated.append("never_full" in [difference.key for difference in known])
    assert max(unmended) > 0.05
    assert 0 < sum(compensated) < len(texts)


def test_a_tank_that_starts_full_and_fills_again_shuts():
    text = fault("never_full", "T 40 3", "T 40 6")
    controls = "[CONTROLS]\nLINK PU CLOSED AT TIME 1\nLINK PU OPEN AT TIME 2\n[END]"
    verdict = verify_file(InpText("full", text.replace("[END]", controls)), 6)
    assert named(verdict) == {("never_full", True): ["T"]}
    assert verdict.within(FILE_TOLERANCES), verdict.errors


def test_an_empty_tank_with_a_volume_curve_shuts_in_an_export():
    changes = {"TANKS": "T 0 41.7 41.4 44.1 9 0 s", "CURVES": "lift 12 30\ns 0 0\ns 50 6306", "EMITTERS": ""}
    network = read(town(**changes, options="DEMAND MODEL PDA"))
    ours, export = simulate_hydraulics(network, 4), inp_text(operation(network, np.ones((4, 1))))
    one_step = network.options.hydraulic_step / (4 * 3600)  # of the demand, which EPANET may draw from nothing
    assert replay_plainly(InpText("export", export), network, 4).served < ours.served + one_step
    assert replay_plainly(InpText("as it is", network_text(network)), network, 4).served > ours.served + one_step


def test_verify_says_how_much_of_a_long_file_it_checked(qahc):
    week = FAULTS / "week_file.inp"
    assert "Only 24 h of the file's 168 h were checked. --hours 168" in qahc("verify", week).out
    done = qahc("verify", week, "--hours", 2, "--json")
    assert (done.json["hours"], done.json["file_hours"], "--hours 168" in done.err) == (2, 168, True)
    Path("short.inp").write_text(week.read_text().replace("Duration 168", "Duration 2"))
    assert "--hours" not in qahc("verify", "short.inp", "--hours", 2).out


def test_every_error_is_placed():
    episode = operation(read(FEATURES["pump_tariffs"]), np.ones((4, 2)))
    ours, nodes = simulate(episode.as_network(), 4), episode.network.node_ids
    ours.levels[3] = ours.levels[3] + 0.5
    ours.chlorine[2][nodes.index("A")] += 2  # no one draws there
    ours.chlorine[4][nodes.index("D")] = 0.1
    places = verify_operation(episode, ours).largest
    assert {key: (place.id, place.hour) for key, place in places.items() if place.element != "pump"} == {
        "level_m": ("T", 3),
        "chlorine_mean_mg_l": ("A", 2),
        "chlorine_p95_mg_l": ("A", 2),
        "compliance": ("D", 4),
    }
    assert places["level_m"].ours - places["level_m"].epanet == pytest.approx(0.5, abs=1e-3)
    for key in ("energy", "cost"):
        assert places[key].ours == pytest.approx(places[key].epanet, rel=1e-3)


def test_a_failure_says_where_and_when(qahc):
    file = FAULTS / "rule_close_xhead_pump.inp"
    done, found = qahc("verify", file), qahc("verify", file, "--json").json
    assert done.code == 1
    assert "tank T at hour 24: ours 0.454 m, EPANET's 1.029 m" in done.out
    assert "pump PU in hour 24: ours 0.000 kWh, EPANET's 4.040 kWh" in done.out
    assert all(found["largest"][key]["text"] in done.out for key in found["exceeded"])


def test_progress_names_each_hour_of_each_stage():
    stages = []
    verify_file(InpText("town.inp", town()), 2, progress=stages.append)
    assert {"our solver, 2 h", "EPANET's hydraulics, 1 of 2 h", "EPANET's chlorine, 2 of 2 h"} <= set(stages)


def test_a_long_run_shows_progress_on_stderr_alone(qahc, monkeypatch):
    monkeypatch.setattr(output, "_SECONDS_BETWEEN_LINES", 0)
    done = qahc("verify", FAULTS / "never_full.inp", "--hours", 1, "--json")
    assert (done.json["passed"], "EPANET's hydraulics, 1 of 1 h\n" in done.err) == (True, True)
