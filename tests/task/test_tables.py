"""The named tables, the keys of the built-in tasks, and fingerprints."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
import tomllib
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pydantic import BaseModel

import qahc_baselines
import qahc_env
from episodes import CASES, NET1, NET1_THM, RICHMOND, TASKS, WEEK_TASKS, play, random_actions
from qahc_env import InputError
from qahc_env.compiled import cache
from qahc_env.formats.series.settings import SeriesSettings
from qahc_env.scenario import BUILT_IN, build, series
from qahc_env.scenario.load import load_scenario
from qahc_env.scenario.settings import NOISE_KEYS, ScenarioKeys
from qahc_env.stored.fingerprint import CORRECTIONS
from qahc_env.task.fingerprint import fingerprint

ROOT = Path(__file__).parents[2]
KEYS_FILE = "qahc_env/scenario/settings.py"
TOWN = CASES / "boosters.inp"

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")


def all_keys():
    """By "table.key", each with its default."""
    keys = {}
    for name, field in ScenarioKeys.model_fields.items():
        if isinstance(field.default, BaseModel):
            keys |= {f"{name}.{key}": value for key, value in field.default}
        else:
            keys[name] = field.default
    return keys


def as_settings(key, value):
    table, _, inner = key.partition(".")
    return {table: {inner: value} if inner else value}


# Keys that came after the day tasks. Their defaults do nothing.
LATER_TABLES = ("physics.", "sensor_noise.", "sensor_bias.", "faults.")
LATER_KEYS = {
    "continuing", "pumps.min_flow", "chlorine.initial_spread", "chlorine.warm_up", "demand.district_sd",
    "score.consumers", "score.excess_starts", "score.low_flow", "tanks.water_markup",
}  # fmt: skip


@pytest.mark.parametrize("task", TASKS + WEEK_TASKS)
def test_a_built_in_task_states_every_key_that_has_a_default_of_ours(task):
    """A key whose default is None is read from the network, which the digest pins, or follows other keys."""
    written = tomllib.loads(BUILT_IN[task].read_text())
    stated = {
        *written,
        *(f"{name}.{key}" for name in written if isinstance(written[name], dict) for key in written[name]),
    }
    unused = {"age.initial", "plan.demand_margin", *(f"prices.{key}" for key in NOISE_KEYS if "Richmond" in task)}
    unused |= {key for key in all_keys() if key.startswith(("byproducts.", "score.thm")) and task != NET1_THM}
    unused |= {key for key in all_keys() if (key.startswith(LATER_TABLES) or key in LATER_KEYS) and task in TASKS}
    assert {key for key, default in all_keys().items() if default is not None} - unused - stated == set()


def test_a_default_changes_only_with_a_correction():
    """A key at its default is no part of a fingerprint. So add to `CORRECTIONS`, and store the defaults under it."""
    stored = json.loads((CASES.parent / "stored" / "defaults.json").read_text())[[*CORRECTIONS][-1]]
    assert {key: value for key, value in all_keys().items() if stored.get(key, value) != value} == {}


@pytest.mark.parametrize(
    ("module", "name", "value"),
    [(build, "_SAFE_SHARE", 0.2), (series, "PRICE_SHAPE", np.ones(24))],
)
def test_a_change_in_how_a_default_is_worked_out_moves_the_fingerprint(module, name, value, monkeypatch):
    def of_the_town():
        return fingerprint(load_scenario(TOWN, settings={"prices": {"mean": 0.1}}))

    before = of_the_town()
    monkeypatch.setattr(module, name, value)
    assert of_the_town() != before


OTHER_VALUES = {
    "hydraulic_step": 600, "required_pressure": 20, "observe": ["level"], "pumps.controlled": [],
    "pumps.min_speed": 0.8, "pumps.max_speed": 1.1, "tanks.safe_level": 33, "tanks.initial_level": 40,
    "tanks.initial_chlorine": 0.3,
    "pressure.sensors": ["11"], "flow.sensors": ["10"], "chlorine.dosing": "mpc", "chlorine.boosters": ["10"],
    "chlorine.sensors": ["11"], "chlorine.source": 0, "chlorine.initial": 0.3, "chlorine.bulk_decay": 0,
    "chlorine.wall_decay": 0, "chlorine.cells": 8, "chlorine.band": [0.3, 4], "gramian.targets": ["11"],
    "prices.mean": 0.2, "prices.values": [0.1] * 24, "demand.values": [1] * 24,
    "chlorine.transport": "upwind", "byproducts.source_organic_matter": 2, "byproducts.source_thm": 5,
    "byproducts.initial_organic_matter": 0.5, "byproducts.initial_thm": 5, "byproducts.sensors": ["11"],
    "pumps.max_starts": 2, "pumps.min_run": 2, "pumps.min_rest": 2, "pumps.out_of_service": {"9": "08:00-09:00"},
    "tanks.final_level": 35, "tanks.may_fill": True, "pressure.minimum": 20, "age.limit": 90, "plan.repeats": True,
    "plan.running": ["9"], "prices.bands": {"00:00-24:00": 0.1}, "prices.billing_days": 30,
    "age.initial": 5, "age.sensors": ["11"], "continuing": True, "pumps.bypasses": ["10"], "tanks.water_price": 0.2,
    "chlorine.initial_spread": 0.1, "chlorine.warm_up": 4, "demand.districts": 3, "demand.district_sd": 0.1,
    "faults.splits": ["train"], "valves.controlled": ["10"], "flow.maximum": {"10": 1}, "flow.minimum": {"10": 0},
    "pumps.needs": {"9": "9"}, "prices.currency": "EUR",
}  # fmt: skip
OF_FILES = {"format", "network", "network_digest"} | {
    f"{table}.{key}" for table in ("prices", "demand") for key in SeriesSettings.model_fields if key != "values"
}


@pytest.mark.parametrize("key", sorted(set(all_keys()) - OF_FILES - {"age.enabled", "valves.setting"}))
def test_every_key_moves_the_fingerprint(key):
    task = load_scenario(NET1, observe=["level", "pressure", "flow"], dosing="agent")
    if key.startswith("byproducts.") or key == "score.thm":
        task = load_scenario(task, observe=["thm"], settings={"byproducts": {"source_organic_matter": 1}})
    elif key.startswith("age."):
        task = load_scenario(task, observe=["age"], settings={"age": {"enabled": True}})
    elif key in ("tanks.water_price", "demand.district_sd", "physics.district_demand"):
        task = load_scenario(task, continuing=True, settings={"chlorine": {"warm_up": 0}})
    default = all_keys()[key]
    value = OTHER_VALUES[key] if key in OTHER_VALUES else (np.divide(default, 2).tolist() if np.any(default) else 0.5)
    settings = task.inputs.document.overridden(as_settings(key, value)).overrides
    if key == "pumps.controlled":
        settings["pumps"] |= {"min_speed": {}, "max_speed": {}}
    assert fingerprint(load_scenario(NET1, settings=settings)) != fingerprint(task)


def test_stating_what_a_default_comes_to_leaves_the_fingerprint():
    plain = load_scenario(TOWN)
    chlorine = {key: plain.node_ids(getattr(plain, key)) for key in ("boosters", "sensors")}
    stated = {"chlorine": chlorine, "pumps": {"controlled": plain.pump_ids, "max_speed": 1}, "hours": 24}
    assert fingerprint(load_scenario(TOWN, settings=stated)) == fingerprint(plain)


@pytest.mark.parametrize("task", [NET1, RICHMOND])
def test_the_terms_sum_to_minus_the_reward_and_the_penalties_to_the_cost(task):
    env = gym.make(task, split="shift")
    played = play(env, np.where(np.arange(24)[:, None] < 2, 1, -np.ones(env.action_space.shape)))
    terms = {key.removeprefix("score_"): values for key, values in played.info.items() if key.startswith("score_")}
    assert sum(terms.values()) == pytest.approx(-played.rewards, abs=1e-12)
    assert terms["noncompliant"] + terms["unserved"] + terms["low_level"] == pytest.approx(played.info["cost"])
    assert all(values.any() for values in terms.values()) and not terms["settlement"][:-1].any()


def test_results_have_each_term_the_starts_and_the_volume():
    env = gym.make(RICHMOND, split="test")
    actions = random_actions(env, 0)
    info = play(env, actions).info

    def make_policy(env):
        hours = iter(actions)
        return lambda observation: next(hours)

    figures = qahc_env.evaluate(make_policy, RICHMOND, 1).episodes
    for key in ("pump_starts", "requested_m3", *(key for key in info if key.startswith("score_"))):
        assert figures[key] == pytest.approx([info[key].sum()]), key


@pytest.mark.parametrize(("band", "compliance"), [([0.2, 4], 1), ([0.75, 4], 0), ([0, 0.65], 0), ([0.69, 0.71], 1)])
def test_the_band_decides_what_is_compliant(band, compliance):
    """Without decay, all water holds 0.7 mg/L for ever."""
    chlorine = {"band": band, "bulk_decay": 0, "wall_decay": 0, "source": 0.7, "setpoint": 0.7, "initial": 0.7}
    env = gym.make(NET1, render_mode="ansi", settings={"chlorine": chlorine, "tanks": {"initial_chlorine": 0.7}})
    assert play(env, np.ones((3, 1))).info["compliance"] == pytest.approx([compliance] * 3)
    assert (f"outside {band[0]:g} to {band[1]:g} mg/L" in env.render()) == (not compliance)


def test_the_band_reaches_the_mpc_the_referee_and_the_plots(qahc):
    Path("band.toml").write_text(BUILT_IN[NET1].read_text().replace("band = [0.2, 4.0]", "band = [0.6, 1.2]"))
    verdict = qahc("verify", "band.toml", "--hours", 6, "--json").json
    assert verdict["epanet"]["compliance"] == pytest.approx(verdict["ours"]["compliance"], abs=0.01)
    assert verdict["ours"]["compliance"] < 0.9
    assert qahc("run", "band.toml", "--hours", 2, "--plot", "day.svg").code == 0
    assert "0.6 to 1.2 mg/L" in Path("day.svg").read_text()
    highest = []
    for task in (NET1, "band.toml"):
        chlorine = qahc("run", task, "--dosing", "mpc", "--hours", 6, "--json").json["chlorine_mg_l"]
        highest.append(max(chlorine["10"] + chlorine["22"]))
    assert highest[1] < min(1.3, highest[0])


@pytest.mark.parametrize("band", [0.2, [0.2], [4, 0.2], [1, 1], [-1, 4]])
def test_a_bad_band_is_refused(band):
    with pytest.raises(InputError, match=r"chlorine\.band"):
        gym.make(NET1, settings={"chlorine": {"band": band}})


def test_the_manuals_key_actuator_and_observation_need_only_the_files_that_it_names(tmp_path):
    """Each module is run with the manual's additions. The task is compiled anew, and the rest comes from our cache."""
    play(gym.make(NET1, observe=["level"]), np.ones((1, 1)))
    ours = cache._folder()
    shutil.copytree(ours, tmp_path / ours.parent.name / ours.name, ignore=shutil.ignore_patterns("task_*"))
    manual, keys = (ROOT / "docs/architecture.md").read_text(), (ROOT / KEYS_FILE).read_text()
    script = "import importlib, runpy, sys, types\nkeys = types.ModuleType('qahc_env.scenario.settings')\n"
    script += "sys.modules[keys.__name__] = keys\nexec(open('keys.py').read(), vars(keys))\n"
    additions = re.findall(r"^```py\n# (\S+)\.py(?:, (\w+) (.*?))?\n(.*?)^```", manual, re.MULTILINE | re.DOTALL)
    assert len(additions) == 6
    for number, (home, relation, place, code) in enumerate(sorted(additions)):
        if relation:
            code = textwrap.indent(code, "    " if relation == "in" else "")
            keys = re.sub(rf"^{place}\b.*\n", lambda line, code=code: line[0] + code, keys, count=1, flags=re.MULTILINE)
        else:
            Path(tmp_path, file := f"{number}.py").write_text(code)
            module = f"importlib.import_module({home.replace('/', '.')!r})"
            script += f"exec(compile(open({file!r}).read(), {file!r}, 'exec'), vars({module}))\n"
    (tmp_path / "keys.py").write_text(keys)
    script += """
import json, gymnasium as gym, qahc_env
from qahc_cli.policies import play
from qahc_env.scenario.load import load_scenario
from qahc_env.task.fingerprint import fingerprint
from qahc_env.verification import verify_operation
keys = {"score": {"starts": 3}, "chlorine": {"works": "9"}}
env = gym.make("QAHC-Net1-v0", observe=["level", "volume"], settings=keys).unwrapped
env.reset(seed=0, options={"tank_levels": 40})
steps = [env.step(env.action_for([speed], residuals=[1.7])) for speed in (0, 1)]
recording = play(load_scenario(env.scenario, hours=3), "random", "test", 0).recording
print(json.dumps({
    "seen": env.decode(steps[1][0]), "actions": env.action_names, "leaving": env.physics().chlorine[9],
    "infos": [step[4] for step in steps], "reward": steps[1][1], "drawn": recording.values[:, 1].tolist(),
    "errors": verify_operation(recording.operation(), recording.trace).errors,
    "released": fingerprint(load_scenario("QAHC-Net1-v0")),
}))
"""
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    seen, infos = found["seen"], found["infos"]
    assert seen["volume:2"] == pytest.approx(np.pi * (50.5 * 0.3048) ** 2 / 4 * seen["level:2"], rel=1e-5)
    assert [info["score_starts"] for info in infos] == pytest.approx([0, 3 / 24])
    assert sum(value for key, value in infos[1].items() if key.startswith("score_")) == pytest.approx(-found["reward"])
    assert found["actions"] == ["speed:9", "residual:9"] and found["leaving"] == pytest.approx(1.7)
    assert np.ptp(found["drawn"]) > 0.3 and found["errors"]["chlorine_p95_mg_l"] < 0.01
    assert found["released"] == fingerprint(load_scenario(NET1))


