"""The keys for transport, age and by-products, and tasks that use them."""

import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import qahc_baselines
import qahc_env
from episodes import CUSTOM, NET1, play, random_actions
from qahc_baselines.estimation.belief import Belief
from qahc_baselines.estimation.estimator import ChlorineEstimator
from qahc_baselines.estimation.model import coarse_belief
from qahc_cli.policies import play as play_policy
from qahc_env import InputError
from qahc_env.network import DAY
from qahc_env.physics.transport.grid import Substance, even_cells
from qahc_env.scenario import BUILT_IN
from qahc_env.scenario.load import load_scenario
from qahc_env.task.fingerprint import fingerprint
from qahc_env.task.recording import Recording
from towns import town

pytestmark = pytest.mark.filterwarnings("ignore::qahc_env.Notice")

PLUG_FLOW, UPWIND = ({"chlorine": {"transport": name}} for name in ("plug_flow", "upwind"))
THM, AGE = {"byproducts": {"source_organic_matter": 2}}, {"age": {"enabled": True}}
SECOND_ORDER, FIFO = {"reactions": "ORDER BULK 2\nORDER TANK 2"}, {"mixing": "T FIFO"}
ASKS_FOR_AGE = {"OPTIONS": "UNITS LPS\nQUALITY AGE", "QUALITY": "T 30"}


@pytest.fixture
def load(tmp_path):
    def load_town(sections, **settings):
        (tmp_path / "town.inp").write_text(town(**sections))
        return load_scenario(tmp_path / "town.inp", settings=settings)

    return load_town


def notices(scenario):
    return " ".join(scenario.notices)


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        (SECOND_ORDER, "a bulk reaction of order 2"),
        ({"reactions": "LIMITING POTENTIAL 0.1"}, "a limiting potential"),
        (FIFO, "the FIFO mixing model of tank T"),
        (ASKS_FOR_AGE | FIFO, "the FIFO mixing model of tank T"),
    ],
)
def test_plug_flow_carries_a_files_chemistry_and_upwind_refuses_it(load, sections, cause):
    assert load(sections).transport == "plug_flow" and fingerprint(load(sections)) != fingerprint(load({}))
    with pytest.raises(InputError, match=rf'chlorine\.transport: "upwind" cannot model .*{cause}.* Use "plug_flow"'):
        load(sections, **UPWIND)


def test_plug_flow_is_the_default_and_upwind_another_task(load):
    assert fingerprint(load({}, **PLUG_FLOW)) == fingerprint(load({})) != fingerprint(load({}, **UPWIND))


def test_jumping_doses_on_net1_comply_as_they_do_in_epanet():
    """Upwind gives 90.3 % and 42.7 %."""
    figures = play_policy(load_scenario(NET1, dosing="agent"), "random", "test", 3).figures
    assert (figures["compliance"], figures["worst_consumer"]) == pytest.approx((0.883, 0.358), abs=0.001)


def test_a_stated_rate_is_of_first_order(load):
    scenario = load({"reactions": "ORDER BULK 2\nLIMITING POTENTIAL 0.1"}, chlorine={"bulk_decay": 0.6})
    assert "replaces the file's bulk order of 2 and limiting potential of 0.1" in notices(scenario)
    assert fingerprint(scenario) == fingerprint(load({}))


@pytest.mark.parametrize(
    ("reactions", "settings", "bulk", "wall"),
    [
        ("ORDER BULK 2", {}, 0.6 * 0.5, 0),
        ("ORDER BULK 0", {}, 0.6 / 0.5, 0),
        ("ORDER BULK 2\nLIMITING POTENTIAL 0.1", {}, 0.6 * (0.5 - 0.1), 0),
        ("ORDER BULK -1\nLIMITING POTENTIAL 3", {}, 0.6 / (3 - 0.5), 0),
        ("ORDER WALL 0\nGLOBAL WALL -100", {}, 0.6, 0.1 / 0.5),
        ("", THM, 4 * 2, 0),
    ],
)
def test_the_linear_models_lose_as_much_at_the_set_point(load, reactions, settings, bulk, wall):
    network = load({"reactions": reactions}, chlorine={"setpoint": 0.5}, **settings).first_order_network
    assert network.chemistry.is_first_order
    assert (network.links.bulk_decay[0] * DAY, network.links.wall_decay[0] * DAY) == pytest.approx((bulk, wall))


