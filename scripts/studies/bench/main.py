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
from collections.abc import Callable, Mapping
from pathlib import Path

import numba
from ours import COPIES, Workload
from speeds import BASELINE, FULL, LIGHT, USUAL_TOLERANCE, Speed, measure_speeds
from timing import HOURS, Race

from qahc_env.errors import Notice
from qahc_env.formats.epanet.library import package_folder
from studies.manual import NET1, RICHMOND, ROOT, markdown_table, rewrite, table_of_records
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


def headline_table(speeds: Mapping[str, Mapping[str, Speed]]) -> str:
    heads = ["10 s with the Gramian", "Its error", "5 min without it", "Its error", "EPANET's error at 5 min"]
    rows = []
    for name, speed in speeds.items():
        ours = [(f"**{speed[row].ratio:.1f} times**", f"{speed[row].mean_error:.4f}") for row in (FULL, LIGHT)]
        rows.append([name, *ours[0], *ours[1], f"{speed[BASELINE].mean_error:.4f}"])
    return markdown_table(["Against bare EPANET at 5 min", *heads], rows)


def speed_tables(workloads: Mapping[str, Workload], speeds: Mapping[str, Mapping[str, Speed]]) -> str:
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
    race = Race({name: workload.single_run() for name, workload in workloads.items()}, _SECONDS, 5)
    return table_of_records([_scaling_row(name, workloads[name], 1e6 / race.rate(name)) for name in workloads])


def _scaling_row(name: str, workload: Workload, microseconds: float) -> dict[str, str]:
    network = workload.scenario.network
    return {
        "Network": name,
        "Nodes": f"{len(network.nodes):,}",
        "Links": f"{len(network.links):,}",
        "Cells": f"{workload.scenario.cells.sum():,.0f}",
        "Microseconds per step": f"{microseconds:,.0f}",
        "For each link": f"{microseconds / len(network.links):.2f}",
        "Solves per step": f"{workload.solves_per_step:.2f}",
        "For each link and solve": f"{microseconds / len(network.links) / workload.solves_per_step:.2f}",
    }


def msx_table() -> str:
    if not can_run_msx():
        return "Not measured: MSX needs Linux and libgomp."
    workload = Workload(NET1, 1, byproducts=BYPRODUCTS)
    day, step = workload.recordings[0].operation(), workload.scenario.settings.chlorine.step
    runs = {
        "EPANET-MSX": lambda: HOURS / run_msx(day, step, USUAL_TOLERANCE).seconds,
        f"QAHC, batch of {COPIES}": workload.batch_run(workload.batch()),
        "QAHC, one environment": workload.single_run(),
    }
    race = Race(runs, _SECONDS, 5)
    rows = [[name, f"{race.rate(name):,.0f}", f"{race.ratio(name, 'EPANET-MSX'):,.0f}"] for name in runs]
    return markdown_table(["Three species on Net1, at 10 s", "Steps per second", "Times MSX"], rows)


def others_table() -> str:
    net1 = Workload(*_NETWORKS["Net1"])
    runs = {f"{threads}": net1.batch_run(net1.batch(threads=threads), time.perf_counter) for threads in (1, 2)}
    gain = Race(runs, _SECONDS).ratio("2", "1")
    with tempfile.TemporaryDirectory() as cache:
        compiling, _ = _footprint(1, 0, NUMBA_CACHE_DIR=cache)
    starting, (one, _) = _footprint(1, 0)
    _, (many, _) = _footprint(1024, 0)
    _, (early, late) = _footprint(COPIES, 1_000_000)
    rows = [
        ["Two threads against one, by the wall clock", f"{gain:.2f} times"],
        ["First run, which compiles", f"{compiling:.0f} s"],
        ["Later runs, from starting Python to the first steps", f"{starting:.1f} s"],
        ["Peak memory: one copy, and 1,024 copies", f"{one:.0f} MB, {many:.0f} MB"],
        ["Peak memory of a batch: at the start, and after a million steps", f"{early:.1f} MB, {late:.1f} MB"],
    ]
    return markdown_table(["On Net1, with plug flow", "Figure"], rows)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="With either option it prints, and writes nothing.")
    parser.add_argument("--only", choices=["headline", "speeds", *_OF_OWN_NETWORKS], help="this table alone")
    parser.add_argument("--networks", help=f"for the speeds: some of {','.join(_NETWORKS)}")
    arguments = parser.parse_args()
    networks = arguments.networks.split(",") if arguments.networks else list(_NETWORKS)
    if unknown := set(networks) - set(_NETWORKS):
        name = min(unknown)
        parser.error(f"there is no network {name!r}. Choose from {', '.join(_NETWORKS)}; C-Town needs {_C_TOWN}")
    warnings.simplefilter("ignore", Notice)
    blocks = {"machine": machine()}
    if arguments.only in (None, "speeds", "headline"):
        workloads = {name: Workload(*_NETWORKS[name]) for name in networks}
        speeds = {  # EPyT-Control is slow, so it runs on Net1 alone
            name: measure_speeds(workload, headline_only=arguments.only == "headline", with_control=name == "Net1")
            for name, workload in workloads.items()
        }
        blocks |= {"speeds": speed_tables(workloads, speeds), "headline": headline_table(speeds)}
        print(blocks["speeds"], blocks["headline"], sep="\n\n", end="\n\n", flush=True)
    for name, table in _OF_OWN_NETWORKS.items():
        if arguments.only in (None, name):
            blocks[name] = table()
            print(blocks[name], end="\n\n", flush=True)
    if not (arguments.only or arguments.networks):
        rewrite("README.md", speed=blocks.pop("headline"))
        rewrite("docs/speed.md", **blocks)


if __name__ == "__main__":
    main()
