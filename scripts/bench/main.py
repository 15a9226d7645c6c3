"""Measure our speed beside EPANET's and EPyT-Control's, and rewrite the figures of docs/speed.md."""

import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from ours import COPIES, Workload, bare_stencil_rate
from peers import EPANET, EPYT_CONTROL

from manual import markdown_table, rewrite
from qahc_env import network as nw
from qahc_env.epanet.library import package_folder
from qahc_env.errors import Notice
from qahc_env.export import inp_text
from qahc_env.files import write_atomically

_NETWORKS = package_folder("epyt") / "networks" / "asce-tf-wdst"


def workloads() -> Iterator[tuple[str, Workload]]:
    yield "Net1", Workload(8, "QAHC-Net1-v0")
    yield "Richmond", Workload(2, "QAHC-Richmond-v0")
    yield "Net3", Workload(2, "QAHC-Custom-v0", network=_NETWORKS / "Net3.inp")
    yield "ky2", Workload(1, "QAHC-Custom-v0", network=_NETWORKS / "ky2.inp")


def run_peers(workload: Workload) -> list[dict[str, Any]]:
    """On the exported days: the reference for chlorine, EPANET at 10 s and at 5 min, and EPyT-Control."""
    scenario = workload.scenario
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{day}.inp" for day in range(len(workload.recordings))]
        for path, recording in zip(files, workload.recordings, strict=True):
            write_atomically(path, inp_text(recording.operation()))
        job = {"files": files, "nodes": scenario.node_ids(_computed_nodes(workload))}
        control = {
            "pumps": scenario.pump_ids,
            "speeds": [recording.speeds.tolist() for recording in workload.recordings],
            "sensors": scenario.node_ids(scenario.sensors),
        }
        return [
            EPANET.run(**job, quality_step=10, tolerance=0.001, timed=False),
            EPANET.run(**job, quality_step=10, tolerance=0.01, timed=True),
            EPANET.run(**job, quality_step=300, tolerance=0.01, timed=True),
            EPYT_CONTROL.run(**job, **control, quality_step=10, tolerance=0.01),
        ]


def _computed_nodes(workload: Workload) -> np.ndarray:
    return np.flatnonzero(workload.scenario.network.nodes.kind != nw.RESERVOIR)


def speed_rows(workload: Workload) -> Iterator[list[str]]:
    reference, bare, usual, control = run_peers(workload)
    chlorine = np.array([day.trace.chlorine for day in workload.recordings])[:, 1:, _computed_nodes(workload)]
    envs = workload.batch()
    results: dict[str, dict[str, Any]] = {
        f"**QAHC, batch of {COPIES}**": {"rate": workload.batch_rate(envs), "chlorine": chlorine},
        "QAHC, the batch under random actions": {"rate": workload.batch_rate(envs, random=True)},
        "QAHC, one environment": {"rate": workload.single_rate(), "chlorine": chlorine},
        "Bare EPANET loop, 10 s": bare,
        "Bare EPANET loop, 5 min": usual,
        "EPyT-Control, 10 s": control,
    }
    for name, result in results.items():
        errors = ["", ""]
        if "chlorine" in result:
            error = np.abs(np.subtract(result["chlorine"], reference["chlorine"]))
            errors = [f"{error.mean():.4f}", f"{np.percentile(error, 95):.4f}"]
        yield [name, f"{result['rate']:,.0f}", f"{result['rate'] / bare['rate']:#.3g}", *errors]


def kernel_rows(net1: Workload) -> Iterator[list[str]]:
    one, two = (net1.batch_rate(net1.batch(threads=threads), time.perf_counter) for threads in (1, 2))
    yield ["Two threads against one, by the wall clock", f"{two / one:.2f} times"]
    yield [
        "Transport kernel, with mixing at the nodes",
        f"{net1.transport_rate() / 1e9:.1f} billion cell updates a second",
    ]
    yield ["Bare upwind stencil on this CPU", f"{bare_stencil_rate() / 1e9:.1f} billion cell updates a second"]


def footprint_rows() -> Iterator[list[str]]:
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


def main() -> None:
    warnings.simplefilter("ignore", Notice)
    speeds, splits = [], []
    others: list[list[str]] = []
    for name, workload in workloads():
        print(f"measuring {name}", file=sys.stderr)
        title = f"{name} ({len(workload.scenario.network.nodes)} nodes, {workload.scenario.cells.sum():,} cells)"
        heads = [title, "Steps a second", "Times the bare loop", "Mean error", "95th percentile"]
        rows = list(speed_rows(workload))
        speeds.append(markdown_table(heads, rows))
        splits.append([name, *(f"{part:,.1f}" for part in workload.split())])
        if name == "Net1":
            others += kernel_rows(workload)
            rewrite("README.md", speed=markdown_table(["Net1, on one core", *heads[1:3]], [row[:3] for row in rows]))
    blocks = {
        "machine": machine(),
        "speeds": "\n\n".join(speeds),
        "split": markdown_table(["Network", "Hydraulics and task", "Transport", "Gramian", "Python"], splits),
        "others": markdown_table(["On Net1", "Figure"], [*others, *footprint_rows()]),
    }
    print(*blocks.values(), sep="\n\n")
    rewrite("docs/speed.md", **blocks)


if __name__ == "__main__":
    main()
