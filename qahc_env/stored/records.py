"""The formats of results, weights, checkpoints and plans' states, and their migrations."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from qahc_env.errors import InputError

RESULTS = "qahc results"
WEIGHTS, CHECKPOINT = "qahc weights", "qahc checkpoint"
STATE = "qahc plan state"
# The newest of each kind, which is the one written. Earlier ones lack fields that have defaults: the `parts` of their
# fingerprint or, in a checkpoint of format 2, what the checks of the coarser grids found.
FORMATS = {RESULTS: 3, WEIGHTS: 3, CHECKPOINT: 3, STATE: 1}


def migrated(path: Path, kind: str, record: dict[str, Any]) -> dict[str, Any]:
    """The fields of a record as the newest format has them, without `format` itself."""
    fields = dict(record)
    found = fields.pop("format", None)
    if type(found) is not int or found < 1:
        raise InputError(f"{path}: this is not a {kind} file: its format is {found!r:.20}")
    if found > FORMATS[kind]:
        raise InputError(f"{path}: it has format {found}, and this qahc reads up to {FORMATS[kind]}. Upgrade qahc")
    if kind == WEIGHTS and found == 1 and isinstance(interface := fields.get("interface"), dict):
        fields["interface"] = {"scales": _format_1_scales().get(str(interface.get("task")))} | interface
    return fields


def migrated_learner(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The earliest checkpoints of SAC do not mark the steps at which an episode was cut short, as none was."""
    return {"replay/timeouts": np.zeros(1)} | arrays if "replay/dones" in arrays else arrays


@functools.cache
def _format_1_scales() -> dict[str, dict[str, list[float]]]:
    """Weights of format 1 store no scales. These are the built-in tasks' of then, which no flag could change."""
    return json.loads(Path(__file__).with_name("format_1_scales.json").read_text())
