"""One way of timing for every contestant. The peers import it too, so it needs only the standard library."""

import json
import os
import statistics
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

_RUN_SECONDS = 0.03

Run = Callable[[], float]  # times one short run, and returns its steps per second


def rate_of(work: Callable[[], object], steps: int, clock: Callable[[], float] = time.process_time) -> float:
    """Steps per second of one short run. `work` takes `steps`, and is repeated until the clock can measure it."""
    start, calls = clock(), 0
    while (seconds := clock() - start) < _RUN_SECONDS:
        work()
        calls += 1
    return calls * steps / seconds


class Race:
    """The contestants take turns, so that a slow spell of a shared host falls on all of them alike."""

    def __init__(self, runs: Mapping[str, Run], seconds: float, fewest_rounds: int = 7) -> None:
        self._rounds: list[dict[str, float]] = []
        end = time.perf_counter() + seconds
        while len(self._rounds) < fewest_rounds or time.perf_counter() < end:
            self._rounds.append({name: run() for name, run in runs.items()})

    def rate(self, name: str) -> float:
        return statistics.median(rates[name] for rates in self._rounds)

    def ratio(self, name: str, baseline: str) -> float:
        return statistics.median(rates[name] / rates[baseline] for rates in self._rounds)


def serve(prepare: Callable[[dict[str, Any]], tuple[Any, Run]]) -> None:
    """A peer's main. It answers a line of JSON with its chlorine, and each further line with the rate of a run."""
    with open(os.dup(sys.stdout.fileno()), "w") as answers:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that what a library prints is no answer
        chlorine, run = prepare(json.loads(input()))
        print(json.dumps(chlorine), file=answers, flush=True)
        for _ in sys.stdin:
            print(run(), file=answers, flush=True)
