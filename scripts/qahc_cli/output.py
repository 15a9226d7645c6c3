"""Results go to stdout and all else to stderr. Users' text is never read as markup or as terminal codes."""

import contextlib
import ctypes
import io
import json
import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Column, Table

_JSON_FORMAT = 1
_PIPE_WIDTH = 240
_COLUMN_GAP = 3
_SECONDS_BETWEEN_LINES = 5.0

Columns = Mapping[str, Sequence[object]]


def plain(text: object) -> str:
    return "".join(letter if letter.isprintable() or letter == "\n" else ascii(letter)[1:-1] for letter in str(text))


def escape_what_cannot_be_encoded() -> None:
    """A pipe on Windows is cp1252, and ids may be in any alphabet."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def say(message: str) -> None:
    print(plain(message), file=sys.stderr)


def console() -> Console:
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else _PIPE_WIDTH)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps({"format": _JSON_FORMAT} | content))


def print_lines(*lines: str) -> None:
    print(plain("\n".join(lines)))


def table_of(headers: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> Table:
    """The columns after the first `text_columns` hold numbers."""
    columns = [
        Column(_cell(header), justify="left" if at < text_columns else "right", overflow="fold")
        for at, header in enumerate(headers)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*map(_cell, row))
    return table


def _cell(text: object) -> str:
    """Escaped before it is measured, so that the columns line up."""
    encoding = sys.stdout.encoding or "utf-8"
    return plain(text).encode(encoding, "backslashreplace").decode(encoding)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]], text_columns: int = 1) -> None:
    console().print(table_of(headers, rows, text_columns))


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with how much is done and the total."""
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as progress:
        bar = progress.add_task(description, total=None)
        yield lambda done, total: progress.update(bar, completed=done, total=total)


@contextlib.contextmanager
def activity(doing: str) -> Iterator[Callable[[str], None]]:
    """Gives a function to call with what is being done. A terminal shows each, and a log a line now and again."""
    last_line = time.monotonic()

    def show(doing: str) -> None:
        nonlocal last_line
        status.update(doing)
        if not status.console.is_terminal and time.monotonic() >= last_line + _SECONDS_BETWEEN_LINES:
            last_line = time.monotonic()
            say(doing)

    with Console(stderr=True).status(doing, spinner="line") as status:
        yield show


@contextlib.contextmanager
def stdout_kept_clear() -> Iterator[None]:
    """Send to stderr whatever a policy, a solver or a worker process prints."""
    _flush_stdout()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush_stdout()
        os.dup2(saved, 1)
        os.close(saved)


def print_steps(times: Columns, columns: Columns, text_columns: int = 1) -> None:
    """Print a row per step. Columns that do not fit on the screen go into further tables, each with the `times`."""
    for group in _groups_that_fit(columns, beside=times):
        table = {**times, **group}
        print_table(list(table), zip(*table.values(), strict=True), text_columns)
    print_lines("Levels are those at the end of each step.")


def _groups_that_fit(columns: Columns, beside: Columns) -> Iterator[dict[str, Sequence[object]]]:
    """Split columns, by header, into tables that are no wider than the screen when each also has those `beside`."""
    room = console().width - _COLUMN_GAP - sum(_width_of(*column) for column in beside.items())
    group: dict[str, Sequence[object]] = {}
    used = 0
    for header, values in columns.items():
        width = _width_of(header, values)
        if group and used + width > room:
            yield group
            group, used = {}, 0
        group[header] = values
        used += width
    yield group


def _width_of(header: str, values: Sequence[object]) -> int:
    return max(map(len, [*header.split("\n"), *map(str, values)])) + _COLUMN_GAP


def end_stdout() -> None:
    """Send to stderr what is printed as the process exits. C++ and Fortran keep buffers of their own until then."""
    with contextlib.suppress(OSError):  # Python reports a closed pipe or a full disk as it exits
        sys.stdout.flush()
        os.dup2(2, 1)


def _flush_stdout() -> None:
    """Flush Python's buffer and C's, which hold text back unless they write to a terminal."""
    sys.stdout.flush()
    ctypes.CDLL("ucrtbase" if os.name == "nt" else None).fflush(None)


def markdown_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (headers, ["---"] * len(headers), *rows))
