"""A temporary folder that EPANET can find.

EPANET opens files with C's narrow `fopen`, which on Windows reads a name in the system's code page and not in UTF-8.
It also takes one path from a line of the input file, where a semicolon would start a comment.
"""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from qahc_env.errors import InputError

_LONGEST_FOLDER = 240  # bytes: EPANET cuts a path off at 259
_NOT_IN_A_LINE = b';"\r\n'
_CODE_PAGE = "mbcs" if sys.platform == "win32" else None


class ScratchFolder(NamedTuple):
    folder: Path
    spelling: bytes

    def for_epanet(self, file: str) -> bytes:
        return self.spelling + os.fsencode(os.sep + file)


@contextlib.contextmanager
def scratch_folder() -> Iterator[ScratchFolder]:
    """A new folder in the user's temporary one if EPANET can be given its name, or else in one of the system's."""
    for parent in (tempfile.gettempdir(), *_system_folders()):
        try:
            made = tempfile.TemporaryDirectory(prefix="qahc-", dir=parent)
        except OSError:
            continue
        with made as folder:
            if spelling := _spelling(folder):
                yield ScratchFolder(Path(folder), spelling)
                return
    raise InputError(
        f"{tempfile.gettempdir()}: EPANET cannot use this temporary folder. Set the environment variable TMPDIR to a "
        "folder that you can write to, with a short path of plain ASCII letters"
    )


def _spelling(folder: str) -> bytes | None:
    try:
        spelling = folder.encode(_CODE_PAGE) if _CODE_PAGE else os.fsencode(folder)
    except UnicodeEncodeError:
        return None
    return spelling if len(spelling) <= _LONGEST_FOLDER and set(_NOT_IN_A_LINE).isdisjoint(spelling) else None


def _system_folders() -> list[str]:
    if sys.platform == "win32":
        return [os.environ[name] for name in ("PROGRAMDATA", "PUBLIC") if name in os.environ]
    return ["/tmp", "/var/tmp"]
