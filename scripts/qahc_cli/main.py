"""The `qahc` command. Each subcommand imports what it needs when it runs, so that the others start quickly."""

import sys
import warnings
from typing import Annotated, Any

import typer

import qahc_env
from qahc_cli.benchmark import benchmark
from qahc_cli.dataset import dataset
from qahc_cli.inspection import inspect
from qahc_cli.output import end_stdout, escape_what_cannot_be_encoded, say
from qahc_cli.paper.command import paper, sweep
from qahc_cli.plan import plan
from qahc_cli.report.command import report
from qahc_cli.run import run
from qahc_cli.simulate import simulate
from qahc_cli.train import train
from qahc_cli.verify import verify

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (benchmark, report, run, plan, simulate, verify, inspect, train, dataset, paper, sweep):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qahc {qahc_env.__version__}")
        raise typer.Exit


@app.callback()
def _overview(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Quality-aware hydraulic control of drinking-water networks: run, score and check policies, and plan pumps."""


def main(arguments: list[str] | None = None) -> None:
    """Bad input exits 2 with one message. Without `arguments`, this is the whole process."""
    escape_what_cannot_be_encoded()
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Any, category: type[Warning], *place: Any) -> None:
            if category is qahc_env.Notice:
                say(f"note: {message}")
            else:
                show_other(message, category, *place)

        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(arguments, prog_name="qahc")
        except qahc_env.InputError as error:
            say(f"error: {error}")
            sys.exit(2)
        finally:
            if arguments is None:
                end_stdout()
