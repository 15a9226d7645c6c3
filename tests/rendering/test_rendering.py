import copy
import os
import pickle
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from matplotlib.colors import to_rgb
from matplotlib.text import Text
from scipy.spatial.distance import pdist

import qahc_env
from episodes import NET1, RICHMOND
from qahc_cli.figures import day_figure, save_figure
from qahc_env.env import QAHCEnv
from qahc_env.rendering import style
from qahc_env.rendering.free_space import FreeSpace, xy
from qahc_env.rendering.node_positions import positions
from simulators import load

# No tank and no coordinates. One id is a broken formula, and the flow runs against the direction of pipe "back".
TANKLESS = """
[JUNCTIONS]
A 0 0
$\\frac$ 0 5
C 0 5
[RESERVOIRS]
R 0
[PIPES]
out A $\\frac$ 3000 200 120
back C $\\frac$ 3000 200 120
[PUMPS]
$_^$ R A HEAD 1
[CURVES]
1 10 50
[OPTIONS]
UNITS LPS
"""


def run(env, hours, action=0.5):
    env.reset(seed=0)
    return [env.step(np.full(env.action_space.shape, action, np.float32)) for _ in range(hours)]


def pixels(frame, colour):
    """How many of the map's pixels have this colour."""
    return np.all(frame[50:665, :650] == np.round(255 * np.array(to_rgb(colour))), axis=-1).sum()


def assert_texts_are_clear(figure):
    """None overlaps another or leaves the picture."""
    figure.draw_without_rendering()
    undrawn = [
        tick.label1
        for axes in figure.axes
        for axis in (axes.xaxis, axes.yaxis)
        for tick in axis.get_major_ticks()
        if not min(axis.get_view_interval()) <= tick.get_loc() <= max(axis.get_view_interval())
    ]
    texts = [text for text in figure.findobj(Text) if text.get_visible() and text.get_text() and text not in undrawn]
    boxes = [(text.get_text(), text.get_window_extent().padded(-1)) for text in texts]
    assert len(boxes) > 30
    assert [name for name, box in boxes if figure.bbox.count_contains(box.corners()) < 4] == []
    assert [(a, b) for at, (a, one) in enumerate(boxes) for b, other in boxes[:at] if one.overlaps(other)] == []


@pytest.fixture(scope="module")
def net1():
    return QAHCEnv(NET1, render_mode="rgb_array")


@pytest.fixture
def tankless(tmp_path):
    path = tmp_path / "tankless.inp"
    path.write_text(TANKLESS)
    return path


def test_the_map_shows_the_tank_the_pump_and_violations(net1):
    run(net1, 12, action=1)
    pumping = net1.render()
    assert net1.episode_state.simulator.chlorine.cell.min() > 0.2
    run(net1, 24, action=-1)
    drained = net1.render()
    assert (pumping.shape, pumping.dtype) == ((800, 1280, 3), np.uint8)
    assert pixels(pumping, style.SKY) > 100 > pixels(drained, style.SKY)
    assert pixels(pumping, style.BLUE) > 100 > pixels(drained, style.BLUE)
    assert pixels(drained, style.VERMILION) > 100 > pixels(pumping, style.VERMILION)
    assert pixels(drained, style.ORANGE) > 100 > pixels(pumping, style.ORANGE)


