"""Our speed and our chlorine error on one network, beside those of the tools that people use today."""

import contextlib
import tempfile
from typing import Any, NamedTuple

import numpy as np
from ours import AS_EPANET, COPIES, UPWIND, Workload
from peers import EPANET, EPYT_CONTROL, Contestant, Peer
from timing import Race

from qahc_env.formats.export import inp_text
from qahc_env.formats.files import write_atomically
from qahc_env.verification import verify_operation

FULL = f"Plug flow at 10 s with the Gramian, batch of {COPIES}"
BASELINE = "Bare EPANET loop, 5 min"
LIGHT = f"Plug flow at 5 min without it, batch of {COPIES}"
CONTROL = "EPyT-Control, 10 s"
HEADLINE = (FULL, BASELINE, LIGHT)

USUAL_TOLERANCE = 0.01  # mg/L, EPANET's default
_SECONDS = 8


class Speed(NamedTuple):
    rate: float
    ratio: float  # to the baseline
    mean_error: float  # mg/L, where water is delivered
    p95_error: float


def measure_speeds(workload: Workload, headline_only: bool, with_control: bool) -> dict[str, Speed]:
    """The peers run the exported days. The reference for chlorine is EPANET at 10 s, as `qahc verify` runs it."""
    scenario = workload.scenario
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as processes:
        files = [f"{folder}/{day}.inp" for day in range(workload.days)]
        for path, recording in zip(files, workload.recordings, strict=True):
            write_atomically(path, inp_text(recording.operation()))
        job = {
            "files": files,
            "tolerance": USUAL_TOLERANCE,
            "nodes": scenario.network.node_ids,
            "pumps": scenario.pump_ids,
            "speeds": [recording.speeds.tolist() for recording in workload.recordings],
            "sensors": scenario.node_ids(scenario.sensors),
        }

        def theirs(peer: Peer, step: int) -> Contestant:
            return processes.enter_context(peer.started(folder, **job, quality_step=step))

        starters = {  # in the order of their turns: the baseline runs between the two that it matters most to
            FULL: lambda: _batch(workload),
            BASELINE: lambda: theirs(EPANET, 300),
            LIGHT: lambda: _batch(workload, AS_EPANET),
            f"Upwind at 10 s with the Gramian, batch of {COPIES}": lambda: _batch(workload, UPWIND),
            "Plug flow at 10 s with the Gramian, one environment": lambda: _single(workload),
            "Bare EPANET loop, 10 s": lambda: theirs(EPANET, 10),
            CONTROL: lambda: theirs(EPYT_CONTROL, 10),
        }
        rows = HEADLINE if headline_only else [row for row in starters if row != CONTROL or with_control]
        contestants = {name: starters[name]() for name in rows}
        race = Race({name: contestant.run for name, contestant in contestants.items()}, _SECONDS)
    days: list[Any] = [verify_operation(day.operation(), day.trace).epanet for day in workload.recordings]
    reference, is_delivered = np.array([day.chlorine[1:] for day in days]), np.array([day.is_supplied for day in days])
    errors = {name: np.abs(each.chlorine - reference)[is_delivered] for name, each in contestants.items()}
    return {
        name: Speed(race.rate(name), race.ratio(name, BASELINE), error.mean(), float(np.percentile(error, 95)))
        for name, error in errors.items()
    }


def _batch(workload: Workload, keys: dict | None = None) -> Contestant:
    envs = workload.batch(keys)
    return Contestant(workload.chlorine(envs), workload.batch_run(envs))


def _single(workload: Workload) -> Contestant:
    return Contestant(np.array([day.trace.chlorine[1:] for day in workload.recordings]), workload.single_run())
