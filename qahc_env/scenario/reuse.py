"""Keep what a scenario's trial runs found, for when it is built again with keys that do not change them.

A result is filed under a digest of every bit of the arguments, so it cannot be stale. To be found more often, a trial
is given a network without the parts that it has no use for.
"""

import dataclasses
import functools
import hashlib
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from qahc_env import network as nw
from qahc_env.network.chemistry import Chemistry

_MOST_RESULTS, _MOST_BYTES = 64, 16 * 2**20

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_results: OrderedDict[bytes, bytes] = OrderedDict()  # the last used last. As pickles, which no caller can change
_lock = threading.Lock()


def reused(trial: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For a function that reads nothing but its arguments, and changes nothing."""

    @functools.wraps(trial)
    def run_once(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        call = trial.__module__, trial.__qualname__, arguments, tuple(keywords.items())
        key = hashlib.sha256(b"".join(_pieces(call))).digest()
        found = _results.get(key) or pickle.dumps(trial(*arguments, **keywords))
        _keep(key, found)
        return pickle.loads(found)

    return run_once


def for_trial(network: nw.Network, hours: int) -> nw.Network:
    """The network without its notices and prices, and without the timed controls that come after so many hours."""
    controls = network.controls
    is_late = (controls.kind == nw.AT_TIME) & (controls.threshold > hours * nw.HOUR)
    is_spare = is_late & np.isin(controls.link, controls.link[~is_late])  # a link must still count as switched
    network = dataclasses.replace(network, notices=(), controls=controls[~is_spare])
    return network.changed("pumps", price=1.0, price_pattern=nw.NONE).with_options(demand_charge=0.0)


def without_quality(network: nw.Network) -> nw.Network:
    network = dataclasses.replace(network, sources=network.sources[:0], chemistry=Chemistry())
    network = network.changed("nodes", chlorine=0.0).changed("tanks", decay=0.0)
    return network.changed("links", bulk_decay=0.0, wall_decay=0.0)


def _keep(key: bytes, result: bytes) -> None:
    with _lock:
        _results[key] = result
        _results.move_to_end(key)
        while len(_results) > _MOST_RESULTS or sum(map(len, _results.values())) > _MOST_BYTES:
            _results.popitem(last=False)


def _pieces(value: Any) -> Iterator[bytes]:
    """Bytes that differ wherever values do. A pickle would also differ by padding, and by which objects are shared."""
    if dataclasses.is_dataclass(value):
        yield from _pieces((type(value).__name__, *(getattr(value, field.name) for field in dataclasses.fields(value))))
    elif isinstance(value, np.ndarray) and value.dtype.names:
        yield from _pieces((value.dtype.names, *(value[name] for name in value.dtype.names)))
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype.str}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, tuple):
        yield b"("
        for item in value:
            yield from _pieces(item)
        yield b")"
    elif isinstance(value, str | int | float | np.generic | None):
        yield f"{value!r},".encode()
    else:
        raise TypeError(f"a trial cannot be filed under a {type(value).__name__}")