def test_a_pipe_is_coloured_along_its_cells(net1):
    run(net1, 1)
    cells, link = net1.scenario.cells, net1.scenario.network.link_ids.index("121")  # from node 21 down to node 31
    chlorine = net1.episode_state.simulator.chlorine
    chlorine.cell, chlorine.node = 1.0, 1.0
    chlorine.cell[cells[:link].sum() :][: cells[link] // 4] = 0.1
    rows, columns = np.nonzero(np.all(net1.render()[50:665, :650] == (0xD5, 0x5E, 0), axis=-1))
    assert np.ptp(columns) < 8
    assert (rows.min() + 50, rows.max() + 50) == pytest.approx((424, 424 + 201 / 4), abs=8)


def test_a_frame_does_not_depend_on_earlier_ones_or_on_copying(net1):
    net1.reset(seed=0)
    for _ in range(3):
        net1.render()
        net1.step(np.array([0.5]))
    for twin in (copy.deepcopy(net1), pickle.loads(pickle.dumps(net1))):
        assert np.array_equal(twin.render(), net1.render())
        assert twin.step(np.array([0.2]))[1] == net1.look_ahead(np.array([[[0.2]]]))["reward"][0, 0]


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_a_network_without_tanks_or_coordinates_and_with_odd_ids(tankless):
    env = QAHCEnv(network=tankless, render_mode="rgb_array", observe=["level", "price"])
    run(env, 2)
    assert pixels(env.render(), style.BLUE) > 100
    painter = env._view._painter
    assert_texts_are_clear(painter._figure)
    # Water runs from the reservoir to the far end, so every arrow's tip is its corner furthest from the reservoir.
    reservoir = painter._symbols._points[-1]
    arrows = [path.vertices @ [1, 1j] for path in painter._pipes._arrows.get_paths()]
    assert [abs(arrow - reservoir).argmax() for arrow in arrows] == [0, 0, 0]


def test_nothing_overlaps_on_richmond_late_in_a_long_episode():
    env = QAHCEnv(RICHMOND, render_mode="rgb_array", hours=120)
    run(env, 100)
    env.render()
    figure = env._view._painter._figure
    assert_texts_are_clear(figure)
    assert figure.axes[-1].get_xlim() == (48, 120)
    assert figure.axes[-1].lines[0].get_xdata().max() == 100
    assert figure.axes[-1].get_xlabel().endswith("07:00")


@pytest.mark.parametrize("dosing", ["setpoint", "mpc", "agent"])
def test_text_gives_the_episode_that_was_played(dosing):
    env = QAHCEnv(NET1, render_mode="ansi", dosing=dosing, hours=6)
    with pytest.raises(ResetNeeded):
        env.render()
    env.reset(seed=3)
    assert "hour 0 of 6" in env.render()
    env.reset()
    env.action_space.seed(0)
    action, steps = env.action_space.sample(), []
    with pytest.raises(ValueError, match="finite"):
        env.step(action * np.nan)
    for _ in range(6):
        action[:] = env.action_space.sample()
        steps.append(env.step(action))
    score, cost = -sum(step[1] for step in steps), sum(step[4]["energy_cost"] for step in steps)
    assert f"score {score:.3f}, energy cost {cost:.2f}" in env.render()
    assert f"{env.decode(steps[-1][0])['level:2']:.2f} m" in env.render()


def test_text_names_violations():
    env = QAHCEnv(NET1, render_mode="ansi")
    run(env, 1)
    assert "No violations" in env.render()
    run(env, 24, action=-1)
    assert "! Too little pressure: 11, 12, 13, 21, 22, 23, 31, 32\n! Below the safe level: 2" in env.render()


@pytest.mark.filterwarnings("ignore::qahc_env.Notice")
def test_text_holds_no_terminal_codes(tankless):
    env = QAHCEnv(network=tankless.rename(tankless.with_name("a\x1b[2Jb.inp")), render_mode="ansi")
    run(env, 1)
    assert "a?[2Jb" in env.render()
    assert "pump $_^$" in env.render()


def test_without_a_display_human_prints_and_stepping_loads_no_matplotlib():
    program = """
import sys, gymnasium as gym, qahc_env
from gymnasium.utils.env_checker import check_env
env = gym.make("QAHC-ThreeNode-v0", render_mode="rgb_array")
env.reset(seed=0)
env.step(env.action_space.sample())
assert "matplotlib" not in sys.modules
check_env(env.unwrapped)
"""
    variables = {name: value for name, value in os.environ.items() if "DISPLAY" not in name} | {"MPLBACKEND": "TkAgg"}
    done = subprocess.run([sys.executable, "-c", program], env=variables, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("found no display") == 1
    assert "hour 0 of 24" in done.stdout


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs xvfb-run on the PATH")
def test_the_window_shows_the_frame_and_may_be_closed():
    pytest.importorskip("tkinter")
    program = """
import gymnasium as gym, numpy as np, qahc_env
from matplotlib import pyplot
from PIL import ImageGrab
env = gym.make("QAHC-ThreeNode-v0", render_mode="human")
env.reset(seed=0)
for _ in range(2):
    env.step(np.ones(1, np.float32))
assert np.all(np.asarray(ImageGrab.grab())[..., :3] == (0, 0x72, 0xB2), axis=-1).sum() > 500  # the running pump
pyplot.close("all")
env.step(np.ones(1, np.float32))
env.close()
"""
    command = ["xvfb-run", "-a", "-s", "-screen 0 1400x900x24", sys.executable, "-c", program]
    done = subprocess.run(
        command, env=os.environ | {"MPLBACKEND": "TkAgg"}, capture_output=True, text=True, timeout=180
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_record_video(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.wrappers.RecordVideo(gym.make("QAHC-ThreeNode-v0", render_mode="rgb_array", hours=3), tmp_path / "videos")
    run(env, 3)
    last = env.render()
    env.close()
    with moviepy.VideoFileClip(tmp_path / "videos" / "rl-video-episode-0.mp4") as clip:
        frames = list(clip.iter_frames())
    errors = [np.abs(frame.astype(int) - last).mean() for frame in frames]
    assert len(frames) == 4
    assert errors[-1] == min(errors) < 3


@pytest.mark.parametrize("kept", [0, 1, 2, 30, 96])
def test_layout_keeps_given_nodes_and_sets_neighbours_close(kept):
    network = load("Net3")
    coordinates = network.coordinates.copy()
    coordinates[np.random.default_rng(0).permutation(len(coordinates))[kept:]] = np.nan
    points = positions(type(network)(**vars(network) | {"coordinates": coordinates}))
    is_given = np.isfinite(coordinates[:, 0]) & (kept > 1)
    assert np.array_equal(xy(points)[is_given], coordinates[is_given])
    apart = pdist(xy(points))
    assert abs(points[network.links.start] - points[network.links.end]).mean() < 0.2 * apart.mean()
    assert np.sum(apart < 1e-3 * apart.max()) <= 3


@pytest.mark.parametrize("task", [NET1, RICHMOND])
def test_the_plot_of_a_day(task, tmp_path):
    day = qahc_env.evaluate(lambda env: lambda _: np.ones(env.action_space.shape), task, episodes=1).day
    figure = day_figure(day, r"costs in $\frac$")
    assert_texts_are_clear(figure)
    price, _, _, chlorine, _, trace, consumers = figure.axes
    assert sum(len(marks.get_offsets()) for marks in consumers.collections[1:]) == len(day.map.consumers) > 0
    assert list(price.lines[0].get_ydata()[::2]) == day.price
    assert list(trace.lines[0].get_ydata()[::2]) == day.gramian_trace
    assert [list(line.get_ydata()) for line in chlorine.lines] == [*day.chlorine.values(), day.lowest_chlorine]
    assert {axes.get_xlim() for axes in figure.axes[:-1]} == {(0, 24)}
    with pytest.raises(qahc_env.InputError, match=r"day\.docx.*\.png"):
        save_figure(figure, tmp_path / "day.docx")
    assert not list(tmp_path.iterdir())


def test_a_label_without_room_gets_none():
    space = FreeSpace(100 + 40j, np.array([0j]), np.array([1j]))
    claims = [space.claim(50 + 20j, 60 + 30j, pull=1, most_hidden=0.2) for _ in range(2)]
    assert claims == [50 + 20j, None]
