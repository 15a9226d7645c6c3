"""`qahc benchmark`"""

from pathlib import Path
from typing import Annotated, Any

import typer

from qahc_cli import options, output
from qahc_cli.columns import columns_for, remarks
from qahc_env.errors import InputError

_FEWEST_COLUMNS = 3
_STEADY_EPISODES = 100
_FEW_EPISODES = (
    "Prices and demand differ widely between episodes, so the scores of a few are not the leaderboard's means. "
    "'Against rules' compares the same episodes, and varies less."
)


def benchmark(
    task: options.Task,
    policies: Annotated[str | None, typer.Option(metavar="A,B", help=f"Each is: {options.POLICY_HELP}")] = None,
    episodes: options.Episodes = 10,
    split: options.Split = "test",
    seed: options.Seed = 0,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save here, and resume what is saved.")] = None,
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    observe: options.Observe = None,
    week: options.Week = False,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    json: options.Json = False,
) -> None:
    """Score policies on the same episodes, with 95 % intervals."""
    from qahc_cli.policies import resolve, usual_policies
    from qahc_env.evaluation import benchmark as playing
    from qahc_env.evaluation.cluster import Workers
    from qahc_env.evaluation.evaluate import episode_seeds
    from qahc_env.evaluation.leaderboard import leaderboards
    from qahc_env.task.episodes import checked_split

    with output.stdout_kept_clear():
        workers = Workers(jobs, scheduler)
        seeds, split = episode_seeds(seed, episodes), checked_split(split)
        scenario = options.scenario_of(task, hours, dosing, observe, week)
        names = usual_policies(scenario) if policies is None else dict.fromkeys(options.listed(policies))
        if not names:
            raise InputError("--policies names no policy")
        makers = {name: resolve(name, scenario) for name in names}
        entrants = [
            playing.Entrant(name, maker.make, scenario, split, seeds, maker.digest, inputs=maker.inputs)
            for name, maker in makers.items()
        ]
        with output.progress_bar("Episodes") as progress:
            results = playing.benchmark(entrants, workers, out, progress)
    summary = leaderboards(results)[0].summary()
    failures = [remarks(name, figures)[0] for name, figures in summary.items() if "failed" in figures]
    if len(failures) == len(summary):
        causes = {figures["failed"] for figures in summary.values()}
        raise InputError(causes.pop() if len(causes) == 1 and len(failures) > 1 else "; ".join(failures))
    if json:
        for failure in failures:
            output.say(failure)
        output.print_json({"task": task, "split": split, "seed": seed, "episodes": episodes, "policies": summary})
    else:
        heading = f"{task}, {split}: means of {episodes} episodes, with 95 % intervals."
        output.print_lines(f"{heading} A lower score is better.")
        _print_leaderboard(summary)
        if episodes < _STEADY_EPISODES and "rules" in summary and len(summary) > 1:
            output.print_lines(_FEW_EPISODES)


def _print_leaderboard(summary: dict[str, dict[str, Any]]) -> None:
    """Print as many columns as the terminal has room for."""
    console = output.console()
    columns = [column for column in columns_for(summary.values()) if column.key != "episodes"]
    for count in range(len(columns), _FEWEST_COLUMNS - 1, -1):
        rows = [
            [name, "failed"]
            if "failed" in figures
            else [name, *(f"{column.value(figures)}\n{column.interval(figures)}".strip() for column in columns[:count])]
            for name, figures in summary.items()
        ]
        table = output.table_of(["Policy", *(column.title.replace(" ", "\n", 1) for column in columns[:count])], rows)
        if console.measure(table, options=console.options.update_width(1000)).maximum <= console.width:
            break
    console.print(table)
    notes = [remark for name, figures in summary.items() for remark in remarks(name, figures)]
    if count < len(columns):
        notes.append("A wider terminal, or --json, shows more.")
    if notes:
        output.print_lines(*notes)
