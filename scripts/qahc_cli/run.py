"""`qahc run`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qahc_cli import options, output
from qahc_cli.columns import columns_for
from qahc_cli.traces import trace_json, write_csv
from qahc_env.formats.files import write_atomically

if TYPE_CHECKING:
    from qahc_env.task.recording import Recording


def run(
    task: options.Task,
    policy: options.Policy = "rules",
    seed: options.Seed = 0,
    split: options.Split = "test",
    export: Annotated[Path | None, typer.Option(metavar="F.inp", help="Write the episode for EPANET.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="F.png", help="Draw the episode.")] = None,
    csv: options.Csv = None,
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    observe: options.Observe = None,
    week: options.Week = False,
    json: options.Json = False,
) -> None:
    """Play one episode."""
    from qahc_cli.policies import play
    from qahc_env.evaluation.inputs import FilesRead

    scenario = options.scenario_of(task, hours, dosing, observe, week)
    options.check_outputs(export, plot, csv, [*scenario.inputs.paths, Path(policy)])
    if plot:
        from qahc_cli.figures import day_figure, save_figure
        from qahc_env.rendering.consumer_map import day_with_map

    read_by_policy = FilesRead()
    with read_by_policy:
        played = play(scenario, policy, split, seed)
    options.check_outputs(export, plot, csv, [*map(Path, read_by_policy.opened)])
    recording, title = played.recording, f"{policy} on {task}, {split} episode {seed}"
    if export:
        from qahc_env.formats.export import inp_text

        write_atomically(export, inp_text(recording.operation()))
    if plot:
        save_figure(day_figure(day_with_map(recording, seed), title), plot)
    if json or csv:
        series = trace_json(recording.trace, *recording.pressures_and_flows())
        series |= recording.commands.by_id(recording.values)
    if csv:
        write_csv(csv, series)
    if json:
        summary = {key: value for key, value in played.figures.items() if not key.startswith("seconds")}
        with_idling = {key: summary[key] for key in ("energy_kwh", "energy_cost")}
        output.print_json(series | with_idling | {"summary": summary})
    else:
        output.print_lines(title)
        _print_steps(recording)
        columns = columns_for([played.figures])
        output.print_table([column.title for column in columns], [[c.value(played.figures) for c in columns]], 0)


def _print_steps(recording: "Recording") -> None:
    trace, clock = recording.trace, recording.scenario.clock
    times = {
        "Hour": [f"{round(trace.hour_of(step + 1), 2):g}" for step in range(clock.steps)],
        "From": [clock.time_of_day(step * clock.step) for step in range(clock.steps)],
    }
    columns = {"Price": [f"{price:.3f}" for price in recording.prices]}
    for name, values in zip(recording.commands.names, recording.values.T, strict=True):
        kind, _, element = name.partition(":")
        columns[f"{kind.title()}\n{element}"] = [f"{value:.2f}" for value in values]
    for at, tank in enumerate(trace.network.tank_ids):
        columns[f"Level m\n{tank}"] = [f"{levels[at]:.2f}" for levels in trace.levels[1:]]
    columns["Compliance"] = [f"{share:.1%}" for share in recording.outcome("compliance")]
    output.print_steps(times, columns, text_columns=0)
