"""The paper's other case studies: the decoupled problem against the coupled ones."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from qahc_cli.paper import causes
from qahc_cli.paper.cases import DECOUPLED_FROM, OPENING_HOURS
from qahc_cli.paper.plots import Subplot, bars_figure, days_figure
from qahc_cli.paper.runs import Pair, PlayedDay
from qahc_cli.paper.verdicts import Claim, Findings, Plot, Timing, of_number, of_statement
from qahc_env.network import FOOT, USUAL_BAND

Pairs = Mapping[str, Pair]  # by case

_REACHED = 0.9  # of the set point
_PROBLEMS = ("search", "decoupled", "energy", "rank")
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
    row = functools.partial(Claim, "Three-node")
    for (name, pair), paper in zip(pairs.items(), (8.9, -2.0), strict=True):
        more, explain = pair.percent_more("energy_kwh"), functools.partial(causes.unpublished_prices, pair)
        yield row(f"{name}: cost, coupled", f"{paper:+g} %", f"{more:+.1f} %", of_number(more, paper), explain)

    pair = pairs["Scenario 2"]  # which starts without chlorine
    setpoint = pair.case.scenario.settings.chlorine.setpoint
    slow, quick = (run.minutes_to_reach(_REACHED * setpoint) for run in pair.runs.values())
    ours = " against ".join("never" if np.isnan(minutes) else f"{minutes:.0f} min" for minutes in (quick, slow))
    explain = functools.partial(causes.unpublished_setpoint, pair)
    yield row("Scenario 2: set point sooner by", "20 min", ours, of_number(slow - quick, 20), explain)

    columns = {
        name: [
            *_hydraulic_panels(pair),
            _panel("Pump power (kW)", pair, lambda run: run.recording.outcome("energy_kwh")),
            _panel("Tank chlorine (mg/L)", pair, lambda run: run.tank_chlorine),
        ]
        for name, pair in pairs.items()
    }
    yield Plot("three_node_control", days_figure("Three-node: decoupled against coupled", columns))


def net1_control(pairs: Pairs) -> Findings:
    row = functools.partial(Claim, "Net1")
    first, second = pairs.values()
    problems = [decision.problem for decision in first.coupled.policy.decisions]
    ours = ", ".join(f"{problem} {len(list(hours))} h" for problem, hours in itertools.groupby(problems))
    verdict = of_statement(
        set(problems[:OPENING_HOURS]) == {"rank"},
        set(problems[OPENING_HOURS:DECOUPLED_FROM]) == {"energy"},
        set(problems[DECOUPLED_FROM:]) == {"decoupled"},
    )
    yield row("Scenario 1: problems solved", "rank 6 h, energy 14 h, decoupled 4 h", ours, verdict)

    filled, drawn = first.coupled.level_changes(OPENING_HOURS, DECOUPLED_FROM) / FOOT
    ours, verdict = f"{filled:+.1f} ft, {drawn:+.1f} ft", of_statement(filled > 0, drawn < 0)
    explain = functools.partial(causes.unpublished_levels, first)
    yield row("Scenario 1: tank to hour 6, then to hour 20", "fills, then supplies", ours, verdict, explain)

    early, late = (half.mean() for half in np.array_split(second.coupled.recording.speeds, 2))
    ours = f"{early:.2f}, then {late:.2f}"
    yield row("Scenario 2: mean speed by half day", "lower first", ours, of_statement(early < late))

    before, after = (run.booster_percents().max() for run in second.runs.values())
    ours, verdict = f"{after:.0f} % against {before:.0f} %", of_statement(after < before - _CLEARLY)
    explain = functools.partial(causes.strong_source, second)
    yield row("Scenario 2: the busier booster's share", "lower when coupled", ours, verdict, explain)

    columns = {
        name: [
            *_hydraulic_panels(pair),
            _panel("Problem solved", pair, _problem_numbers)._replace(ticks=_PROBLEMS),
            _panel("Booster 1 (kg/h)", pair, lambda run: run.booster_kg()[:, 0]),
            _panel("Booster 6 (kg/h)", pair, lambda run: run.booster_kg()[:, 1]),
        ]
        for name, pair in pairs.items()
    }
    yield Plot("net1_control", days_figure("Net1: decoupled against coupled", columns))


def richmond_control(pairs: Pairs) -> Findings:
    row = functools.partial(Claim, "Richmond")
    for name, pair in pairs.items():
        more, explain = pair.percent_more("chlorine_kg"), functools.partial(causes.fuller_tanks, pair)
        if name == "Tanks held":
            paper, verdict = "at most +9 %", of_statement(more <= 9)
        else:
            paper, verdict = "-11 to -3 %", of_number(more, -11, -3)
        yield row(f"{name}: chlorine used, coupled", paper, f"{more:+.1f} %", verdict, explain)

    lowest = _by_case(pairs, _lowest_at_dead_ends)
    ours = ", ".join(f"{residual:.2f}" for residual in lowest["coupled"]) + " mg/L"
    verdict = of_statement(*(residual >= USUAL_BAND[0] for residual in lowest["coupled"]))
    yield row("Lowest dead-end residual, coupled", f"{USUAL_BAND[0]} mg/L or more", ours, verdict)

    panels = [
        Subplot("Chlorine used (kg)", _by_case(pairs, lambda run: run.recording.summary()["chlorine_kg"])),
        Subplot("Lowest dead-end residual (mg/L)", lowest, ("least allowed", USUAL_BAND[0])),
    ]
    yield Plot("richmond", bars_figure("Richmond: decoupled against coupled", list(pairs), panels))


def solve_times(networks: Mapping[str, Pairs]) -> Findings:
    seconds = {
        (network, problem): float(np.mean(values))
        for network, pairs in networks.items()
        for problem, values in _by_case(pairs, lambda run: sum(each.seconds for each in run.policy.decisions)).items()
    }
    for (network, problem), ours in seconds.items():
        paper = _PAPER_SECONDS.get((network, problem))
        yield Timing(network, f"A day, {problem}", f"{paper:g} s" if paper else "not given", f"{ours:.2g} s")
    setup = max(pair.coupled.setup_seconds for pair in networks["Net1"].values())
    yield Timing("Net1", "Preparing the Gramian", f"{_PAPER_SETUP_SECONDS:g} s", f"{setup:.2g} s")
    series = {"paper": [_PAPER_SECONDS.get(key, np.nan) for key in seconds], "ours (CPU)": list(seconds.values())}
    panel = Subplot("Time for a day (s)", series, is_log=True)
    yield Plot("solve_times", bars_figure("Solve times", ["\n".join(key) for key in seconds], [panel]))


def _panel(label: str, pair: Pair, read: Callable[[PlayedDay], Any]) -> Subplot:
    return Subplot(label, {name: read(run) for name, run in pair.runs.items()})


def _by_case(pairs: Pairs, read: Callable[[PlayedDay], float]) -> dict[str, list[float]]:
    return {name: [read(pair.runs[name]) for pair in pairs.values()] for name in ("decoupled", "coupled")}


def _hydraulic_panels(pair: Pair) -> list[Subplot]:
    safe = ("safe level", pair.case.scenario.safe_levels[0] / FOOT)
    return [
        _panel("Tank level (ft)", pair, lambda run: run.levels / FOOT)._replace(limit=safe),
        _panel("Pump speed (relative)", pair, lambda run: run.recording.speeds[:, 0]),
    ]


def _problem_numbers(run: PlayedDay) -> list[int]:
    return [_PROBLEMS.index(decision.problem) for decision in run.policy.decisions]


def _lowest_at_dead_ends(run: PlayedDay) -> float:
    """The lowest chlorine, in mg/L, of any consumer with one pipe at the end of any hour."""
    network = run.scenario.network
    pipes = np.bincount(np.append(network.links.start, network.links.end))
    dead_ends = network.consumers[pipes[network.consumers] == 1]
    return float(np.array(run.recording.trace.chlorine)[1:, dead_ends].min())
