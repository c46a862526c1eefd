"""Array types, and arrays for vector code."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]


def aligned(*shape: int) -> Floats:
    """An empty array that starts on a cache line; a vector that straddles two lines costs double."""
    size = math.prod(shape)
    memory = np.empty(size + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(shape)


def accumulator(*shape: int) -> Floats:
    """Aligned zeros to add to. Those of np.zeros share one page until written, and each copy interrupts all threads."""
    out = aligned(*shape)
    out.fill(0.0)
    return out
