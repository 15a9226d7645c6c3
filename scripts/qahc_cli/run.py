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
        from qahc_cli.figures.day import day_figure
        from qahc_cli.figures.style import save_figure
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
        speeds = dict(zip(scenario.pump_ids, recording.speeds.T.tolist(), strict=True))
        series = trace_json(recording.trace, *recording.pressures_and_flows()) | {"speed": speeds}
    if csv:
        write_csv(csv, series)
    if json:
        summary = {key: value for key, value in played.figures.items() if not key.startswith("seconds")}
        with_idling = {key: summary[key] for key in ("energy_kwh", "energy_cost")}
        output.print_json(series | with_idling | {"summary": summary})
    else:
        output.print_lines(title)
        _print_hours(recording)
        columns = columns_for([played.figures])
        output.print_table([column.title for column in columns], [[c.value(played.figures) for c in columns]], 0)


def _print_hours(recording: "Recording") -> None:
    scenario, network = recording.scenario, recording.scenario.network
    times = {"Hour": range(1, scenario.hours + 1), "From": _clock_times(network.options.clock_start, scenario.hours)}
    columns = {"Price": [f"{price:.3f}" for price in recording.prices]}
    for title, ids, hourly in (
        ("Speed", scenario.pump_ids, recording.speeds),
        ("Level m", network.tank_ids, recording.trace.levels[1:]),
    ):
        columns |= {f"{title}\n{name}": [f"{row[at]:.2f}" for row in hourly] for at, name in enumerate(ids)}
    columns["Compliance"] = [f"{share:.1%}" for share in recording.outcome("compliance")]
    output.print_hours(times, columns, text_columns=0)


def _clock_times(start: int, hours: int) -> list[str]:
    from qahc_env.network.clock_spans import clock_time

    return [clock_time(start // 60 + 60 * hour) for hour in range(hours)]
