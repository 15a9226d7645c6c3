"""One way of timing for every contestant. The peers import it too, so it needs only the standard library."""

import time
from collections.abc import Callable

HOURS = 24
_SECONDS = 3.0


def seconds_for(work: Callable[[], object], clock: Callable[[], float] = time.process_time) -> float:
    """The least time of a call, as timeit advises: others on a shared host only ever add to it."""
    times: list[float] = []
    while sum(times) < _SECONDS:
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)
