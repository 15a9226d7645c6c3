"""Simulate a day of every network that ships with epyt and wntr, and write the tables of docs/networks.md.

python scripts/survey_networks.py
"""

import concurrent.futures
import multiprocessing
import resource
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from manual import markdown_table, rewrite
from qahc_env import network as nw
from qahc_env.epanet.library import package_folder
from qahc_env.epanet.read import read_network
from qahc_env.epanet.screen import APPROXIMATIONS
from qahc_env.epanet.text import InpText
from qahc_env.errors import InputError
from qahc_env.simulator.as_written import cells_for, simulate, simulate_hydraulics
from qahc_env.simulator.defaults import with_default_chlorine
from qahc_env.simulator.trace import Trace
from qahc_env.verification.replay import replay, replay_plainly
from qahc_env.verification.verdict import energy_error, level_error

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
    nodes: int
    links: int
    cells: int
    seconds: float
    megabytes: float
    compensated: Errors
    plain: Errors
    notes: list[str]


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def load(text: InpText) -> nw.Network:
    return with_default_chlorine(read_network(text, APPROXIMATIONS))


def survey(name: str, path: Path) -> Row | str:
    """A row, or the reason for refusal. It runs in a process of its own, whose peak memory is then this network's."""
    start, before = time.process_time(), peak_megabytes()
    try:
        network = load(text := InpText.read(path))
    except InputError as error:
        return str(error).replace(str(path), f"`{name}`")
    ours = simulate(network, HOURS)
    seconds, megabytes = time.process_time() - start, peak_megabytes() - before
    epanet, known = replay(text, network, HOURS, chlorine=False)
    errors = Errors.between(ours, epanet)
    notes = sorted({f"`{difference.key}`" for difference in known if difference.key not in OF_CHLORINE_ALONE})
    if ours.unconverged:
        notes.append(f"{ours.unconverged} of our solves did not converge")
    if not errors.agree and network.options.hydraulic_step > FINE_STEP:
        notes.append(f"at a {FINE_STEP} s step: {at_a_fine_step(text)}")
    plain = Errors.between(ours, replay_plainly(text, network, HOURS))
    sizes = len(network.nodes), len(network.links), int(cells_for(network, HOURS).sum())
    return Row(name, *sizes, seconds, megabytes, errors, plain, notes)


def at_a_fine_step(text: InpText) -> Errors:
    setting = f"[TIMES]\nHYDRAULIC TIMESTEP {FINE_STEP} SEC\n[END]"
    fine = InpText(text.name, text.for_epanet().decode(text.encoding).replace("[END]", setting))
    network = load(fine)
    return Errors.between(simulate_hydraulics(network, HOURS), replay(fine, network, HOURS, chlorine=False)[0])


def file_row(row: Row) -> tuple[object, ...]:
    costs = f"{row.seconds:.2f}", round(row.megabytes)
    return row.name, row.nodes, row.compensated, row.plain, *costs, ", ".join(row.notes)


def growth_row(row: Row) -> tuple[object, ...]:
    figures = row.seconds, row.megabytes, 1000 * row.seconds / row.links, 1000 * row.megabytes / row.links
    return row.name, row.links, row.cells, *(f"{figure:.1f}" for figure in figures)


def report(rows: list[Row], refusals: list[str], base_megabytes: float) -> str:
    agreeing, plainly = sum(row.compensated.agree for row in rows), sum(row.plain.agree for row in rows)
    large = {row.links: row for row in rows if row.links >= SCALING_FROM_LINKS}
    ladder = {links.bit_length(): large[links] for links in sorted(large)}.values()  # the largest of each doubling
    return "\n\n".join(
        [
            f"Of {len(rows)} valid files, **{agreeing} ({100 * agreeing / len(rows):.1f} %)** agree within {LEVEL_M} m "
            f"and {100 * ENERGY:.0f} % of energy with EPANET once its known faults are compensated, and {plainly} "
            f"({100 * plainly / len(rows):.1f} %) with EPANET as it is. Errors past those bounds are bold.",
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


def main() -> None:
    files = {
        f"{package}/{path.parent.name}/{path.name}": path
        for package in ("epyt", "wntr")
        for path in sorted(package_folder(package).rglob("*.inp"))
    }
    simulate(load(InpText.read(files["epyt/asce-tf-wdst/Net1.inp"])), 1)  # loads the kernels, before any fork
    results = []
    for name, path in files.items():
        print(name, file=sys.stderr)
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            results.append(pool.submit(survey, name, path).result())
    rows, refusals = [row for row in results if isinstance(row, Row)], [row for row in results if isinstance(row, str)]
    rewrite("docs/networks.md", survey=report(rows, refusals, peak_megabytes()))


if __name__ == "__main__":
    main()
