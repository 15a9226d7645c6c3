"""Measure our speed beside EPANET's, EPyT-Control's and MSX's, and rewrite the figures of docs/speed.md."""

import argparse
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numba
from networks import C_TOWN, REAL, TASKS
from ours import COPIES, Workload
from shipped import shipped_table
from speeds import (
    BASELINE,
    BY_UPWIND,
    CONTROL,
    FINE_EPANET,
    FULL,
    HEADLINE,
    LIGHT,
    SINGLE,
    USUAL_TOLERANCE,
    Speed,
    measure_speeds,
)
from timing import Race

from qahc_env.errors import Notice
from studies.manual import NET1, markdown_table, rewrite
from studies.msx_referee import BYPRODUCTS, can_run_msx, run_msx

_NETWORKS = REAL | TASKS
_OTHER_ROWS = {"Net1": (SINGLE, BY_UPWIND, FINE_EPANET, CONTROL), "ky4": (SINGLE, BY_UPWIND, FINE_EPANET)}
_SECONDS = 4  # of a race among our own settings

Speeds = Mapping[str, Mapping[str, Speed]]  # by network and row


def headline_table(speeds: Speeds, nodes: Mapping[str, int]) -> str:
    def cells(name: str) -> list[str]:
        full, light = speeds[name][FULL], speeds[name][LIGHT]
        ours = _times(full.ratio), f"{full.mean_error:.4f}", _times(light.ratio), f"{light.mean_error:.4f}"
        return [name, f"{nodes[name]:,}", *ours, f"{speeds[name][BASELINE].mean_error:.4f}"]

    real = [name for name in speeds if name in REAL]
    rows = [cells(name) for name in real]
    if real:
        full, light = (statistics.geometric_mean(speeds[name][row].ratio for name in real) for row in (FULL, LIGHT))
        rows.append(["**Geometric mean**", "", f"**{_times(full)}**", "", f"**{_times(light)}**", "", ""])
    rows += [cells(name) for name in speeds if name not in REAL]
    heads = ["Nodes", FULL, "Its error", LIGHT, "Its error", "EPANET's error"]
    return markdown_table(["Against bare EPANET at 5 min", *heads], rows)


def _times(ratio: float) -> str:
    return f"{ratio:.1f} times"


def rates_table(speeds: Speeds) -> str:
    rows = [
        [
            name,
            *(f"{speed[row].rate:,.0f}" for row in (BASELINE, FULL, LIGHT)),
            *(f"{speed[row].compliance_error:.2f}" for row in (FULL, LIGHT)),
        ]
        for name, speed in speeds.items()
    ]
    errors = ["Compliance error at 10 s, in points", "And at 5 min"]
    return markdown_table(["Steps per second", BASELINE, FULL, LIGHT, *errors], rows)


def other_rows_table(speeds: Speeds) -> str:
    rows = [
        [name, row, f"{speed.rate:,.0f}", f"{speed.ratio:#.3g}", f"{speed.mean_error:.4f}"]
        for name, by_row in speeds.items()
        for row, speed in by_row.items()
        if row not in HEADLINE
    ]
    return markdown_table(["Network", "Run by", "Steps per second", "Times EPANET at 5 min", "Error"], rows)


def speed_tables(names: list[str], headline_only: bool) -> dict[str, str]:
    speeds, nodes = {}, {}
    for name in names:
        print(name, file=sys.stderr)
        workload = Workload(*_NETWORKS[name])
        speeds[name] = measure_speeds(workload, HEADLINE + (() if headline_only else _OTHER_ROWS.get(name, ())))
        nodes[name] = len(workload.scenario.network.nodes)
    tables = {"speed": headline_table(speeds, nodes), "rates": rates_table(speeds)}
    return tables if headline_only else tables | {"other_rows": other_rows_table(speeds)}


def msx_table() -> str:
    if not can_run_msx():
        return "Not measured: MSX needs Linux and libgomp."
    workload = Workload(NET1, 1, byproducts=BYPRODUCTS)
    day, step = workload.recordings[0].operation(), workload.scenario.settings.chlorine.step
    runs = {
        "EPANET-MSX": lambda: workload.hours / run_msx(day, step, USUAL_TOLERANCE).seconds,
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


_FURTHER_TABLES: dict[str, Callable[[], str]] = {"shipped": shipped_table, "msx": msx_table, "others": others_table}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="With either option it prints, and writes nothing.")
    parser.add_argument("--only", choices=["headline", "speeds", *_FURTHER_TABLES], help="this table alone")
    parser.add_argument("--networks", help=f"for the speeds: some of {','.join(_NETWORKS)}")
    arguments = parser.parse_args()
    networks = arguments.networks.split(",") if arguments.networks else list(_NETWORKS)
    if unknown := set(networks) - set(_NETWORKS):
        name = min(unknown)
        parser.error(f"there is no network {name!r}. Choose from {', '.join(_NETWORKS)}; C-Town needs {C_TOWN}")
    warnings.simplefilter("ignore", Notice)
    blocks = {"machine": machine()}
    if arguments.only in (None, "speeds", "headline"):
        blocks |= speed_tables(networks, arguments.only == "headline")
        print(*blocks.values(), sep="\n\n", end="\n\n", flush=True)
    for name, table in _FURTHER_TABLES.items():
        if arguments.only in (None, name):
            blocks[name] = table()
            print(blocks[name], end="\n\n", flush=True)
    if not (arguments.only or arguments.networks):
        rewrite("README.md", speed=blocks["speed"])
        rewrite("docs/speed.md", **blocks)


if __name__ == "__main__":
    main()
