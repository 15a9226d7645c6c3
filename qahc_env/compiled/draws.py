"""Random numbers for kernels, as pure functions of a key and a counter."""

from typing import Any

import numpy as np

from qahc_env.compiled.jit import kernel

GOLDEN, _MIX_1, _MIX_2 = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


@kernel
def uniform(key: Any, counter: int | np.integer) -> float:
    return (float(substream(key, counter) >> np.uint64(12)) + 0.5) / 2.0**52


@kernel
def substream(key: Any, counter: int | np.integer) -> Any:
    """Output `counter` of Steele, Lea and Flood's SplitMix64. NumPy's generators cannot be seeded in a kernel."""
    bits = key + (np.uint64(counter) + np.uint64(1)) * GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * _MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * _MIX_2
    return bits ^ (bits >> np.uint64(31))
