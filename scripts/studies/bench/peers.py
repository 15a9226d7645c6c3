"""The peers, each in a virtual environment of its own, because each brings its own build of EPANET."""

import contextlib
import json
import os
import subprocess
import sys
import venv
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ours import Water
from timing import Run

_HERE = Path(__file__).resolve().parent


class Contestant(NamedTuple):
    water: Water
    run: Run


class Peer(NamedTuple):
    name: str
    script: str
    installs: tuple[str, ...]  # the arguments of each call of pip

    @contextlib.contextmanager
    def started(self, folder: str, **job: Any) -> Iterator[Contestant]:
        """A process that waits, with its files open, to time a run whenever it is asked. `folder` is for scratch."""
        command, pipe = [self._python(), str(_HERE / self.script)], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=folder, env=_environment()) as process:

            def ask(question: Any = None) -> Any:
                print(json.dumps(question), file=process.stdin, flush=True)
                if not (answer := process.stdout and process.stdout.readline()):
                    sys.exit(f"the peer {self.name} has stopped")
                return json.loads(answer)

            yield Contestant(Water(np.array(ask(job))), ask)

    def _python(self) -> str:
        folder = _HERE.parents[2] / f".venv-bench-{self.name}"
        python, stamp = str(folder / ("Scripts" if os.name == "nt" else "bin") / "python"), folder / "installed"
        if not stamp.exists() or stamp.read_text() != str(self.installs):
            print(f"installing {self.name} into {folder}", file=sys.stderr)
            venv.create(folder, with_pip=True, symlinks=os.name != "nt")
            for arguments in self.installs:
                subprocess.check_call([python, "-m", "pip", "install", "-q", *arguments.split()], env=_environment())
            stamp.write_text(str(self.installs))
        return python


def _environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


EPANET = Peer("epanet", "epanet_loop.py", ("owa-epanet==2.3.5",))
# Its environments do not import torch, which it would otherwise bring.
EPYT_CONTROL = Peer(
    "epyt-control", "epyt_control_loop.py", ("epyt-flow==0.17.3 gymnasium", "--no-deps epyt-control==0.7.1")
)
