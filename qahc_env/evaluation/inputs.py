"""What a user's policy takes from outside. One episode cannot show that the others would still be played alike."""

import functools
import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
from pathlib import Path
from typing import Any

OWN_PACKAGES = ("qahc_env", "qahc_baselines", "qahc_agents", "qahc_cli")
BUILT_IN = "built in"  # the inputs of a baseline or an agent, which reads nothing that results do not name

# Any other installed package may read in ways that Python does not report, or be upgraded.
_PLAIN_PACKAGES = [
    Path(spec.origin).parent
    for name in (*OWN_PACKAGES, "gymnasium", "llvmlite", "numba", "numpy", "scipy")
    if (spec := importlib.util.find_spec(name)) and spec.origin
]
_OTHER_SOURCES = {"subprocess.Popen", "os.system", "os.fork", "socket.connect", "sqlite3.connect", "ctypes.dlopen"}
# Python reports no look at a variable, an argument or a folder, so source that names one is not trusted.
_LOOKS_AROUND = re.compile(rb"\b(environ|getenv|argv|exists|is_?file|is_?dir|stat|listdir|scandir|iterdir|r?glob)\b")
_listening: list["FilesRead"] = []


class FilesRead:
    """The files, modules among them, that are read within any `with` block of this object."""

    def __init__(self) -> None:
        self.opened: set[str] = set()
        self.is_known = True
        self._contents: set[str] = set()

    def __enter__(self) -> None:
        _listen()
        _listening.append(self)

    def __exit__(self, *error: object) -> None:
        _listening.remove(self)

    def digest(self) -> str | None:
        """Of all that has been read so far. None if something may have been read that cannot be checked."""
        while self.opened:
            self._add(Path(self.opened.pop()))
        return hashlib.sha256(repr(sorted(self._contents)).encode()).hexdigest()[:16] if self.is_known else None

    def _add(self, file: Path) -> None:
        if file.parent.name == "__pycache__":
            file = file.parents[1] / f"{file.name.rsplit('.', 2)[0]}.py"
        if any(map(file.is_relative_to, _PLAIN_PACKAGES)) or "qahc-kernels-" in str(file):
            return
        if {"site-packages", "dist-packages"}.intersection(file.parts):
            self.is_known = False
        elif not file.is_relative_to(sysconfig.get_path("stdlib")) and os.path.exists(file):
            if not (file.is_file() and os.access(file, os.R_OK)):
                self.is_known = False
                return
            if file.suffix == ".py" and _LOOKS_AROUND.search(file.read_bytes()):
                self.is_known = False
            with file.open("rb") as content:
                self._contents.add(f"{file.name} {hashlib.file_digest(content, 'sha256').hexdigest()}")


@functools.cache
def _listen() -> None:
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    for inputs in _listening:
        if event in _OTHER_SOURCES:
            inputs.is_known = False
        elif event == "open" and not isinstance(arguments[0], int) and not arguments[2] & os.O_WRONLY:
            inputs.opened.add(os.path.abspath(os.fsdecode(arguments[0])))
        elif event == "import" and arguments[1]:  # a compiled module
            inputs.opened.add(os.path.abspath(arguments[1]))
