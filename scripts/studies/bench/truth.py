"""The reference for chlorine: EPANET at 10 s, as `qahc verify` runs it.

On a large network that takes many minutes, so each result is kept, under a digest of the file that was run.
"""

import hashlib
import io
import sys
from typing import Any, NamedTuple

import numpy as np

from qahc_env.formats.export import inp_text
from qahc_env.formats.files import write_atomically
from qahc_env.task.recording import Recording
from qahc_env.verification import verify_operation
from studies.manual import ROOT

_FOLDER = ROOT / "runs" / "bench"


class Truth(NamedTuple):
    """Each has a first axis of episodes."""

    chlorine: np.ndarray  # by hour and node
    is_delivered: np.ndarray
    compliance: np.ndarray


def truth_of(recordings: list[Recording]) -> Truth:
    episodes = [_of_episode(recording) for recording in recordings]
    return Truth(*(np.array([episode[name] for episode in episodes]) for name in Truth._fields))


def _of_episode(recording: Recording) -> dict[str, np.ndarray]:
    operation = recording.operation()
    path = _FOLDER / f"{hashlib.sha256(inp_text(operation).encode()).hexdigest()[:16]}.npz"
    if not path.exists():
        print(f"running {operation.network.name} in EPANET at 10 s", file=sys.stderr)
        epanet: Any = verify_operation(operation, recording.trace).epanet
        saved = io.BytesIO()
        np.savez(saved, chlorine=epanet.chlorine[1:], is_delivered=epanet.is_supplied, compliance=epanet.compliance)
        write_atomically(path, saved.getvalue())
    with np.load(path) as arrays:
        return dict(arrays)
