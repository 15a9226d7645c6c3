"""The paper's other case studies: the decoupled problem against the coupled ones."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qahc_cli.paper.cases import OPENING_HOURS
from qahc_cli.paper.plots import Panel, bars_figure, days_figure
from qahc_cli.paper.runs import Pair, Run, percent_more
from qahc_cli.paper.verdicts import Findings, Row, of_number, of_statement
from qahc_env import network as nw
from qahc_env.network import USUAL_BAND
from qahc_env.scenario.scenario import Scenario

Pairs = Mapping[str, Pair]  # by case

_REACHED = 0.9  # of the set point
_PROBLEMS = ("search", "decoupled", "energy", "rank")
_LAST_HOURS = 4
_CLEARLY = 1.0  # percentage points
_PAPER_SECONDS = {
    ("Three-node", "decoupled"): 3.8,
    ("Three-node", "coupled"): 4.7,
    ("Net1", "decoupled"): 8.7,
    ("Net1", "coupled"): 145.2,
    ("Richmond", "coupled"): 432.0,
}
_PAPER_SETUP_SECONDS = 2.0


def three_node_control(pairs: Pairs) -> Findings:
    for (name, pair), paper in zip(pairs.items(), (8.9, -2.0), strict=True):
        more = percent_more(pair, "energy_kwh")
        yield Row("Three-node", f"{name}: cost, coupled", f"{paper:+g} %", f"{more:+.1f} %", of_number(more, paper))
    name, pair = list(pairs.items())[-1]  # the one that starts without chlorine
    setpoint = _scenario(pair).settings.chlorine.setpoint
    slow, quick = (minutes_to_reach(_tank_chlorine(run), _REACHED * setpoint) for run in pair.values())
    ours = " against ".join("never" if np.isnan(minutes) else f"{minutes:.0f} min" for minutes in (quick, slow))
    yield Row("Three-node", f"{name}: set point sooner by", "20 min", ours, of_number(slow - quick, 20))
    columns = {
        name: [
            *_hydraulic_panels(pair),
            _panel("Pump power (kW)", pair, lambda run: run.recording.outcome("energy_kwh")),
            _panel("Tank chlorine (mg/L)", pair, _tank_chlorine),
        ]
        for name, pair in pairs.items()
    }
    yield "three_node_control", days_figure("Three-node: decoupled against coupled", columns)


def net1_control(pairs: Pairs) -> Findings:
    first, second = pairs.values()
    problems, levels = [decision.problem for decision in first["coupled"].policy.decisions], first["coupled"].levels
    ours = ", ".join(f"{problem} {len(list(hours))} h" for problem, hours in itertools.groupby(problems))
    verdict = of_statement(
        set(problems[:OPENING_HOURS]) == {"rank"},
        set(problems[OPENING_HOURS:-_LAST_HOURS]) == {"energy"},
        set(problems[-_LAST_HOURS:]) == {"decoupled"},
    )
    yield Row("Net1", "Scenario 1: problems solved", "rank 6 h, energy 14 h, decoupled 4 h", ours, verdict)
    filled, drawn = np.diff(levels[[0, OPENING_HOURS, -1 - _LAST_HOURS]]) / nw.FOOT
    ours, verdict = f"{filled:+.1f} ft, {drawn:+.1f} ft", of_statement(filled > 0, drawn < 0)
    yield Row("Net1", "Scenario 1: tank to hour 6, then to hour 20", "fills, then supplies", ours, verdict)
    early, late = (half.mean() for half in np.array_split(second["coupled"].recording.speeds, 2))
    ours = f"{early:.2f}, then {late:.2f}"
    yield Row("Net1", "Scenario 2: mean speed by half day", "lower first", ours, of_statement(early < late))
    totals = [run.booster_kg().sum(axis=0) for run in second.values()]
    before, after = (100 * kg.max() / kg.sum() for kg in totals)
    ours, verdict = f"{after:.0f} % against {before:.0f} %", of_statement(after < before - _CLEARLY)
    yield Row("Net1", "Scenario 2: the busier booster's share", "lower when coupled", ours, verdict)
    columns = {
        name: [
            *_hydraulic_panels(pair),
            _panel("Problem solved", pair, _problem_numbers)._replace(ticks=_PROBLEMS),
            _panel("Booster 1 (kg/h)", pair, lambda run: run.booster_kg()[:, 0]),
            _panel("Booster 6 (kg/h)", pair, lambda run: run.booster_kg()[:, 1]),
        ]
        for name, pair in pairs.items()
    }
    yield "net1_control", days_figure("Net1: decoupled against coupled", columns)


def richmond_control(pairs: Pairs) -> Findings:
    *free, held = mores = [percent_more(pair, "chlorine_kg") for pair in pairs.values()]
    verdicts = [*(of_number(more, -11, -3) for more in free), of_statement(held <= 9)]
    papers = [*["-11 to -3 %"] * len(free), "at most +9 %"]
    for name, paper, more, verdict in zip(pairs, papers, mores, verdicts, strict=True):
        yield Row("Richmond", f"{name}: chlorine used, coupled", paper, f"{more:+.1f} %", verdict)
    lowest = _by_case(pairs, _lowest_at_dead_ends)
    ours = ", ".join(f"{residual:.2f}" for residual in lowest["coupled"]) + " mg/L"
    verdict = of_statement(*(residual >= USUAL_BAND[0] for residual in lowest["coupled"]))
    yield Row("Richmond", "Lowest dead-end residual, coupled", f"{USUAL_BAND[0]} mg/L or more", ours, verdict)
    panels = [
        Panel("Chlorine used (kg)", _by_case(pairs, lambda run: run.recording.summary()["chlorine_kg"])),
        Panel("Lowest dead-end residual (mg/L)", lowest, ("least allowed", USUAL_BAND[0])),
    ]
    yield "richmond", bars_figure("Richmond: decoupled against coupled", list(pairs), panels)


def solve_times(networks: Mapping[str, Pairs]) -> Findings:
    """A time is reproduced if ours is no longer: the machines and the solvers differ."""
    seconds = {
        (network, problem): float(np.mean(values))
        for network, pairs in networks.items()
        for problem, values in _by_case(pairs, lambda run: run.seconds).items()
    }
    for (network, problem), ours in seconds.items():
        paper = _PAPER_SECONDS.get((network, problem))
        stated, verdict = (f"{paper:g} s", of_statement(ours <= paper)) if paper else ("not given", "no figure")
        yield Row(network, f"Time for a day, {problem}", stated, f"{ours:.2g} s", verdict)
    setup = max(_by_case(networks["Net1"], lambda run: run.setup_seconds)["coupled"])
    verdict = of_statement(setup <= _PAPER_SETUP_SECONDS)
    yield Row("Net1", "Time to prepare the Gramian", f"{_PAPER_SETUP_SECONDS:g} s", f"{setup:.2g} s", verdict)
    series = {"paper": [_PAPER_SECONDS.get(key, np.nan) for key in seconds], "ours (CPU)": list(seconds.values())}
    panel = Panel("Time for a day (s)", series, is_log=True)
    yield "solve_times", bars_figure("Solve times", ["\n".join(key) for key in seconds], [panel])


def minutes_to_reach(hourly: np.ndarray, value: float) -> float:
    """Interpolated between the readings. NaN if it never does."""
    for hour in np.flatnonzero(hourly >= value)[:1]:
        return 60 * float(np.interp(value, hourly[hour - 1 : hour + 1], [hour - 1, hour])) if hour else 0.0
    return np.nan


def _scenario(pair: Pair) -> Scenario:
    return pair["coupled"].recording.scenario


def _panel(label: str, pair: Pair, read: Callable[[Run], Any]) -> Panel:
    return Panel(label, {name: read(run) for name, run in pair.items()})


def _by_case(pairs: Pairs, read: Callable[[Run], float]) -> dict[str, list[float]]:
    return {name: [read(pair[name]) for pair in pairs.values()] for name in ("decoupled", "coupled")}


def _hydraulic_panels(pair: Pair) -> list[Panel]:
    safe = ("safe level", _scenario(pair).safe_levels[0] / nw.FOOT)
    return [
        _panel("Tank level (ft)", pair, lambda run: run.levels / nw.FOOT)._replace(limit=safe),
        _panel("Pump speed (relative)", pair, lambda run: run.recording.speeds[:, 0]),
    ]


def _tank_chlorine(run: Run) -> np.ndarray:
    return run.chlorine(run.recording.scenario.network.tanks.node[0])


def _problem_numbers(run: Run) -> list[int]:
    return [_PROBLEMS.index(decision.problem) for decision in run.policy.decisions]


def _lowest_at_dead_ends(run: Run) -> float:
    """Of the consumers with one pipe, at the end of each hour."""
    network = run.recording.scenario.network
    consumers = network.consumers
    pipes = np.bincount(np.append(network.links.start, network.links.end))
    return float(run.chlorine(consumers[pipes[consumers] == 1])[1:].min())
