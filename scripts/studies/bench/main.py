"""Measure our speed beside EPANET's, EPyT-Control's and MSX's, and rewrite the figures of docs/speed.md."""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import numba
from ours import COPIES, Workload
from speeds import BASELINE, CONTROL, FULL, HEADLINE, LIGHT, ROWS, USUAL_TOLERANCE, Speed, measure_speeds
from timing import HOURS, Race

from qahc_env.errors import Notice
from qahc_env.formats.epanet.library import package_folder
from studies.manual import NET1, RICHMOND, ROOT, markdown_table, rewrite
from studies.msx_referee import BYPRODUCTS, can_run_msx, run_msx

_SHIPPED = package_folder("epyt") / "networks" / "asce-tf-wdst"
_C_TOWN = ROOT.parent / "shared" / "data" / "ctown.inp"  # it is not ours to ship
# Each with the number of days that it is run for.
_NETWORKS: dict[str, tuple[str | Path, int]] = {
    "Net1": (NET1, 8),
    "Richmond": (RICHMOND, 2),
    "Net3": (_SHIPPED / "Net3.inp", 2),
    **({"C-Town": (_C_TOWN, 1)} if _C_TOWN.exists() else {}),
}
_BY_SIZE = ("Net1", "Net3", "ky2", "ky12", "BWSN_Network_2")
_SECONDS = 4  # of a race among our own settings

Workloads = Mapping[str, Workload]


def speeds_by_network(workloads: Workloads, rows: Collection[str]) -> dict[str, dict[str, Speed]]:
    """EPyT-Control is slow, so it runs on Net1 alone."""
    return {
        name: measure_speeds(workload, [row for row in rows if row != CONTROL or name == "Net1"])
        for name, workload in workloads.items()
    }


def headline_table(speeds: Mapping[str, Mapping[str, Speed]]) -> str:
    heads = ["10 s with the Gramian", "Its error", "5 min without it", "Its error", "EPANET's error at 5 min"]
    rows = []
    for name, speed in speeds.items():
        ours = [(f"**{speed[row].ratio:.1f} times**", f"{speed[row].mean_error:.4f}") for row in (FULL, LIGHT)]
        rows.append([name, *ours[0], *ours[1], f"{speed[BASELINE].mean_error:.4f}"])
    return markdown_table(["Against bare EPANET at 5 min", *heads], rows)


def speed_tables(workloads: Workloads, speeds: Mapping[str, Mapping[str, Speed]]) -> str:
    heads, tables = ["Steps per second", "Times EPANET at 5 min", "Mean error", "95th percentile"], []
    for name, workload in workloads.items():
        title = f"{name} ({len(workload.scenario.network.nodes)} nodes)"
        rows = [
            [row, f"{speed.rate:,.0f}", f"{speed.ratio:#.3g}", f"{speed.mean_error:.4f}", f"{speed.p95_error:.4f}"]
            for row, speed in sorted(speeds[name].items(), key=lambda item: item[0] != BASELINE)
        ]
        tables.append(markdown_table([title, *heads], rows))
    return "\n\n".join(tables)


def scaling_table() -> str:
    workloads = {name: Workload(_SHIPPED / f"{name}.inp", 1) for name in _BY_SIZE}
    race, rows = Race({name: workload.single_run() for name, workload in workloads.items()}, _SECONDS, 5), []
    for name, workload in workloads.items():
        network, microseconds = workload.scenario.network, 1e6 / race.rate(name)
        sizes = (len(network.nodes), len(network.links), workload.scenario.cells.sum(), microseconds)
        per_link = microseconds / len(network.links)
        shares = (per_link, workload.solves_per_step, per_link / workload.solves_per_step)
        rows.append([name, *(f"{size:,.0f}" for size in sizes), *(f"{figure:.2f}" for figure in shares)])
    heads = [
        "Nodes",
        "Links",
        "Cells",
        "Microseconds per step",
        "For each link",
        "Solves per step",
        "For each link and solve",
    ]
    return markdown_table(["Network", *heads], rows)


