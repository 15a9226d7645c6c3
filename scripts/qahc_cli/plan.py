"""`qahc plan`"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qahc_cli import options, output
from qahc_cli.traces import write_csv
from qahc_env.errors import InputError
from qahc_env.formats.files import write_atomically

if TYPE_CHECKING:
    from qahc_env.plans.result import Plan


def plan(
    task: options.Task,
    start: Annotated[str | None, typer.Option(metavar="DATE", help="2024-03-12, '2024-03-12 07:00' or 07:00.")] = None,
    hours: Annotated[int | None, typer.Option(help="How many to plan. By default the scenario's, or a day.")] = None,
    step: Annotated[
        int | None, typer.Option(metavar="SECONDS", help="Between decisions. By default the scenario's.")
    ] = None,
    levels: Annotated[str | None, typer.Option(metavar="T1=3.2,T2=1", help="Tank levels at the start, in m.")] = None,
    state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Go on from a saved state. --levels overrides its levels.")
    ] = None,
    save_state: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the state that the plan ends in, for the next.")
    ] = None,
    effort: Annotated[float, typer.Option(help="Scales the search. At 1, a town's day takes a minute or so.")] = 1.0,
    seed: Annotated[int, typer.Option(min=0, help="Of the search.")] = 0,
    export: Annotated[Path | None, typer.Option(metavar="F.inp", help="Write the plan for EPANET.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Draw the plan.")] = None,
    csv: Annotated[Path | None, typer.Option(metavar="F.csv", help="Write the plan as a table.")] = None,
    json: options.Json = False,
) -> None:
    """Find the cheapest schedule that keeps the limits. Exit 1 if none does. Ctrl-C keeps the best so far."""
    from qahc_baselines.planning.plan import plan_case
    from qahc_cli.plan_text import print_plan, verdict_lines
    from qahc_env.plans.case import load_case

    case = load_case(task, start, hours, _tank_levels(levels), None if step is None else {"step": step}, state)
    options.check_outputs(export, plot, csv, [*case.scenario.inputs.paths, *filter(None, [state])])
    if save_state:
        _check_state_file(save_state, case.scenario.inputs.paths, [export, plot, csv])
    with output.activity("starting the search") as show:
        found = plan_case(case, effort, seed, lambda *progress: show(_best_so_far(*progress)))
    if json:
        output.print_json(found.to_json())
        output.say("\n".join(verdict_lines(found)))
    else:
        print_plan(found)
    if save_state:
        _save_state(found, save_state, state)
    if export:
        write_atomically(export, found.inp)
    if csv:
        _write_csv(csv, found)
    if plot:
        from qahc_cli.figures import plan_figure, save_figure

        save_figure(plan_figure(found), plot)
    raise typer.Exit(0 if found.feasible else 1)


def _check_state_file(target: Path, inputs: tuple[Path, ...], others: list[Path | None]) -> None:
    """It may replace the state that the plan starts from, as a daily job would have it."""
    options.check_outputs(target, None, None, inputs)
    if any(other and os.path.realpath(other) == os.path.realpath(target) for other in others):
        raise InputError("--save-state must have a file of its own")


def _save_state(found: "Plan", target: Path, source: Path | None) -> None:
    """A plan that is not feasible will be made again, and then needs the state that it started from."""
    if not found.feasible and source and os.path.realpath(source) == os.path.realpath(target):
        output.say(f"{target} is left as it was, because the plan is not feasible.")
    else:
        found.save_state(target)


def _tank_levels(text: str | None) -> dict[str, float] | None:
    levels: dict[str, float] = {}
    for item in options.listed(text):
        name, _, level = (part.strip() for part in item.rpartition("="))
        try:
            value = float(level)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--levels: {item!r} is not a tank and its level, as in T1=3.2")
        if name in levels:
            raise InputError(f"--levels: tank {name} is given twice")
        levels[name] = value
    return levels or None


def _best_so_far(share: float, cost: float, keeps_limits: bool) -> str:
    return f"{share:.0%}: best cost so far {cost:,.2f}{'' if keeps_limits else ', which misses a limit'}"


def _write_csv(path: Path, found: "Plan") -> None:
    content, hourly = found.to_json(), found.hourly.astype(object)
    figures = hourly.where(hourly.notna(), None).to_dict("list")  # None makes an empty cell
    hours = [found.outcome.recording.trace.hour_of(row) for row in range(len(found.times))]
    columns = {"hours": hours, "time": found.times} | figures
    commands = found.outcome.recording.commands.by_id(found.outcome.values)
    # The file's controls switch inside a step, and a mean must not pass for a setting.
    columns["mean_speed_under_file_controls" if found.keeps_file_controls else "speed"] = commands.pop("speed")
    write_csv(path, columns | commands | {"tank_level_m": content["tank_level_m"]}, "time", *hourly.columns)
