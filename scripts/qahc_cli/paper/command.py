"""`qahc paper` and `qahc sweep`"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from qahc_cli import options, output
from qahc_env.errors import InputError, Notice
from qahc_env.formats.files import write_atomically
from qahc_env.formats.locks import claimed

_WEIGHTS = "0.1,0.2,0.3,0.4,0.5,0.6,0.8,1,1.5,2,4"

Folder = Annotated[Path, typer.Option(metavar="DIR", help="Where the table and the plots go.")]


def paper(out: Folder = Path("runs/paper")) -> None:
    """Rerun the paper's case studies: their plots, its figures beside ours, and why some differ."""
    from qahc_cli.figures import save_figure
    from qahc_cli.paper.studies import all_findings
    from qahc_cli.paper.verdicts import Claim, Plot

    verdicts, causes = [], []
    times = []
    with claimed(out / "table.md"), output.progress_bar("Case studies") as report, warnings.catch_warnings():
        warnings.simplefilter("ignore", Notice)  # they are about our inputs, which a user cannot change
        for finding in all_findings(report):
            if isinstance(finding, Plot):
                save_figure(finding.figure, out / f"{finding.name}.png")
            elif isinstance(finding, Claim):
                verdicts.append([finding.study, finding.figure, finding.paper, finding.ours, finding.verdict])
                if finding.verdict == "not":
                    causes.append([finding.study, finding.figure, finding.explain()])
            else:
                times.append(finding)
    tables = [
        _shown(("Study", "Figure", "Paper", "Ours", "Verdict"), verdicts, text_columns=5),
        _shown(("Study", "Not reproduced", "Likeliest cause, and the evidence"), causes, text_columns=3),
        _shown(("Study", "Run time", "Paper (MATLAB)", "Ours (CPU)"), times, text_columns=2),
    ]
    write_atomically(out / "table.md", "\n".join(tables))


def sweep(
    task: options.Task,
    out: Folder = Path("runs/sweep"),
    weights: Annotated[str, typer.Option(help="The weights to try, besides zero.")] = _WEIGHTS,
    episodes: options.Episodes = 12,
    seed: options.Seed = 0,
    hours: options.Hours = None,
    dosing: options.Dosing = None,
) -> None:
    """Try the coupled controllers' weights on the train split."""
    from qahc_cli.figures import save_figure
    from qahc_cli.paper.sweep import HEADERS, sweep_figure, sweep_rows, sweep_weights
    from qahc_env.evaluation.evaluate import episode_seeds
    from qahc_env.scenario.settings import DEFAULT_GROUPS

    try:
        values = [float(weight) for weight in options.listed(weights)]
    except ValueError:
        raise InputError(f"--weights must be numbers between commas, not {weights!r}") from None
    scenario = options.scenario_of(task, hours, dosing, ",".join(DEFAULT_GROUPS))
    seeds = episode_seeds(seed, episodes)
    with claimed(out / "sweep.md"), output.progress_bar("Weights") as report:
        curves = sweep_weights(scenario, values, seeds, report)
    write_atomically(out / "sweep.md", _shown(HEADERS, sweep_rows(curves), text_columns=2))
    save_figure(sweep_figure(curves, f"{task}: means of {episodes} train episodes"), out / "sweep.png")


def _shown(headers: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int) -> str:
    """Print a table, and return it in Markdown."""
    output.print_table(headers, rows, text_columns)
    return output.markdown_table(headers, rows) + "\n"
