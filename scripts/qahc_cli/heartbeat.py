"""Progress for work that is usually over at once: nothing at first, and then a line now and again on stderr."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from qahc_cli import output

SECONDS_BETWEEN_LINES = 5.0


@contextlib.contextmanager
def heartbeat(doing: str) -> Iterator[Callable[[str], None]]:
    """Gives a function to call with what is being done. A thread prints it, as one call to a solver may be long."""
    start, is_over = time.monotonic(), threading.Event()

    def update(now_doing: str) -> None:
        nonlocal doing
        doing = now_doing

    def beat() -> None:
        while not is_over.wait(SECONDS_BETWEEN_LINES):
            output.say(f"{time.monotonic() - start:.0f} s: {doing}")

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield update
    finally:
        is_over.set()
        thread.join()
