"""A scenario that is built again reuses its trial runs, and comes to just what a first build would."""

import dataclasses
import pickle
from collections import OrderedDict

import numpy as np
import pytest

from qahc_env import network as nw
from qahc_env.physics.run import NetworkRun
from qahc_env.scenario import reuse, survey, trials, warm_up
from qahc_env.scenario.load import load_scenario

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

WARM = {"chlorine": {"warm_up": 24, "step": 300}}
NET3 = "wntr:library/networks/Net3.inp"  # whose timed controls are repeated for longer episodes


@pytest.fixture(autouse=True)
def kept(monkeypatch):
    monkeypatch.setattr(reuse, "_results", results := OrderedDict())
    return results


@pytest.fixture
def runs(monkeypatch):
    """The kind of each trial run that is begun."""
    begun = []

    class Noted(NetworkRun):
        def __init__(self, network, cells=None, **keywords):
            begun.append("survey" if cells is None else "warm-up")
            super().__init__(network, cells, **keywords)

    for module in (survey, warm_up):
        monkeypatch.setattr(module, "NetworkRun", Noted)
    return begun


@pytest.fixture
def town(tmp_path):
    (tmp_path / "town.toml").write_text(f'network = "{NET3}"\nhours = 96')
    return load_scenario(tmp_path / "town.toml", settings=WARM)


def findings(scenario):
    names = ("peak_flow", "least_flows", "required_pressure", "tank_energy", "pumping_energy", "target_weights")
    return [scenario.start_chlorine, scenario.notices, *(getattr(scenario, name) for name in names)]


@pytest.mark.parametrize(
    ("changes", "needed"),
    [
        ({"score": {"unserved": 3}, "gramian": {"horizon": 3600}, "prices": {"mean": 0.3}}, []),
        ({"hours": 400}, []),
        ({"chlorine": {"setpoint": 1.5}}, ["warm-up"]),
        ({"chlorine": {"bulk_decay": 0.1}}, ["warm-up"]),
        ({"chlorine": {"boosters": []}}, ["warm-up"]),
        ({"chlorine": {"step": 600}}, ["warm-up"]),
        ({"pumps": {"max_speed": 1.1}}, ["survey"]),
        ({"required_pressure": 40}, ["survey", "warm-up"]),
        ({"demand": {"scale": 1.0000001}}, ["survey", "survey", "warm-up"]),
        ({"hydraulic_step": 1800}, ["survey", "survey", "warm-up"]),
    ],
)
def test_a_rebuild_runs_only_what_its_keys_change(changes, needed, town, runs, monkeypatch):
    rebuilt = load_scenario(pickle.loads(pickle.dumps(town)), settings=changes)
    assert runs == needed

    monkeypatch.setattr(reuse, "_results", OrderedDict())
    monkeypatch.setattr(trials, "_water_alone", lambda network: network)
    monkeypatch.setattr(warm_up, "for_trial", lambda network, hours: network)
    np.testing.assert_equal(findings(rebuilt), findings(load_scenario(town, settings=changes)))


def test_the_last_bit_of_any_argument_counts(town):
    calls = []
    trial = reuse.reused(lambda *arguments: calls.append(arguments))
    network = town.network
    others = [
        network.changed("links", roughness=np.nextafter(network.links.roughness, 0)),
        network.with_options(tank_hold=1),
        network.with_chemistry(age=np.zeros(len(network.nodes))),
        dataclasses.replace(network, valves=(0,)),
        *(np.zeros(shape, kind) for shape in (2, (1, 2)) for kind in (int, float)),
        *(((1, 2), 3), (1, (2, 3)), (12, 3), "1", 1),
    ]
    for argument in (network, network.changed("links"), *others, *others):
        trial(argument)
    assert len(calls) == 1 + len(others)
    with pytest.raises(TypeError, match="under a list"):
        trial([])


def test_a_link_that_only_a_late_control_works_still_counts_as_switched(town):
    pipe = np.setdiff1d(range(5), town.network.switched_links)[0]
    network = town.network.with_more_controls([(nw.AT_TIME, nw.NONE, 90 * nw.HOUR, pipe, nw.CLOSED, 0)])
    shortened = reuse.for_trial(network, 72)
    assert len(shortened.controls) < len(network.controls)
    np.testing.assert_equal(shortened.switched_links, network.switched_links)


def test_memory_is_bounded_and_no_caller_can_change_a_result(kept):
    zeros = reuse.reused(lambda count: np.zeros(count, np.uint8))
    zeros(3)[:] = 1
    assert not zeros(3).any()
    for count in range(100):
        zeros(count)
    assert len(kept) == 64
    for megabytes in (7, 6, 5, 17):
        assert len(zeros(megabytes * 2**20)) == megabytes * 2**20
        assert sum(map(len, kept.values())) <= 16 * 2**20
