"""A thin ctypes handle on the EPANET 2.3 library that the epyt package ships."""

import contextlib
import ctypes
import functools
import importlib.util
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from qahc_env import limits
from qahc_env.errors import InputError
from qahc_env.formats.epanet.codes import Count, Link, Node, Option, Time
from qahc_env.formats.epanet.lines import LINK_SECTIONS, in_sections
from qahc_env.formats.epanet.scratch import ScratchFolder, scratch_folder
from qahc_env.formats.epanet.text import InpText
from qahc_env.physics.hydraulics.elimination import plan_elimination

_LIBRARY_FILES = {"linux": "glnx/libepanet2.so", "darwin": "mac/libepanet2.dylib", "win32": "win/epanet2.dll"}
_FIRST_ERROR = 100  # lower codes are warnings
_OUTPUT_TYPES: dict[str, Any] = {"i": ctypes.c_int, "l": ctypes.c_long, "d": ctypes.c_double}


class ToolkitError(Exception):
    def __init__(self, code: int) -> None:
        message = ctypes.create_string_buffer(256)
        _library().EN_geterror(code, message, 255)
        super().__init__(message.value.decode("latin-1"))


def package_folder(package: str) -> Path:
    """Where a package is installed, found without the seconds that importing it takes."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise InputError(f"The package {package} is missing: install it with `pip install {package}`")
    return Path(spec.origin).parent


@functools.cache
def _library() -> ctypes.CDLL:
    try:
        return ctypes.CDLL(str(package_folder("epyt") / "libraries" / _LIBRARY_FILES[sys.platform]))
    except (KeyError, OSError) as error:
        raise InputError(
            f"epyt has no EPANET library that loads on {sys.platform} {platform.machine()} ({error}). It has them for "
            "Linux and Windows on x86-64 and for macOS on arm64: use one of those, or an x86-64 container."
        ) from None


class Project:
    """An open EPANET project. Indices start at 1 and values are in the file's units, as in the toolkit."""

    def __init__(self, encoding: str, scratch: ScratchFolder) -> None:
        self.scratch = scratch  # a folder that lasts as long as it is open
        self._handle = ctypes.c_void_p()
        self._encoding = encoding
        self.warnings: set[int] = set()
        _library().EN_createproject(ctypes.byref(self._handle))

    def call(self, function: str, *inputs: Any, returns: str = "") -> Any:
        """Call `EN_<function>`. `returns` has a letter for each output: int, long, double or string."""
        outputs = [ctypes.create_string_buffer(256) if kind == "s" else _OUTPUT_TYPES[kind]() for kind in returns]
        arguments = [ctypes.c_double(value) if isinstance(value, float) else value for value in inputs]
        code = getattr(_library(), "EN_" + function)(self._handle, *arguments, *map(ctypes.byref, outputs))
        if code >= _FIRST_ERROR:
            raise ToolkitError(code)
        if code:
            self.warnings.add(code)
        values = [out.value for out in outputs]
        values = [value.decode(self._encoding, "replace") if isinstance(value, bytes) else value for value in values]
        return values[0] if len(values) == 1 else values

    def count(self, what: Count) -> int:
        return self.call("getcount", what, returns="i")

    def indices(self, what: Count) -> range:
        return range(1, self.count(what) + 1)

    def option(self, what: Option) -> float:
        return self.call("getoption", what, returns="d")

    def time(self, what: Time) -> int:
        return self.call("gettimeparam", what, returns="l")

    def set_time(self, what: Time, seconds: int) -> None:
        self.call("settimeparam", what, ctypes.c_long(seconds))

    def values(self, what: Node | Link) -> np.ndarray:
        """One property of every node, or of every link."""
        of_nodes = isinstance(what, Node)
        values = np.zeros(self.count(Count.NODES if of_nodes else Count.LINKS))
        self.call("getnodevalues" if of_nodes else "getlinkvalues", what, ctypes.c_void_p(values.ctypes.data))
        return values

    def close(self) -> None:
        if self._handle:
            _library().EN_close(self._handle)
            _library().EN_deleteproject(self._handle)
            self._handle = ctypes.c_void_p()


@contextlib.contextmanager
def open_project(text: InpText) -> Iterator[Project]:
    """Open a file's text in a scratch folder. A fault in it becomes an `InputError` that names its line."""
    with scratch_folder() as scratch:
        source, report = scratch.folder / "network.inp", scratch.folder / "report"
        # Unless a file is named for the hydraulics, EPANET keeps them in the current directory.
        hydraulics = b'"%b"' % scratch.for_epanet("hydraulics")
        padding = b" " * len(hydraulics)  # see `text.padded`
        source.write_bytes(b"[OPTIONS]\nHYDRAULICS SAVE %b ;%b\n%b" % (hydraulics, padding, text.for_epanet()))
        project = Project(text.encoding, scratch)
        try:
            project.call("open", scratch.for_epanet(source.name), scratch.for_epanet(report.name), b"")
            _check_density(text)
            project.call("openH")  # only this finds unlinked junctions and missing pump curves
            project.call("closeH")
            yield project
        except ToolkitError as error:
            project.close()  # flushes the report
            details = report.read_text(text.encoding, "replace") if report.exists() else ""
            raise text.explain(details, str(error)) from None
        finally:
            project.close()


def _check_density(text: InpText) -> None:
    """Refuse a network that is too densely linked before EPANET orders its matrix, where it would stall."""
    junctions = in_sections(text.lines, "JUNCTIONS")
    nodes = [line.word(0) for line in junctions + in_sections(text.lines, "RESERVOIRS", "TANKS")]
    index = {name: at for at, name in enumerate(nodes)}
    links = in_sections(text.lines, *LINK_SECTIONS)
    ends = np.array([[index.get(line.word(end), len(nodes)) for line in links] for end in (1, 2)], int)
    for name, count in zip(nodes, np.bincount(ends.ravel()).tolist(), strict=False):
        limits.check(text.name, f"links at node {name}", count, limits.LINKS_AT_A_NODE)
    plan_elimination(text.name, len(junctions), *ends)
