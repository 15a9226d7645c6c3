"""Simulate a day of every network that ships with epyt and wntr, and write the tables of docs/survey.md.

python scripts/survey_networks.py                      # all of them
python scripts/survey_networks.py --resume rows.json   # keep each row as it comes, and go on from those kept
python scripts/survey_networks.py Net1 ky4             # print the tables of the files so named, and write nothing
"""

import argparse
import concurrent.futures
import dataclasses
import hashlib
import json
import multiprocessing
import resource
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from manual import ROOT, markdown_table, rewrite
from qahc_env import network as nw
from qahc_env.epanet.read import read_network
from qahc_env.epanet.text import InpText
from qahc_env.errors import InputError
from qahc_env.files import write_atomically
from qahc_env.simulator.as_written import cells_for, simulate, simulate_hydraulics
from qahc_env.simulator.defaults import with_default_chlorine
from qahc_env.simulator.trace import Trace
from qahc_env.verification.differences import hydraulic_differences
from qahc_env.verification.history import History
from qahc_env.verification.replay import replay, replay_plainly
from qahc_env.verification.verdict import energy_error, level_error
from shipped_networks import hydraulic_digest, shipped_files

HOURS = 24
LEVEL_M, ENERGY = 0.05, 0.01
FINE_STEP = 60
SCALING_FROM_LINKS = 400
OF_CHLORINE_ALONE = ("reversal", "backflow", "demand_charge")


@dataclass(frozen=True)
class Errors:
    level_m: float
    energy: float

    @classmethod
    def between(cls, ours: Trace, epanet: Trace) -> "Errors":
        return cls(level_error(ours, epanet), energy_error(ours, epanet))

    @property
    def agree(self) -> bool:
        return self.level_m <= LEVEL_M and self.energy <= ENERGY

    def __str__(self) -> str:
        text = f"{self.level_m:.3f} m, {100 * self.energy:.2f} %"
        return text if self.agree else f"**{text}**"


@dataclass(frozen=True)
class Row:
    name: str
    digest: str  # equal for the files of one network
    nodes: int
    links: int
    cells: int
    seconds: float
    megabytes: float
    compensated: Errors
    plain: Errors
    notes: list[str]

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Row":
        errors: dict[str, Any] = {key: Errors(**fields[key]) for key in ("compensated", "plain")}
        return cls(**fields | errors)


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def load(text: InpText) -> nw.Network:
    return with_default_chlorine(read_network(text))


def survey(name: str, path: Path) -> Row | str:
    """A row, or the reason for refusal. It runs in a process of its own, whose peak memory is then this network's."""
    start, before = time.process_time(), peak_megabytes()
    try:
        network = load(text := InpText.read(path))
    except InputError as error:
        return str(error).replace(str(path), f"`{name}`")
    ours = simulate(network, HOURS)
    seconds, megabytes = time.process_time() - start, peak_megabytes() - before
    epanet, known = replay(text, network, HOURS, quality=False)
    known += hydraulic_differences(History(network, HOURS), epanet)
    errors = Errors.between(ours, epanet)
    notes = sorted({f"`{difference.key}`" for difference in known if difference.key not in OF_CHLORINE_ALONE})
    if ours.unconverged:
        notes.append(f"{ours.unconverged} of our solves did not converge")
    if not errors.agree and network.options.hydraulic_step > FINE_STEP:
        notes.append(f"at a {FINE_STEP} s step: {at_a_fine_step(text)}")
    plain = Errors.between(ours, replay_plainly(text, network, HOURS))
    sizes = len(network.nodes), len(network.links), int(cells_for(network, HOURS).sum())
    return Row(name, hydraulic_digest(network), *sizes, seconds, megabytes, errors, plain, notes)


def at_a_fine_step(text: InpText) -> Errors:
    setting = f"[TIMES]\nHYDRAULIC TIMESTEP {FINE_STEP} SEC\n[END]"
    fine = InpText(text.name, text.for_epanet().decode(text.encoding).replace("[END]", setting))
    network = load(fine)
    return Errors.between(simulate_hydraulics(network, HOURS), replay(fine, network, HOURS, quality=False)[0])