def test_by_products_replace_the_bulk_decay_unless_it_is_stated_and_come_by_source(load):
    sections = {"demands": "C -3"}
    keys = {"source_organic_matter": {"R": 2, "C": 1}, "source_thm": {"C": 7}, "initial_thm": {"T": 40}}
    scenario = load(sections, byproducts=keys)
    network, byproducts = scenario.network, scenario.network.chemistry.byproducts
    at = [network.node_ids.index(name) for name in "RCT"]
    assert (byproducts.organic_matter[at].tolist(), byproducts.thm[at].tolist()) == ([2, 1.5, 1.5], [0, 0, 40])
    assert (byproducts.inflow_organic_matter[at[1]], byproducts.inflow_thm[at[1]]) == (1, 7)
    assert not network.links.bulk_decay.any() and "replaces the bulk decay" in notices(scenario)
    assert load(sections, byproducts=keys, chlorine={"bulk_decay": 1}).network.tanks.decay * DAY == pytest.approx(1)


@pytest.mark.parametrize(
    ("sections", "settings", "message"),
    [
        ({}, THM | UPWIND, 'cannot model by-products. Use "plug_flow"$'),
        ({}, {"observe": ["thm"]}, "not computed without byproducts.source_organic_matter"),
        ({}, {"observe": ["age"]}, "not computed without age.enabled"),
        ({}, {"byproducts": {"source_organic_matter": {"T": 1}}}, "no reservoir or inflow 'T'"),
        ({"demands": "C -3"}, {"byproducts": {"source_organic_matter": {"R": 1}}}, "gives none for C"),
        ({"reactions": "ORDER BULK -1\nLIMITING POTENTIAL 2"}, {"chlorine": {"dosing": "agent"}}, "max_dose: .* 3 mg"),
        ({"reactions": "GLOBAL BULK 30"}, {"hours": 48}, "hours: .* any bound within 48 h"),
        ({"reactions": "ORDER BULK 2\nGLOBAL BULK 0.1"}, {"hours": 168}, "hours: .* any bound within 168 h"),
    ],
)
def test_keys_that_cannot_be_met_are_refused(load, sections, settings, message):
    with pytest.raises(InputError, match=message):
        load(sections, **settings)


@pytest.mark.parametrize(
    ("settings", "notice"),
    [
        ({"byproducts": {}}, "source_organic_matter: [byproducts]."),
        ({"byproducts": {"limit": 100}, "score": {"thm": 1}}, "source_organic_matter: byproducts.limit, score.thm."),
        ({"age": {"initial": 5}}, "enabled = true: age.initial."),
        ({"age": {"enabled": True, "sensors": ["B"]}}, 'age.sensors are not observed. Add "age"'),
    ],
)
def test_keys_without_effect_get_a_notice(load, settings, notice):
    assert notice in notices(load({}, **settings))


def test_age_follows_the_file_unless_a_key_says_otherwise(load):
    assert load(ASKS_FOR_AGE, age={"enabled": False}).network.chemistry.age is None
    env = gym.make(CUSTOM, scenario=load(ASKS_FOR_AGE, age={"initial": {"B": 4}, "sensors": ["B", "T"]}), observe="age")
    assert env.unwrapped.decode(env.reset(seed=0)[0]) == pytest.approx({"age:B": 4, "age:T": 30}, abs=1e-4)
    assert env.unwrapped.decode(env.step([-1])[0])["age:T"] == pytest.approx(31, abs=1e-3)  # nothing enters the tank


