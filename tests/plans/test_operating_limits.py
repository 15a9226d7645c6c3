"""What an operator states of flows, pumps and sources, judged by plain EPANET and by trying every schedule."""

import itertools

import numpy as np
import pytest

from planning import BANDS, OPERATION, PRICES, judged, plan
from qahc_env import InputError
from studies.plan_judge import judge

SOURCES = OPERATION / "two_sources.inp"


def planned(**keys):
    found = plan(SOURCES, effort=0.02, prices={"bands": BANDS}, **keys)
    assert found.feasible
    return found, judged(found, SOURCES)


@pytest.fixture(scope="module")
def free():
    return planned()[1]


def test_a_cap_on_power_keeps_the_pumps_apart(free):
    found, run = planned(pumps={"max_power": 40})
    assert run.peak_power <= 40 < free.peak_power and run.cost > free.cost
    assert found.to_json()["peak_power_kw"] == pytest.approx(run.peak_power, rel=1e-3)


def test_a_flow_limit_holds_at_every_moment(free):
    _, run = planned(flow={"maximum": {"t": 0.045}})
    assert run.highest_flow["t"] <= 0.045 < free.highest_flow["t"]
    _, run = planned(flow={"minimum": {"t": 0}}, hours=3)
    assert run.lowest_flow["t"] >= 0 > free.lowest_flow["t"]


def test_an_interlocked_pump_runs_only_with_the_one_that_it_needs(free):
    _, run = planned(pumps={"needs": {"PN": "PF"}})
    assert (free.is_on["PN"] & ~free.is_on["PF"]).any() and not (run.is_on["PN"] & ~run.is_on["PF"]).any()


@pytest.mark.parametrize(("hours", "allowed"), [(24, [600]), (12, [300]), (48, [600, 600])])
def test_a_source_keeps_its_volume_in_each_day_or_its_share_of_a_part(hours, allowed, free):
    found = plan(SOURCES, hours=hours, effort=0.02, prices={"bands": BANDS}, sources={"max_volume": {"Near": 600}})
    run = judged(found, SOURCES, np.tile(PRICES, 2))
    by_day = np.bincount(run.times[:-1] // 86400, run.supplied["Near"])
    assert found.feasible and (by_day > 0).all() and (by_day <= allowed).all() and free.supplied["Near"].sum() > 600
    assert found.to_json()["source_m3"]["Near"] == pytest.approx(by_day.sum(), rel=1e-3)


def test_the_price_of_a_source_is_paid_and_the_plan_is_the_cheapest_of_all():
    prices, costs = np.array([0.1, 0.3, 0.2]), []
    found = plan(SOURCES, hours=3, prices=np.resize(prices, 24), sources={"price": {"Near": 0.03}})
    for on in itertools.product((0, 1), repeat=6):
        run = judge(SOURCES, {"PN": on[:3], "PF": on[3:]}, 3, prices)
        costs += [run.cost + 0.03 * run.supplied["Near"].sum()] * (run.final_level["T"] >= 3)
    assert found.feasible and found.cost == pytest.approx(min(costs), rel=1e-4)
    assert found.speeds.PF.any() and found.cost == pytest.approx(found.energy_cost + found.to_json()["source_cost"])


def test_valves_can_be_planned_while_the_pumps_keep_their_controls():
    """The pipe to the tank must be shut, or its flow would run backwards."""
    keys = {"pumps": {"controlled": []}, "valves": {"controlled": ["a"]}, "tanks": {"final_level": 0}}
    found = plan(SOURCES, hours=3, **keys, flow={"maximum": {"a": 0.001}}, prices={"bands": BANDS})
    assert found.feasible and found.speeds.empty and not found.valves.a.any()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"flow": {"maximum": {"x": 1}}}, "flow.maximum: the network has no link 'x'"),
        ({"flow": {"maximum": {"t": 1}, "minimum": {"t": 2}}}, "above the maximum of link t"),
        ({"pumps": {"needs": {"PN": "PX"}}}, "no pump 'PX'"),
        ({"pumps": {"needs": {"PN": "PN"}}}, "cannot need itself"),
        ({"pumps": {"needs": {"PN": "PF"}, "controlled": ["PN"]}}, "pump PF is not planned"),
        ({"sources": {"price": {"T": 1}}}, "no reservoir 'T'"),
        ({"plan": {"demand_margin": 5}}, "plan.demand_margin"),
    ],
)
def test_bad_keys_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        plan(SOURCES, **keys)
