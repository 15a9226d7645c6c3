"""The peers, each in a virtual environment of its own, because each brings its own build of EPANET."""

import json
import os
import subprocess
import sys
import venv
from pathlib import Path
from typing import Any, NamedTuple

_HERE = Path(__file__).resolve().parent


class Peer(NamedTuple):
    name: str
    script: str
    installs: tuple[str, ...]  # the arguments of each call of pip

    def run(self, **job: Any) -> dict[str, Any]:
        command = [self._python(), str(_HERE / self.script)]
        return json.loads(subprocess.check_output(command, input=json.dumps(job), text=True, env=_environment()))

    def _python(self) -> str:
        folder = _HERE.parents[1] / f".venv-bench-{self.name}"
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