def test_one_number_for_the_age_at_the_start_leaves_the_reservoirs_alone(load):
    network = load({}, age={"enabled": True, "initial": 48}).network
    assert dict(zip(network.node_ids, network.chemistry.age, strict=True)) == dict.fromkeys("ABCDET", 48) | {"R": 0}


@pytest.mark.parametrize("sections", [SECOND_ORDER, FIFO])
def test_the_digest_pins_a_files_chemistry(load, sections):
    plain, own = (load(each).inputs.network.file_digest() for each in ({}, sections))
    assert load(sections, network_digest=own).transport == "plug_flow"
    with pytest.raises(InputError, match="network_digest"):
        load(sections, network_digest=plain)


@pytest.mark.parametrize(("limit", "share"), [(49, 1), (51, 0)])
def test_water_above_the_limit_is_counted_and_scored(limit, share):
    """Nothing reacts, so all water holds 50 ug/L for ever."""
    keys = {"source_organic_matter": 0, "source_thm": 50, "initial_thm": 50, "limit": limit}
    task = load_scenario(NET1, hours=3, observe=["thm"], settings={"byproducts": keys, "score": {"thm": 3}})
    env = gym.make(CUSTOM, scenario=task)
    played = play(env, np.ones((3, 1)))
    info, over = played.info, share * played.info["requested_m3"]
    assert info["over_thm_limit_m3"] == pytest.approx(over, rel=1e-5)
    assert info["score_thm"] == pytest.approx(3 * over / task.nominal_volume, rel=1e-5)
    assert sum(info[key] for key in info if key.startswith("score_")) == pytest.approx(-played.rewards)
    assert list(env.unwrapped.decode(played.observations[-1]).values()) == pytest.approx([50] * 3, rel=1e-5)
    figures = qahc_env.evaluate(lambda env: lambda observation: np.ones(1), task, 1, split="train").episodes
    assert figures["over_thm_limit_m3"] == pytest.approx([over.sum()], rel=1e-5)


@pytest.mark.parametrize("dosing", ["setpoint", "mpc", "agent"])
def test_single_vector_look_ahead_and_a_pickled_copy_agree_under_plug_flow(load, dosing):
    observed = ["chlorine", "gramian", "age", "thm"]
    scenario = load(FIFO, hours=4, observe=observed, chlorine={"setpoint": 1.5}, **THM, **AGE)
    env, envs = (make(CUSTOM, scenario=scenario, dosing=dosing) for make in (gym.make, gym.make_vec))
    actions = np.abs(random_actions(env, 0))
    played = play(env, actions)
    assert played.info["chlorine_kg"].sum() > 0 and env.unwrapped.physics().thm.max() > 1
    envs.reset(seed=0)
    assert np.array_equal([envs.step(action[None])[0][0] for action in actions], played.observations[1:])
    assert np.array_equal(envs.physics().organic_matter[0], env.unwrapped.physics().organic_matter)
    play(env, actions[:2])
    assert np.array_equal(env.unwrapped.look_ahead(actions[None, 2:])["reward"][0], played.rewards[2:])
    assert np.array_equal(pickle.loads(pickle.dumps(env)).step(actions[2])[0], played.observations[3])


def test_an_episode_that_starts_from_another_goes_on_as_that_one_would(load):
    """The town's patterns of demand repeat every 6 hours."""
    scenario, actions = load(FIFO, **THM, **AGE), np.array([[1], [1], [1], [1], [-1], [0.5]] * 2)
    whole, second = (gym.make(CUSTOM, scenario=scenario, split="nominal").unwrapped for _ in range(2))
    play(whole, actions[:6])
    halfway = whole.physics()
    second.reset(options={"start_from": halfway})
    for action in actions[6:]:
        whole.step(action), second.step(action)
    for name in ("chlorine", "organic_matter", "thm", "age"):
        assert getattr(second.physics(), name) == pytest.approx(getattr(whole.physics(), name), rel=1e-4, abs=1e-6)
    second.reset(options={"start_from": halfway, "chlorine": {"T": 0.9}})
    assert set(second.episode_state.chlorine.stored) == {0.9} and np.ptp(second.episode_state.reactants[2].stored) > 1
    halfway.thm[0] += 1
    with pytest.raises(InputError, match="thm has been edited"):
        second.reset(options={"start_from": halfway})


