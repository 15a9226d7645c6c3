"""Random numbers as pure functions of a key and a counter, so that no draw depends on those before it."""

import math
import zlib
from typing import Any

import numpy as np

from qahc_env.compiled.jit import kernel

_GOLDEN, _MIX_1, _MIX_2 = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


@kernel
def episode_key(split: int, seed: int, number: int) -> Any:
    return substream(substream(substream(_GOLDEN, split), seed), number)


@kernel
def within(bounds: np.ndarray, key: Any, counter: int | np.integer) -> float:
    return bounds[0] + (bounds[1] - bounds[0]) * uniform(key, counter)


@kernel
def next_normal(last: float, correlation: float, key: Any, counter: int) -> float:
    fresh = math.sqrt(-2 * math.log(uniform(key, 2 * counter))) * math.cos(math.tau * uniform(key, 2 * counter + 1))
    return correlation * last + math.sqrt(1 - correlation * correlation) * fresh


@kernel
def uniform(key: Any, counter: int | np.integer) -> float:
    return (float(substream(key, counter) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def substream(key: Any, counter: int | np.integer) -> Any:
    """Output `counter` of Steele, Lea and Flood's SplitMix64. NumPy's generators cannot be seeded in a kernel."""
    bits = key + (np.uint64(counter) + np.uint64(1)) * _GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))


def sensor_stream(name: str) -> int:
    """A sensor's errors follow from its name, so they are the same whatever else is observed."""
    return zlib.crc32(name.encode(errors="replace"))
