"""Sparing builds in an SCF.

The nonlocal Fock matrix changes some hundred times more slowly with the density than the rest does. So an SCF need
not have a new one at each step. The last is used again, with its energy continued to first order, while what it
lacks is a small part of the SCF's own error, the commutator of its Fock and density matrices. How much it lacks is
judged from the distance to its density, and from what the earlier builds changed over theirs.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ._support.arrays import Floats
from ._term import Build

_SHARE_OF_ERROR = 0.03  # A larger one misleads DIIS, and one more iteration costs the host more than all builds.
_LARGEST_BASIS = 4000  # Beyond it, the commutator costs about as much as a build.


class SparingBuilds:
    """The term at the density matrices of one SCF, in their order. The matrices must not be changed afterwards."""

    def __init__(self, build: Callable[[Floats], Build]) -> None:
        self._build = build
        self._gain = 0.0  # The commutator of a change in the Fock matrix, over that in the density matrix.
        self.matrix = self._anchor = np.zeros(0)
        """The latest density matrix."""

    @property
    def is_exact(self) -> bool:
        return self.matrix is self._anchor

    def step(self, matrix: Floats, error: Callable[[Floats], float], size: Callable[[Floats], float]) -> Build:
        """The term at the SCF's next density matrix.

        `error` is the SCF's with some nonlocal Fock matrix, or zero if the SCF would stop with that. `size` is the
        same measure of a matrix by itself.
        """
        if not self._anchor.size or len(matrix) > _LARGEST_BASIS:
            return self.exact(matrix)
        old, distance = self._at_anchor, float(np.linalg.norm(matrix - self._anchor))
        if 0.0 < self._gain * distance < _SHARE_OF_ERROR * error(old.fock):
            self.matrix = matrix
            self._latest = replace(old, energy=old.energy + float(np.vdot(old.fock, matrix - self._anchor)))
            return self._latest
        new = self.exact(matrix)
        if distance:
            self._gain = max(self._gain, size(new.fock - old.fock) / distance)
        return new

    def at(self, matrix: Floats) -> Build:
        """What the last step gave, if it was for this density matrix; or else the exact term."""
        return self._latest if np.array_equal(matrix, self.matrix) else self.exact(matrix)

    def exact(self, matrix: Floats) -> Build:
        if not np.array_equal(matrix, self._anchor):
            self._at_anchor: Build = self._build(matrix)
        self.matrix = self._anchor = matrix
        self._latest = self._at_anchor
        return self._latest
