import cvxpy as cp
import numpy as np
import pytest

from episodes import THREE_NODE
from qahc_env.errors import InputError
from qahc_env.physics.linear.mpc import DOSE_SECONDS, build_mpc, plan_doses
from qahc_env.physics.linear.quadratic_programme import BOUND_WEIGHT
from qahc_env.physics.linear.state_space import linear_model
from qahc_env.physics.loop import run_step
from qahc_env.scenario.load import load_scenario
from simulators import command, load, nodes, start


@pytest.fixture
def three_node():
    return (
        load_scenario("QAHC-ThreeNode-v0").network.changed("nodes", chlorine=[0.8, 0.8, 0.5]).changed("tanks", level=1)
    )


class Loop:
    def __init__(self, network, boosters, sensors, setpoint=1.0, max_dose=4.0, hours=6):
        self.network = network.with_options(report_step=300)
        self.boosters, self.sensors = nodes(network, *boosters), nodes(network, *sensors)
        self.simulator, self.state, self.work = start(self.network, self.boosters, tops_up=False, doses_per_hour=12)
        self.mpc = build_mpc(
            network, self.simulator.grid.links.cells, self.boosters, self.sensors, setpoint, max_dose, hours * 3600
        )

    def run(self, speeds):
        """Chlorine by hour and node, and doses by hour, part and booster."""
        chlorine, doses = [], []
        for speed in speeds:
            command(self.network, self.state, speed)
            run_step(self.simulator, self.state, self.work, self.mpc)
            chlorine.append(self.state.chlorine.node.copy())
            doses.append(self.state.doses.copy())
        return np.array(chlorine), np.array(doses)


def solve_with_cvxpy(loop, last):
    """The problem stated afresh, on the sparse A, B and C."""
    mpc, programme, count = loop.mpc, loop.mpc.programme, len(loop.boosters)
    steps, lengths = int(mpc.edges[-1]), np.diff(mpc.edges)
    model = linear_model(loop.simulator.grid, loop.work.flows, DOSE_SECONDS, steps, loop.boosters, mpc.outputs)
    free = np.concatenate([loop.state.chlorine.node, loop.state.chlorine.cell])
    forced, unforced, effects = np.zeros((len(free), len(lengths) * count)), [], []
    for block in np.repeat(range(len(lengths)), lengths):
        free, forced = model.A @ free, model.A @ forced
        forced[:, block * count : (block + 1) * count] += model.B.toarray()
        unforced.append(model.C @ free)
        effects.append(model.C @ forced)
    doses = cp.Variable((len(lengths), count))
    predicted = np.ravel(unforced) + np.vstack(effects) @ cp.vec(doses, order="C")
    at_sensor = np.tile(np.arange(len(mpc.outputs)) < len(loop.sensors), steps)
    grams = lengths @ doses @ mpc.route.nodes.outflow[loop.boosters] * DOSE_SECONDS
    over, under = cp.Variable(predicted.size), cp.Variable(predicted.size)
    cost = (
        3 * cp.sum_squares(predicted[at_sensor] - programme.setpoint)
        + 5 * cp.sum_squares(cp.diff(cp.vstack([last[None], doses])))
        + 0.001 * grams
        + BOUND_WEIGHT * (cp.sum_squares(over) + cp.sum_squares(under))
    )
    bounds = [doses >= 0, doses <= programme.max_dose, predicted <= 3.9 + over, predicted >= 0.2 - under]
    cp.Problem(cp.Minimize(cost), bounds).solve(solver=cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11)
    return doses.value


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("name", "boosters", "sensors"),
    [("Net1", ("10", "22"), ("13", "32", "2")), ("Richmond_skeleton", ("42", "777", "1302", "745"), ("A", "753", "D"))],
)
def test_the_plan_is_the_optimum_that_cvxpy_finds(name, boosters, sensors, seed):
    random = np.random.default_rng(seed)
    loop = Loop(load(name), boosters, sensors, random.uniform(0.3, 3.8), random.choice([0.5, 6]), hours=3)
    loop.run(random.choice([0, 0.9, 1], (2, len(loop.network.pumps))))
    simulator, chlorine = loop.simulator, loop.state.chlorine
    chlorine.cell = random.uniform(0, random.choice([0.3, 4.5]), len(chlorine.cell))
    last, doses = random.uniform(0, 0.5, len(boosters)), np.zeros(len(boosters))
    plan_doses(
        loop.mpc,
        simulator.sources,
        simulator.hydraulics.patterns,
        0,
        loop.work.flows,
        chlorine,
        last,
        doses,
    )
    best = solve_with_cvxpy(loop, last)
    np.testing.assert_allclose(doses, best[0], atol=1e-3)
    np.testing.assert_allclose(loop.mpc.solver.doses, best.T.ravel(), atol=1e-3)


