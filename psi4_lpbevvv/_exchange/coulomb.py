"""The Coulomb matrix without the fitted tensors, J = T M⁻¹ (Tᵀ D). The symbols are those of fitted.py.

It needs two passes over T, and shares them with whatever else has T computed.
"""

from collections.abc import Callable

import numpy as np

from .._support.arrays import Floats
from .._support.threads import ThreadPool
from .batches import Batches, add_product
from .product import WIDTH

_ROWS = 8192  # Of one task.


class CoulombInPasses:
    """For some `packed` density matrices, (member, row). `fit` applies M⁻¹ to (member, column)."""

    def __init__(self, batches: Batches, packed: Floats, fit: Callable[[Floats], Floats], pool: ThreadPool) -> None:
        self._batches, self._packed, self._fit, self._pool = batches, packed, fit, pool
        self._vectors = np.empty((len(packed), batches.count, WIDTH))  # Tᵀ D, and after the first pass its fit.
        self._out, self._passes = np.zeros(packed.shape), 0

    def take(self, blocks: slice, values: Floats) -> None:
        """The next batch of T."""
        if self._passes == 0:
            parts = self._pool.over_ranges(lambda a, b: self._packed[:, a:b] @ values[:, a:b], values.shape[1], _ROWS)
            self._vectors[:, blocks] = np.sum(parts, axis=0).swapaxes(0, 1)
        elif self._passes == 1:
            add_product(self._vectors[:, blocks], values, self._out, self._pool)
        if blocks.stop == self._batches.count:
            self._passes += 1
            if self._passes == 1:
                self._vectors = self._fit(self._vectors.reshape(len(self._out), -1)).reshape(self._vectors.shape)

    def finished(self) -> Floats:
        """J, (member, row), after the passes that are still missing."""
        while self._passes < 2:
            for blocks, values in self._batches.of(0, self._pool):
                self.take(blocks, values)
        return self._out