def test_baselines_leave_the_inside_of_states_and_environments_alone():
    """The import layers keep them to one module, and this to its documented names."""
    for path in Path(qahc_baselines.__file__).parent.rglob("*.py"):
        assert not re.search(r"\.(simulator|hydraulics|episode_state|_batch)\b", path.read_text()), path


def test_a_built_in_task_on_another_network_keeps_its_keys_unless_they_are_unset(tmp_path):
    text = load_scenario(NET1).inputs.paths[1].read_text()
    text = re.sub(r"Global Price\s+0\S*", "Global Price 0.2", text)
    text = re.sub(r"Hydraulic Timestep\s+1:00", "Hydraulic Timestep 0:15", text)
    (tmp_path / "edited.inp").write_text(text.replace("[PUMPS]", "[PUMPS]\n spare 9 10 HEAD 1"))

    def loaded(**settings):
        with warnings.catch_warnings(action="ignore", category=qahc_env.Notice):
            return load_scenario(NET1, tmp_path / "edited.inp", settings={"network_digest": None} | settings)

    stated, unset = loaded(), loaded(hydraulic_step=None, pumps={"controlled": None})
    assert (stated.pump_ids, stated.settings.hydraulic_step) == (["9"], 3600)
    assert (sorted(unset.pump_ids), unset.network.options.hydraulic_step) == (["9", "spare"], 900)
    with pytest.raises(qahc_env.InputError, match=r"prices\.daily_correlation: this key sets the generator"):
        loaded(prices={"mean": None})
    with pytest.raises(qahc_env.InputError, match=r"QAHC-Net1-v0: pumps\.controlled: the network has no pump '9'"):
        load_scenario(NET1, TOWN, settings={"network_digest": None})
