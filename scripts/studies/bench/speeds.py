"""Our speed and our chlorine error on one network, beside those of the tools that people use today."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ours import UPWIND, Water, Workload
from peers import EPANET, EPYT_CONTROL, Contestant, Peer
from timing import Race
from truth import Truth, truth_of

from qahc_env.formats.export import inp_text
from qahc_env.formats.files import write_atomically

FULL = "At 10 s with the Gramian"
BASELINE = "Bare EPANET loop, 5 min"
LIGHT = "At 5 min without it"
BY_UPWIND = "Upwind transport, at 10 s with the Gramian"
SINGLE = "One environment, at 10 s with the Gramian"
FINE_EPANET = "Bare EPANET loop, 10 s"
CONTROL = "EPyT-Control, 10 s"
HEADLINE = (FULL, BASELINE, LIGHT)  # in the order of their turns: the baseline runs between the other two

USUAL_TOLERANCE = 0.01  # mg/L, EPANET's default
_SECONDS = 8


class Speed(NamedTuple):
    rate: float
    ratio: float  # to the baseline
    mean_error: float  # mg/L, where water is delivered
    compliance_error: float | None  # the largest of any episode, in points


def measure_speeds(workload: Workload, rows: Sequence[str]) -> dict[str, Speed]:
    truth = truth_of(workload.recordings)
    with started(workload, rows) as contestants:
        race = Race({name: contestant.run for name, contestant in contestants.items()}, _SECONDS)
    return {
        name: Speed(race.rate(name), race.ratio(name, BASELINE), *_errors(contestant.water, truth))
        for name, contestant in contestants.items()
    }


@contextlib.contextmanager
def started(workload: Workload, rows: Sequence[str]) -> Iterator[dict[str, Contestant]]:
    """These contestants, ready to be timed. The peers run the exported episodes."""
    scenario = workload.scenario
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as processes:
        files = [f"{folder}/{episode}.inp" for episode in range(workload.episodes)]
        for path, recording in zip(files, workload.recordings, strict=True):
            write_atomically(path, inp_text(recording.operation()))
        job = {
            "files": files,
            "hours": workload.hours,
            "tolerance": USUAL_TOLERANCE,
            "nodes": scenario.network.node_ids,
            "pumps": scenario.pump_ids,
            "speeds": [recording.speeds.tolist() for recording in workload.recordings],
            "sensors": scenario.node_ids(scenario.sensors),
        }

        def theirs(peer: Peer, step: int) -> Contestant:
            return processes.enter_context(peer.started(folder, **job, quality_step=step))

        starters: dict[str, Callable[[], Contestant]] = {
            FULL: lambda: _batch(workload),
            BASELINE: lambda: theirs(EPANET, 300),
            LIGHT: lambda: _batch(workload, workload.as_epanet()),
            BY_UPWIND: lambda: _batch(workload, UPWIND),
            SINGLE: lambda: _single(workload),
            FINE_EPANET: lambda: theirs(EPANET, 10),
            CONTROL: lambda: theirs(EPYT_CONTROL, 10),
        }
        yield {name: starters[name]() for name in rows}


def _errors(water: Water, truth: Truth) -> tuple[float, float | None]:
    mean_error = np.abs(water.chlorine - truth.chlorine)[truth.is_delivered].mean()
    return mean_error, None if water.compliance is None else 100 * np.abs(water.compliance - truth.compliance).max()


def _batch(workload: Workload, keys: dict | None = None) -> Contestant:
    envs = workload.batch(keys)
    return Contestant(workload.water(envs), workload.batch_run(envs))


def _single(workload: Workload) -> Contestant:
    chlorine = np.array([episode.trace.chlorine[1:] for episode in workload.recordings])
    return Contestant(Water(chlorine), workload.single_run())
