"""`qahc report`"""

from pathlib import Path
from typing import Annotated

import typer

from qahc_cli import output
from qahc_env.formats.files import write_atomically


def report(folder: Annotated[Path, typer.Argument(metavar="DIR", help="As given to benchmark's --out.")]) -> None:
    """Write DIR/report.html, one self-contained page, from the results saved in DIR."""
    from qahc_cli.report.page import page_of
    from qahc_env.evaluation.results import Results

    path = folder / "report.html"
    write_atomically(path, page_of(Results.load(folder)))
    output.print_lines(str(path))
