"""One way of timing for every contestant. The peers import it too, so it needs only the standard library."""

import statistics
import time
from collections.abc import Callable

HOURS = 24
_SECONDS = 3.0  # a shared machine can be a fifth slower for a second or so


def seconds_for(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    """The median time of a call, over some seconds of calls. The default clock counts CPU time."""
    times: list[float] = []
    while sum(times) < _SECONDS:
        start = clock()
        work()
        times.append(clock() - start)
    return statistics.median(times)
