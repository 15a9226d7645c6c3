"""The paper's first case studies: how the hydraulics move the rank, trace and smallest eigenvalue of the Gramian."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qahc_cli.figures import titled
from qahc_cli.paper import cases, causes
from qahc_cli.paper.plots import Subplot, days_figure, with_legend
from qahc_cli.paper.runs import play
from qahc_cli.paper.verdicts import Claim, Findings, Plot, of_number, of_statement
from qahc_env import network as nw
from qahc_env.env import QAHCEnv
from qahc_env.physics.linear.metrics import Metrics, gramian_metrics, target_gramian
from qahc_env.physics.linear.state_space import linear_model
from qahc_env.physics.transport.grid import build_grid, cell_counts, pipe_volumes
from qahc_env.physics.transport.route import Flows, no_flows
from qahc_env.prediction import PredictionModel
from qahc_env.rendering.style import GREY, line_style, tidy
from qahc_env.scenario.scenario import Scenario

THRESHOLD = 0.278  # ft/s
_STEP, _STEPS = 10, 360
_FIXED_CELLS, _MOST_CELLS = 100, 1000
_VELOCITIES = np.arange(15, 61) / 100
_VARIES = 1.05
_PAPER_STATES = (490, 470, 425)
_RANK = "Rank (% of states)"


class Measured(NamedTuple):
    states: int
    metrics: Metrics

    @property
    def percent(self) -> float:
        return 100 * self.metrics.rank / self.states


def measure(scenario: Scenario, cells: np.ndarray, flows: Flows) -> Measured:
    """The one-hour Gramian of the cells and tanks, with the paper's tolerance on rank: MATLAB's.

    Junctions hold no water and pass it on within a step, so they are not states of their own.
    """
    network = scenario.network
    states = np.flatnonzero(np.append(network.nodes.kind == nw.TANK, np.ones(cells.sum(), bool)))
    gramian = target_gramian(linear_model(build_grid(network, cells), flows, _STEP, _STEPS, scenario.boosters, states))
    largest = np.linalg.eigvalsh(gramian)[-1]
    return Measured(len(states), gramian_metrics(gramian, len(states) * np.spacing(largest)))


def measure_at_velocity(scenario: Scenario, velocity: float, cells: int | None = None) -> Measured:
    """Measure the three-node network at a velocity in ft/s towards the tank. By default the cells suit it."""
    network, is_pipe = scenario.network, scenario.network.links.kind == nw.PIPE
    length, volume = network.links.length[is_pipe][0], pipe_volumes(network)[is_pipe][0]
    counts = np.where(is_pipe, cells or int(min(length / (abs(velocity) * nw.FOOT * _STEP), _MOST_CELLS)), 0)
    flows, flow = no_flows(build_grid(network, counts)), velocity * nw.FOOT * volume / length
    demand = max(network.demands["base"].sum(), -flow)
    flows.link = np.where(is_pipe, flow, flow + demand)
    flows.draw[scenario.boosters] = demand
    flows.volume = np.pi * network.tanks.diameter**2 / 4 * scenario.start_levels[:, 0]
    return measure(scenario, counts, flows)


def rank_against_velocity() -> Findings:
    scenario, figure = cases.three_node(), titled("Three-node: rank of the one-hour Gramian", 7, 3.8)
    axes = figure.subplots()
    for at, (grid, cells) in enumerate({"pipe cut for each velocity": None, "100 cells": _FIXED_CELLS}.items()):
        percents = np.array([measure_at_velocity(scenario, velocity, cells).percent for velocity in _VELOCITIES])
        axes.plot(_VELOCITIES, percents, label=grid, **line_style(at))
        first = _VELOCITIES[percents == 100].min(initial=np.inf)
        ours = f"{first:.2f} ft/s" if first < np.inf else f"never: at most {percents.max():.0f} %"
        verdict, explain = of_number(first, THRESHOLD), functools.partial(_explain_rank, scenario, cells)
        yield Claim("Three-node", f"Full rank from ({grid})", f"{THRESHOLD} ft/s", ours, verdict, explain)
    axes.axvline(THRESHOLD, color=GREY, linestyle=":", label=f"{THRESHOLD} ft/s")
    axes.set(xlabel="Velocity in P1 (ft/s)", ylabel=_RANK, ylim=(0, 105))
    tidy(axes)
    yield Plot("three_node_rank", with_legend(figure))


def _explain_rank(scenario: Scenario, cells: int | None) -> str:
    velocities = (THRESHOLD, 0.6, 0.9, 1.0)
    return causes.blurred_doses({each: measure_at_velocity(scenario, each, cells).percent for each in velocities})


def three_node_day() -> Findings:
    scenario = cases.three_node()
    run = play(scenario, lambda env: lambda _: env.action_for([cases.THREE_NODE_SPEED]))
    pipe = scenario.network.link_ids.index("P1")
    area = np.pi * scenario.network.links.diameter[pipe] ** 2 / 4
    velocities = np.array([state.simulator.mean_flows.link[pipe] for state in run.states]) / area / nw.FOOT
    hours = [measure_at_velocity(scenario, velocity) for velocity in velocities]
    percents = np.array([hour.percent for hour in hours])
    traces, smallest = np.array([(hour.metrics.trace, hour.metrics.smallest) for hour in hours]).T
    agrees = (percents == 100) == (velocities >= THRESHOLD)
    figure = "Hours of full rank are those above the threshold"
    yield Claim("Three-node", figure, "yes", f"{agrees.sum()} of 24 hours agree", of_statement(*agrees))
    full = [values[percents == 100] for values in (traces, smallest)]
    spreads = [values.max(initial=0) / values.min(initial=np.inf) for values in full]
    ours = f"by factors of {spreads[0]:.1f} and {spreads[1]:.0f}"
    figure = "Trace and smallest eigenvalue vary at full rank"
    yield Claim("Three-node", figure, "yes", ours, of_statement(*(spread > _VARIES for spread in spreads)))
    name = f"pump speed {cases.THREE_NODE_SPEED}"
    panels = [
        Subplot("Velocity in P1 (ft/s)", {name: velocities}, (f"{THRESHOLD} ft/s", THRESHOLD)),
        Subplot(_RANK, {name: percents}),
        Subplot("Trace", {name: traces}),
        Subplot("Smallest eigenvalue", {name: smallest}, is_log=True),
    ]
    yield Plot("three_node_day", days_figure("Three-node: the controllable subspace over a day", {"": panels}))


def net1_settings() -> Findings:
    scenario = cases.net1()
    pump = scenario.network.links[scenario.pump_links[0]]
    draining, everything = [], []
    panels = [Subplot(label, {}) for label in ("Tank level (ft)", "Pump head gain (ft)", _RANK, "Trace")]
    for (name, (gpm, reversed_hours)), states in zip(cases.NET1_SETTINGS.items(), _PAPER_STATES, strict=True):
        inflows = np.where(np.isin(range(24), reversed_hours), -gpm, gpm) * cases.GPM
        run = play(scenario, functools.partial(_filling_at, inflows))
        simulators = [state.simulator for state in run.states]
        cells = cell_counts(scenario.network, simulators[-1].peak_flow, _STEP, _MOST_CELLS)
        hours = [measure(scenario, cells, simulator.mean_flows) for simulator in simulators]
        heads = [simulator.hydraulics.head for simulator in simulators]
        values = (
            run.levels / nw.FOOT,
            [(head[pump.end] - head[pump.start]) / nw.FOOT for head in heads],
            [hour.percent for hour in hours],
            [hour.metrics.trace for hour in hours],
        )
        panels = [panel._replace(series={**panel.series, name: row}) for panel, row in zip(panels, values, strict=True)]
        draining += [hours[hour].percent for hour in reversed_hours]
        everything += [hour.metrics for hour in hours]
        yield Claim("Net1", f"States, {name}", str(states), str(hours[0].states), of_number(hours[0].states, states))
    verdict = of_statement(*(percent < 100 for percent in draining))
    yield Claim("Net1", "Rank while the tank supplies", "not full", f"at most {max(draining):.0f} %", verdict)
    log_dets, traces = np.array([(hour.log_det, hour.trace) for hour in everything]).T
    ours = f"means of {log_dets.mean():.0f} and {traces.mean():.0f}"
    verdict = of_statement(*(np.abs(log_dets - traces) <= 0.25 * traces))
    explain = functools.partial(causes.logarithms_are_smaller, log_dets, traces)
    yield Claim("Net1", "Log-det and trace", "equal", ours, verdict, explain)
    yield Plot("net1_settings", days_figure("Net1 under three hydraulic settings", {"": panels}))


def _filling_at(inflows: np.ndarray, env: QAHCEnv) -> Callable[[np.ndarray], np.ndarray]:
    """A policy that gives the tank the net inflow, in m3/s by hour, that is nearest to these."""
    model = PredictionModel(env.scenario)
    actions = np.linspace(-1, 1, 101)[:, None, None]

    def policy(observation: np.ndarray) -> np.ndarray:
        state = env.episode_state.copy()
        state.simulator.tracks_chlorine = False
        gained = model.roll_out(state, actions).ends.simulator.hydraulics.volume - state.simulator.hydraulics.volume
        return actions[np.abs(gained[:, 0] - inflows[state.hour] * nw.HOUR).argmin(), 0]

    return policy