def file_row(row: Row) -> tuple[object, ...]:
    costs = f"{row.seconds:.2f}", round(row.megabytes)
    return row.name, row.nodes, row.compensated, row.plain, *costs, ", ".join(row.notes)


def growth_row(row: Row) -> tuple[object, ...]:
    figures = row.seconds, row.megabytes, 1000 * row.seconds / row.links, 1000 * row.megabytes / row.links
    return row.name, row.links, row.cells, *(f"{figure:.1f}" for figure in figures)


def count_row(title: str, rows: list[Row]) -> list[object]:
    counts = sum(row.compensated.agree for row in rows), sum(row.plain.agree for row in rows)
    return [title, len(rows), *(f"{count} ({100 * count / max(len(rows), 1):.1f} %)" for count in counts)]


def report(rows: list[Row], refusals: list[str], base_megabytes: float) -> str:
    distinct = list({row.digest: row for row in reversed(rows)}.values())  # the first file of each
    large = {row.links: row for row in rows if row.links >= SCALING_FROM_LINKS}
    ladder = {links.bit_length(): large[links] for links in sorted(large)}.values()  # the largest of each doubling
    return "\n\n".join(
        [
            f"To agree is to be within {LEVEL_M} m and {100 * ENERGY:.0f} % of energy. Errors past those are bold.",
            markdown_table(
                ["", "Count", "Agree with EPANET, its known faults compensated", "Agree with plain EPANET"],
                [count_row("Distinct networks", distinct), count_row("Valid files", rows)],
            ),
            markdown_table(
                ["File", "Nodes", "Level, energy error", "Against plain EPANET", "CPU s", "MB", "Notes"],
                map(file_row, rows),
            ),
            "Refused:",
            "\n".join(f"- {refusal}" for refusal in refusals),
            f"Growth with size. Memory is on top of the {base_megabytes:.0f} MB that Python and the kernels take.",
            markdown_table(
                ["File", "Links", "Cells", "CPU s", "MB", "ms a link", "kB a link"], [*map(growth_row, ladder)]
            ),
        ]
    )


def code_digest() -> str:
    sources = [*sorted((ROOT / "qahc_env").rglob("*")), Path(__file__)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.suffix == ".py")).hexdigest()


def kept_results(path: Path | None, code: str) -> dict[str, Row | str]:
    """By the name of the file. Rows that other code measured are not used."""
    if path is None or not path.exists():
        return {}
    kept = json.loads(path.read_text("utf-8"))
    if kept["code"] != code:
        print(f"{path}: the code has changed, so every file is run again", file=sys.stderr)
        return {}
    return {name: row if isinstance(row, str) else Row.from_json(row) for name, row in kept["results"].items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="parts of file names")
    parser.add_argument("--resume", type=Path, metavar="F.json")
    arguments, files, code = parser.parse_args(), shipped_files(), code_digest()
    chosen = [name for name in files if any(part in name for part in arguments.names or [""])]
    if not chosen:
        parser.error(f"no shipped file has {' or '.join(arguments.names)} in its name")
    simulate(load(InpText.read(files["epyt/asce-tf-wdst/Net1.inp"])), 1)  # loads the kernels, before any fork
    results = kept_results(arguments.resume, code)
    for name in [name for name in chosen if name not in results]:
        print(name, file=sys.stderr)
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            results[name] = pool.submit(survey, name, files[name]).result()
        if arguments.resume:
            write_atomically(
                arguments.resume, json.dumps({"code": code, "results": results}, default=dataclasses.asdict)
            )
    outcomes = [results[name] for name in chosen]
    rows, refusals = (
        [row for row in outcomes if isinstance(row, Row)],
        [row for row in outcomes if isinstance(row, str)],
    )
    tables = report(rows, refusals, peak_megabytes())
    if arguments.names:
        print(tables)
    else:
        rewrite("docs/survey.md", survey=tables)


if __name__ == "__main__":
    main()
