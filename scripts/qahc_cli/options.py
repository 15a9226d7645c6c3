"""The arguments that several subcommands share."""

import os
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qahc_env.errors import InputError
from qahc_env.formats.files import refuse_to_replace

if TYPE_CHECKING:
    from qahc_env.scenario.scenario import Scenario

POLICY_HELP = "A baseline's name, ppo, sac, lagrangian, a weights file, or module:make_policy; then any @option=value."

Task = Annotated[str, typer.Argument(metavar="TASK", help="A task id, a scenario .toml or an .inp.")]
Hours = Annotated[int | None, typer.Option(help="The length of an episode.")]
Dosing = Annotated[str | None, typer.Option(help="setpoint, mpc or agent.")]
Observe = Annotated[str | None, typer.Option(help="The groups to observe, such as level,clock,price.")]
Week = Annotated[bool, typer.Option("--week", help="Run your file as QAHC-Custom-Week-v0 does.")]
Seed = Annotated[int, typer.Option(min=0, help="The seed of the (first) episode.")]
Split = Annotated[str, typer.Option(help="train, test, shift, faults or nominal.")]
Episodes = Annotated[int, typer.Option(help="How many episodes each policy plays.")]
Policy = Annotated[str, typer.Option(help=POLICY_HELP)]
Jobs = Annotated[int, typer.Option(help="Processes on this machine.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler (needs the cluster extra).")]
Csv = Annotated[Path | None, typer.Option(metavar="F.csv", help="Write the trace as a table.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, alone on stdout.")]


def listed(text: str | None) -> list[str]:
    """Split at commas, except those inside square brackets."""
    return [item.strip() for item in re.split(r",(?![^\[\]]*\])", text or "") if item.strip()]


def scenario_of(
    task: str, hours: int | None, dosing: str | None, observe: str | None, week: bool = False
) -> "Scenario":
    from qahc_env.scenario.load import load_scenario

    groups = None if observe is None else listed(observe)
    return load_scenario(task, hours=hours, continuing=week or None, dosing=dosing, observe=groups)


def check_outputs(export: Path | None, plot: Path | None, csv: Path | None, inputs: Iterable[Path]) -> None:
    """Refuse a bad name for an output file, before any work is done. Code that has been imported is an input too."""
    targets = [target for target in (export, plot, csv) if target]
    code = [getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values())]
    for target in targets:
        refuse_to_replace(target, [*inputs, *(Path(file) for file in code if isinstance(file, str))])
    if len({os.path.realpath(target) for target in targets}) < len(targets):
        raise InputError("--export, --plot and --csv must each have a file of their own")
    if plot:
        from qahc_cli.figures import figure_format

        figure_format(plot)
