"""`qahc paper` and `qahc sweep`"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from qahc_cli import options, output
from qahc_cli.output import markdown_table
from qahc_env.errors import InputError
from qahc_env.files import write_atomically
from qahc_env.locks import claimed

_WEIGHTS = "0.1,0.2,0.3,0.4,0.5,0.6,0.8,1,1.5,2,4"

Folder = Annotated[Path, typer.Option(metavar="DIR", help="Where the table and the plots go.")]


def paper(out: Folder = Path("runs/paper")) -> None:
    """Rerun the paper's case studies: their plots, and a table of its figures beside ours."""
    from qahc_cli.figures.style import save_figure
    from qahc_cli.paper.studies import all_findings
    from qahc_cli.paper.verdicts import HEADERS, Row

    rows = []
    with claimed(out / "table.md"), output.progress_bar("Case studies") as report:
        for finding in all_findings(report):
            if isinstance(finding, Row):
                rows.append(finding)
            else:
                save_figure(finding[1], out / f"{finding[0]}.png")
    _show_and_save(HEADERS, rows, len(HEADERS), out / "table.md")


def sweep(
    task: options.Task,
    out: Folder = Path("runs/sweep"),
    weights: Annotated[str, typer.Option(help="The weights to try, besides zero.")] = _WEIGHTS,
    episodes: options.Episodes = 12,
    seed: options.Seed = 0,
    hours: options.Hours = None,
    dosing: options.Dosing = None,
    accept: options.Accept = None,
) -> None:
    """Try the coupled controllers' weights on the train split."""
    from qahc_cli.figures.style import save_figure
    from qahc_cli.paper.sweep import HEADERS, sweep_figure, sweep_rows, sweep_weights
    from qahc_env.evaluation.evaluate import episode_seeds
    from qahc_env.scenario.settings import DEFAULT_GROUPS

    try:
        values = [float(weight) for weight in options.listed(weights)]
    except ValueError:
        raise InputError(f"--weights must be numbers between commas, not {weights!r}") from None
    scenario = options.scenario_of(task, hours, dosing, ",".join(DEFAULT_GROUPS), accept)
    seeds = episode_seeds(seed, episodes)
    with claimed(out / "sweep.md"), output.progress_bar("Weights") as report:
        curves = sweep_weights(scenario, values, seeds, report)
    _show_and_save(HEADERS, sweep_rows(curves), 2, out / "sweep.md")
    save_figure(sweep_figure(curves, f"{task}: means of {episodes} train episodes"), out / "sweep.png")


def _show_and_save(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int, path: Path) -> None:
    rows = list(rows)
    output.print_table(headers, rows, text_columns)
    write_atomically(path, markdown_table(headers, rows) + "\n")
