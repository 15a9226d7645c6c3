"""Random numbers as pure functions of a key and a counter, so that no draw depends on those before it."""

import math
import zlib
from typing import Any

import numpy as np

from qahc_env.compiled.draws import GOLDEN, substream, uniform
from qahc_env.compiled.jit import kernel


@kernel
def episode_key(split: int, seed: int, number: int) -> Any:
    return substream(substream(substream(GOLDEN, split), seed), number)


@kernel
def within(bounds: np.ndarray, key: Any, counter: int | np.integer) -> float:
    return bounds[0] + (bounds[1] - bounds[0]) * uniform(key, counter)


@kernel
def next_normal(last: float, correlation: float, key: Any, counter: int) -> float:
    fresh = math.sqrt(-2 * math.log(uniform(key, 2 * counter))) * math.cos(math.tau * uniform(key, 2 * counter + 1))
    return correlation * last + math.sqrt(1 - correlation * correlation) * fresh


def sensor_stream(name: str) -> int:
    """A sensor's errors follow from its name, so they are the same whatever else is observed."""
    return zlib.crc32(name.encode(errors="replace"))
