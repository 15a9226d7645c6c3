"""The hold on a tank at its limit: a setting, on which results converge and which `verify` does not hide."""

from pathlib import Path

import numpy as np
import pytest

from episodes import CASES, NET1, RICHMOND
from qahc_cli.policies import play
from qahc_env.errors import InputError
from qahc_env.formats.epanet.text import InpText
from qahc_env.physics.as_written import simulate_hydraulics
from qahc_env.scenario.load import load_scenario
from qahc_env.task.fingerprint import fingerprint
from qahc_env.verification import verify_file
from qahc_env.verification.verdict import energy_error, level_error
from towns import FEATURES, read, town

# The pump fills the tank through one pipe and the town drains it through another, so it keeps coming back to full.
# A thin pipe is switched every minute, and without the hold each of those events would reopen the tank.
THROUGH_TANK = town(
    JUNCTIONS="A 5 0\nB 10 12",
    TANKS="T 45 2.99 0.5 3 20 0",
    PIPES="AT A T 400 250 110\nTB T B 300 200 110\nTHIN T B 900 5 110",
    CONTROLS="\n".join(f"LINK THIN {('OPEN', 'CLOSED')[at % 2]} AT TIME {at // 60}:{at % 60:02}" for at in range(240)),
    VALVES="",
    EMITTERS="",
    QUALITY="R 1\nT 1\nA 1\nB 1",
    TIMES="DURATION 4\nHYDRAULIC TIMESTEP 0:05",
)
FALL_PER_SECOND = 0.012 / (np.pi * 10**2)  # m, while the inlet is shut


def with_hold(task, hold):
    return load_scenario(task, settings={"tanks": {"hold": hold}})


@pytest.mark.parametrize("hold", [3600, 7200])
def test_a_full_tank_stays_shut_to_the_next_multiple_of_the_hold_or_of_the_step(hold):
    full_at = 0.01 * np.pi * 10**2 / 0.02  # s, roughly
    levels = np.ravel(
        simulate_hydraulics(read(THROUGH_TANK).with_options(tank_hold=hold, hydraulic_step=3600), 2).levels
    )
    assert 3 - levels[1] == pytest.approx((3600 - full_at) * FALL_PER_SECOND, abs=100 * FALL_PER_SECOND)


def test_at_a_short_step_a_full_tank_stays_as_full_as_in_epanet(qahc):
    levels = qahc("simulate", CASES / "defaults" / "tank_hold" / "town.inp", "--json").json["tank_level_m"]["T"]
    assert min(levels[2:]) >= 5 - 0.022 * 1.6 * 60 / (np.pi * 4**2) - 1e-6  # a minute of the peak demand: 4.96 m


def test_results_converge_as_the_hold_shrinks():
    holds, errors = (3600, 300, 10, 3), []
    scenarios = [with_hold(RICHMOND, hold) for hold in (*holds, 1)]
    for policy, seed in (("rules", 1), ("random", 0), ("random", 1), ("random", 2)):
        *longer, limit = (play(scenario, policy, "test", seed).recording.trace for scenario in scenarios)
        errors.append([(level_error(trace, limit), energy_error(trace, limit)) for trace in longer])
    levels, energies = np.max(errors, axis=0).T
    assert (np.diff(levels) < 0).all(), levels
    assert levels[0] > 0.1
    assert levels[2] < 0.01
    assert energies[2] < 1e-3


def test_the_hold_is_in_the_fingerprint_but_not_in_the_networks_digest():
    usual, stated, other = load_scenario(NET1), with_hold(NET1, 300), with_hold(NET1, 60)
    assert fingerprint(usual) == fingerprint(stated) != fingerprint(other)
    assert usual.network.digest() == other.network.digest()


@pytest.mark.parametrize("hold", [0, -300, 0.5, 100_000, "long"])
def test_a_hold_that_makes_no_sense_is_refused(hold):
    with pytest.raises(InputError, match=r"tanks\.hold"):
        with_hold(NET1, hold)


def scenario_file(hold, diameter=20):
    Path("town.inp").write_text(THROUGH_TANK.replace("0.5 3 20 0", f"0.5 3 {diameter} 0"))
    Path("town.toml").write_text(f"network = 'town.inp'\nhours = 4\nhydraulic_step = {hold}\n[tanks]\nhold = {hold}")
    Path("pumping.py").write_text("def make(env):\n    return lambda observation: env.action_space.high")
    return "town.toml", "--policy", "pumping.py:make", "--split", "nominal"


def test_verify_lists_the_holds_and_gives_the_errors_without_them(qahc):
    found = qahc("verify", *scenario_file(300), "--json").json
    holds = [
        (known["compensated"], known["ids"]) for known in found["known_differences"] if known["key"] == "tank_hold"
    ]
    assert holds == [(True, ["T"])]
    assert found["errors"]["level_m"] < 0.001 < found["without_holds"]["errors"]["level_m"] < 0.02


def test_verify_says_when_it_passes_only_with_the_holds(qahc):
    done = qahc("verify", *scenario_file(300, diameter=8))
    assert done.code == 0
    assert "handing EPANET our own holds" in done.out
    assert "Without our holds: Tank level, largest (m): furthest off at tank T at hour" in done.out
    assert "but only when EPANET is handed our tank holds of 300 s" in done.out


def test_a_long_hold_does_not_pass_on_its_own_word(qahc):
    found = qahc("verify", *scenario_file(3600), "--json").json
    assert found["errors"]["level_m"] < 0.001 < 0.1 < found["without_holds"]["errors"]["level_m"]
    assert (found["passed"], found["tank_hold_s"], "level_m" in found["exceeded"]) == (False, 3600, True)
    done = qahc("verify", *scenario_file(3600))
    assert (done.code, "tanks.hold is 3600 s" in done.out) == (1, True)


@pytest.mark.parametrize(
    ("text", "holds"), [(THROUGH_TANK, [(False, ["T"])]), (FEATURES["full_tank"], [])], ids=["held", "not"]
)
def test_a_file_as_written_is_handed_no_hold_and_is_told_of_one_that_acted(text, holds):
    verdict = verify_file(InpText("town.inp", text), 4)
    assert [(known.compensated, known.ids) for known in verdict.known_differences if known.key == "tank_hold"] == holds
    assert verdict.without_holds is None