def msx_table() -> str:
    if not can_run_msx():
        return "Not measured: MSX needs Linux and libgomp."
    workload = Workload(NET1, 1, byproducts=BYPRODUCTS)
    day, baseline = workload.recordings[0], "EPANET-MSX"
    runs = {
        baseline: lambda: (
            HOURS / run_msx(day.operation(), workload.scenario.settings.chlorine.step, USUAL_TOLERANCE).seconds
        ),
        f"QAHC, batch of {COPIES}": workload.batch_run(workload.batch()),
        "QAHC, one environment": workload.single_run(),
    }
    race = Race(runs, _SECONDS, 5)
    rows = [[name, f"{race.rate(name):,.0f}", f"{race.ratio(name, baseline):,.0f}"] for name in runs]
    return markdown_table(["Three species on Net1, at 10 s", "Steps per second", "Times MSX"], rows)


def others_table() -> str:
    net1 = Workload(*_NETWORKS["Net1"])
    runs = {f"{threads}": net1.batch_run(net1.batch(threads=threads), time.perf_counter) for threads in (1, 2)}
    threads = ["Two threads against one, by the wall clock", f"{Race(runs, _SECONDS).ratio('2', '1'):.2f} times"]
    return markdown_table(["On Net1, with plug flow", "Figure"], [threads, *_footprint_rows()])


def _footprint_rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as cache:
        compiling, _ = _footprint(1, 0, NUMBA_CACHE_DIR=cache)
    starting, (one, _) = _footprint(1, 0)
    yield ["First run, which compiles", f"{compiling:.0f} s"]
    yield ["Later runs, from starting Python to the first steps", f"{starting:.1f} s"]
    yield ["Peak memory: one copy, and 1,024 copies", f"{one:.0f} MB, {_footprint(1024, 0)[1][0]:.0f} MB"]
    early, late = _footprint(COPIES, 1_000_000)[1]
    yield ["Peak memory of a batch: at the start, and after a million steps", f"{early:.1f} MB, {late:.1f} MB"]


def _footprint(copies: int, steps: int, **variables: str) -> tuple[float, list[float]]:
    command = [sys.executable, str(Path(__file__).with_name("footprint.py")), str(copies), str(steps)]
    start = time.perf_counter()
    output = subprocess.check_output(command, env=os.environ | variables)
    return time.perf_counter() - start, [float(line) for line in output.split()]


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    return (
        f"Measured on {named[1] if named else platform.machine()} ({os.cpu_count()} cores), {platform.system()}, "
        f"Python {platform.python_version()} and numba {numba.__version__}."
    )


_OF_OWN_NETWORKS: dict[str, Callable[[], str]] = {"scaling": scaling_table, "msx": msx_table, "others": others_table}


def measured_blocks(only: str | None, networks: Collection[str]) -> Iterator[tuple[str, str]]:
    if only in (None, "speeds", "headline"):
        workloads = {name: Workload(*_NETWORKS[name]) for name in networks}
        speeds = speeds_by_network(workloads, HEADLINE if only == "headline" else ROWS)
        yield "speeds", speed_tables(workloads, speeds)
        yield "headline", headline_table(speeds)
    yield from ((name, table()) for name, table in _OF_OWN_NETWORKS.items() if only in (None, name))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="With either option it prints, and writes nothing.")
    parser.add_argument("--only", choices=["headline", "speeds", *_OF_OWN_NETWORKS], help="this table alone")
    parser.add_argument("--networks", help=f"for the speeds: some of {','.join(_NETWORKS)}")
    arguments = parser.parse_args()
    networks = arguments.networks.split(",") if arguments.networks else list(_NETWORKS)
    for name in sorted(set(networks) - set(_NETWORKS)):
        parser.error(f"there is no network {name!r}. Choose from {', '.join(_NETWORKS)}; C-Town needs {_C_TOWN}")
    warnings.simplefilter("ignore", Notice)
    blocks = {"machine": machine()}
    for name, block in measured_blocks(arguments.only, networks):
        blocks[name] = block
        print(block, end="\n\n", flush=True)
    if not (arguments.only or arguments.networks):
        rewrite("README.md", speed=blocks.pop("headline"))
        rewrite("docs/speed.md", **blocks)


if __name__ == "__main__":
    main()
