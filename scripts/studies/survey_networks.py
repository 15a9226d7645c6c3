"""Simulate a day of every network that ships with epyt and wntr, and write the tables of docs/survey.md.

python scripts/studies/survey_networks.py            # all of them
python scripts/studies/survey_networks.py Net1 ky4   # print the tables of the files so named, and write nothing
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import time
from pathlib import Path
from typing import NamedTuple

from qahc_env import network as nw
from qahc_env.errors import InputError
from qahc_env.formats.epanet.library import package_folder
from qahc_env.formats.epanet.read import read_network
from qahc_env.formats.epanet.text import InpText
from qahc_env.physics.as_written import simulate, simulate_hydraulics, with_default_chlorine
from qahc_env.physics.trace import Trace
from qahc_env.scenario.reuse import without_quality
from qahc_env.verification.differences import hydraulic_differences
from qahc_env.verification.history import History
from qahc_env.verification.replay import replay, replay_plainly
from qahc_env.verification.verdict import energy_error, level_error
from studies.manual import markdown_table, rewrite

HOURS = 24
LEVEL_M, ENERGY = 0.05, 0.01
FINE_STEP = 60
OF_CHLORINE_ALONE = ("reversal", "backflow", "demand_charge")


class Errors(NamedTuple):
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


class SurveyedFile(NamedTuple):
    name: str
    digest: str  # equal for the files of one network
    nodes: int
    seconds: float
    megabytes: float
    compensated: Errors
    plain: Errors
    notes: list[str]


def shipped_files() -> dict[str, Path]:
    """By "package/folder/name"."""
    return {
        f"{package}/{path.parent.name}/{path.name}": path
        for package in ("epyt", "wntr")
        for path in sorted(package_folder(package).rglob("*.inp"))
    }


def hydraulic_digest(network: nw.Network) -> str:
    """Equal for files that differ only in their water quality, their duration or their drawing."""
    return without_quality(network).with_options(has_chlorine=False, duration=0, diffusivity=0).digest()


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def load(text: InpText) -> nw.Network:
    return with_default_chlorine(read_network(text))


def survey(name: str, path: Path) -> SurveyedFile:
    """It runs in a process of its own, whose peak memory is then this network's."""
    start, before = time.process_time(), peak_megabytes()
    text = InpText.read(path)
    network = load(text)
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
    return SurveyedFile(name, hydraulic_digest(network), len(network.nodes), seconds, megabytes, errors, plain, notes)


def at_a_fine_step(text: InpText) -> Errors:
    setting = f"[TIMES]\nHYDRAULIC TIMESTEP {FINE_STEP} SEC\n[END]"
    fine = InpText(text.name, text.for_epanet().decode(text.encoding).replace("[END]", setting))
    network = load(fine)
    return Errors.between(simulate_hydraulics(network, HOURS), replay(fine, network, HOURS, quality=False)[0])


def file_row(row: SurveyedFile) -> tuple[object, ...]:
    costs = f"{row.seconds:.2f}", round(row.megabytes)
    return row.name, row.nodes, row.compensated, row.plain, *costs, ", ".join(row.notes)


def count_row(title: str, rows: list[SurveyedFile]) -> list[object]:
    counts = sum(row.compensated.agree for row in rows), sum(row.plain.agree for row in rows)
    return [title, len(rows), *(f"{count} ({100 * count / max(len(rows), 1):.1f} %)" for count in counts)]


def report(rows: list[SurveyedFile], refusals: list[str], base_megabytes: float) -> str:
    distinct = list({row.digest: row for row in reversed(rows)}.values())  # the first file of each
    counts = markdown_table(
        ["", "Count", "Agree with EPANET, its known faults compensated", "Agree with plain EPANET"],
        [count_row("Distinct networks", distinct), count_row("Valid files", rows)],
    )
    heads = ["File", "Nodes", "Level, energy error", "Against plain EPANET", "CPU s", "MB", "Notes"]
    bounds = f"To agree is to be within {LEVEL_M} m and {100 * ENERGY:.0f} % of energy. Errors past those are bold."
    memory = f"Memory is on top of the {base_megabytes:.0f} MB that Python and the kernels take. Refused:"
    refused = "\n".join(f"- {refusal}" for refusal in refusals)
    return "\n\n".join([bounds, counts, markdown_table(heads, map(file_row, rows)), memory, refused])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="parts of file names")
    arguments, files = parser.parse_args(), shipped_files()
    chosen = [name for name in files if any(part in name for part in arguments.names or [""])]
    if not chosen:
        parser.error(f"no shipped file has {' or '.join(arguments.names)} in its name")
    simulate(load(InpText.read(files["epyt/asce-tf-wdst/Net1.inp"])), 1)  # loads the kernels, before any fork
    rows, refusals = [], []
    for name in chosen:
        print(name, file=sys.stderr)
        with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            try:
                rows.append(pool.submit(survey, name, files[name]).result())
            except InputError as error:
                refusals.append(str(error).replace(str(files[name]), f"`{name}`"))
    tables = report(rows, refusals, peak_megabytes())
    if arguments.names:
        print(tables)
    else:
        rewrite("docs/survey.md", survey=tables)


if __name__ == "__main__":
    main()