@pytest.mark.parametrize(("settings", "message"), [(UPWIND, "transport is plug_flow"), (AGE, "it has no age")])
def test_an_episode_cannot_start_from_water_that_it_cannot_carry_on(settings, message):
    env = gym.make(NET1).unwrapped
    env.reset(seed=0)
    with pytest.raises(InputError, match=message):
        gym.make(NET1, settings=settings).reset(options={"start_from": env.physics()})


def test_the_operation_of_a_hot_day_has_the_faster_reaction():
    env = gym.make(NET1, split="shift", settings=THM).unwrapped
    env.reset(seed=0)
    operation = Recording(env.scenario, env.episode_state).operation()
    assert operation.network.chemistry.byproducts.rate * DAY == pytest.approx(1.5 * 4)


@pytest.mark.parametrize(("fill", "expected"), [(0, [1, 2, 2, 3]), (1, [0, 1, 1, 2]), (0.5, [0, 1, 2, 3])])
def test_a_part_cell_is_drawn_as_long_as_it_is(fill, expected):
    substance = Substance(node=[], cell=np.arange(4.0), fill=[0, fill], stored=[])
    assert even_cells(substance, np.array([0, 4])).tolist() == expected


def test_the_coarse_model_and_the_estimator_follow_every_reactant(load):
    scenario = load(FIFO, **THM, **AGE)
    env, belief = gym.make(CUSTOM, scenario=scenario, split="shift").unwrapped, coarse_belief(scenario)
    assert Belief(scenario, tracks_chlorine=True).model.scenario.transport == "plug_flow"
    estimator, action = ChlorineEstimator(belief, 16), np.ones(1)
    belief.update(env.reset(seed=0)[0], None)
    for _ in range(8):
        before = belief.state
        belief.update(env.step(action)[0], action)
        estimator.advance(before, action)
        estimator.correct(belief.readings["chlorine"])
    estimator.fill(belief.state)
    assert belief.state.mean_flows.decay_factor == pytest.approx(1.5, rel=0.1)
    assert belief.state.reactants[2].node == pytest.approx(env.physics().thm, abs=1.5)
    ahead = belief.model.roll_out(belief.model.adopted(env.episode_state, scenario.cells), -action[None, None]).ends
    env.step(-action)
    for coarse, true in zip(ahead.at(0).reactants, env.episode_state.reactants, strict=True):
        assert coarse.node == pytest.approx(true.node, abs=0.03 * true.node.max())


@pytest.mark.parametrize("name", ["constant", "economic-mpc", "oracle", "coupled-energy"])
def test_the_baselines_run_with_by_products_and_age(name):
    def make_policy(env):
        return qahc_baselines.make(name, env, **({"effort": 0.1} if name in ("oracle", "economic-mpc") else {}))

    results = qahc_env.evaluate(make_policy, load_scenario(NET1, hours=2, settings=THM | AGE), 1)
    assert results.failed is None and results.episodes["served"] == pytest.approx([1])


def test_the_command_inspects_runs_and_draws_by_products(qahc):
    text = BUILT_IN[NET1].read_text()
    Path("thm.toml").write_text(f"{text}\n[byproducts]\nsource_organic_matter = 2\n[age]\nenabled = true")
    assert "Transport: plug_flow, with water age\nBy-products: rate 4" in qahc("inspect", "thm.toml").out
    result = qahc("run", "thm.toml", "--hours", 2, "--json").json
    assert result["thm_ug_l"]["2"][-1] > 0 and result["age_h"]["2"][-1] > 1 and "score_thm" in result["summary"]
    env = gym.make(CUSTOM, scenario="thm.toml", render_mode="rgb_array")
    play(env, np.ones((1, 1)))
    assert env.render().std() > 0