@pytest.mark.parametrize("setpoint", [1.0, 1.5])
def test_a_tank_reaches_and_holds_its_set_point_within_bounds(three_node, setpoint):
    loop = Loop(three_node, ["J1"], ["TK1"], setpoint)
    chlorine, doses = loop.run([0.85] * 16)
    np.testing.assert_allclose(chlorine[8:, loop.sensors], setpoint, rtol=0.03)  # chlorine has a price
    assert chlorine.min() >= 0.2 and chlorine.max() <= 4
    assert doses.min() >= 0 and doses.max() <= 4


def test_the_upper_bound_holds_back_a_booster_that_could_do_more(three_node):
    loop = Loop(three_node, ["J1"], ["TK1"], setpoint=3.5, max_dose=20)
    for _ in range(3):
        chlorine, _ = loop.run([0.85])
        assert chlorine[0, loop.boosters] > 3.8
        assert loop.state.meters.compliant == pytest.approx(loop.state.meters.requested)


def test_capacity_is_a_hard_bound(three_node):
    _, doses = Loop(three_node, ["J1"], ["TK1"], setpoint=3, max_dose=0.4).run([0.85] * 2)
    assert doses.max() == 0.4


def test_dosing_winds_down_while_it_cannot_reach_the_sensor_and_resumes(three_node):
    loop = Loop(three_node, ["J1"], ["TK1"])
    chlorine, doses = loop.run([0.85] * 6 + [0] * 6 + [0.85] * 8)
    assert (np.diff(doses[6:12].ravel()) <= 0).all() and doses[11, -1] == 0
    assert chlorine.max() <= 4
    assert chlorine[-1, loop.sensors] == pytest.approx(1, abs=0.03)


def test_a_distant_sensor_is_held_at_its_set_point():
    network = load("Net1").changed("demands", pattern=-1)
    loop = Loop(network, ["10"], ["12"], setpoint=2)
    chlorine, _ = loop.run([0.85] * 10)
    assert np.abs(chlorine[5:, loop.sensors] - 2).max() < 0.02


def test_a_doser_carries_nothing_from_one_plan_to_the_next():
    fresh, used = (Loop(load("Net1"), ["10", "22"], ["13", "32", "2"]) for _ in range(2))
    used.run([1, 0, 0.8])
    used.state.assign(fresh.state)
    np.testing.assert_array_equal(used.run([0.9, 0])[1], fresh.run([0.9, 0])[1])


@pytest.mark.parametrize(("boosters", "sensors"), [([], ["TK1"]), (["J1"], []), ([], [])])
def test_without_boosters_or_sensors_nothing_is_dosed(three_node, boosters, sensors):
    assert not Loop(three_node, boosters, sensors).run([0.85])[1].any()


@pytest.mark.parametrize("hours", [0, -1, np.nan, 1e6])
def test_a_senseless_horizon_is_refused(hours):
    with pytest.raises(InputError, match=r"mpc\.horizon"):
        load_scenario(THREE_NODE, dosing="mpc", settings={"mpc": {"horizon": 3600 * hours}})
