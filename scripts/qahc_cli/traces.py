"""The trace of `simulate` and `run`, as JSON and as CSV."""

import csv
import io
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qahc_env.formats.files import write_atomically

if TYPE_CHECKING:
    import numpy as np

    from qahc_env.physics.trace import Trace


def trace_json(trace: "Trace", pressures: "np.ndarray", flows: "np.ndarray") -> dict[str, Any]:
    return trace.to_json() | {
        "pressure_m": dict(zip(trace.network.node_ids, pressures.T.tolist(), strict=True)),
        "flow_m3_s": dict(zip(trace.network.link_ids, flows.T.tolist(), strict=True)),
    }


def write_csv(path: Path, trace: dict[str, Any], *plain_keys: str) -> None:
    """Write a row per step, with `plain_keys` and each series by id. A step's figures are empty in the last row.

    A header starts with our key and never with a user's id, so no spreadsheet takes it for a formula.
    """
    columns = {"hour": trace["hours"]} | {key: trace[key] for key in plain_keys}
    for key, by_id in trace.items():
        if isinstance(by_id, dict):
            columns |= {f"{key}:{name}": series for name, series in by_id.items()}
    text = io.StringIO()
    csv.writer(text).writerows([columns, *itertools.zip_longest(*columns.values())])
    # Excel needs the mark to read UTF-8, and other readers need none for plain ASCII.
    write_atomically(path, text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig"))
