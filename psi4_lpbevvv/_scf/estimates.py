"""The estimates of one part in the cheap steps of an SCF.

Each part has an exact build and may have a coarse one. What the coarse build misses changes some hundred times more
slowly with the density than the rest of the Fock matrix does. So with D₀ for the density of the last exact build,

    F(D) ≈ F_coarse(D) + [F_exact(D₀) − F_coarse(D₀)]

and the energy of the bracket is continued to first order. The nonlocal term is so small that its coarse build is zero.

That serves while its error is a small part of the SCF's own, which is the commutator of the Fock and density matrices.
Its error is judged from how far the SCF has moved since D₀, and from the errors that earlier exact builds revealed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._support.arrays import Floats

SHARE_OF_ERROR = 0.03  # A larger one misleads DIIS, and one more iteration costs the host more than all builds.
_LARGEST_BASIS = 4000  # Beyond it, the commutator costs about as much as a build of the term.

Build = TypeVar("Build", bound=Any)
"""A data class with an `energy`, and its derivative in the density matrix, `fock`."""
Size = Callable[[Floats], float]
"""The SCF's measure of its error, applied to some part of a Fock matrix."""


class _Correction(NamedTuple):
    """Exact less coarse, at one density matrix."""

    matrix: Floats
    energy: float
    fock: Floats


class Estimates(Generic[Build]):
    """One part at the density matrices of one SCF, in their order. The matrices must not be changed afterwards."""

    missed_at_first, missed_of_a_change = 6e-4, 0.01
    """What a coarse build is taken to miss until that has been measured: of the Fock matrix, and of a change in it."""
    knows_virtuals = True
    """Whether estimates are as good between virtual orbitals as elsewhere."""

    def __init__(
        self,
        build: Callable[[Floats], Build],
        overlap: Floats | None = None,
        coarse: Callable[[Floats], Build] | None = None,
    ) -> None:
        """Without a `coarse` build, the `overlap` measures a change in the density. Without either, all are exact."""
        self._build, self._overlap, self._coarse = build, overlap, coarse
        self._correction: _Correction | None = None
        self._coarse_build: Build | None = None  # At the latest density matrix.
        self._gain = 0.0  # The largest error of an estimate so far, over its _change().
        self._exact: Build
        self.latest: Build
        self.matrix = np.zeros(0)
        """The latest density matrix."""

    @property
    def is_exact(self) -> bool:
        return self.is_corrected

    @property
    def is_corrected(self) -> bool:
        """Whether the latest value is exact in all that the SCF's energy and error depend on."""
        return self._correction is not None and self.matrix is self._correction.matrix

    def estimate(self, matrix: Floats) -> Build:
        """The cheap value at the SCF's next density matrix."""
        correction = self._correction
        if self._coarse is None and self._overlap is None:
            return self._corrected(matrix)
        if self._coarse is None and correction is None:
            return self.exact(matrix)
        if correction is not None and np.array_equal(matrix, correction.matrix):
            return self.exact(matrix)
        self.matrix = matrix
        self._coarse_build = coarse = self._coarse(matrix) if self._coarse else None
        if correction is None:
            self.latest = coarse  # type: ignore[assignment]
            return self.latest
        energy = correction.energy + float(np.vdot(correction.fock, matrix - correction.matrix))
        if coarse is None:
            self.latest = replace(self._exact, energy=energy)
        else:
            self.latest = replace(coarse, energy=coarse.energy + energy, fock=coarse.fock + correction.fock)
        return self.latest

    def refine(self, tolerance: float, size: Size) -> bool:
        """Replace the estimate by an exact build unless it should be within a tolerance. Say whether that was done."""
        if self.is_corrected:
            return False
        change = self._change(size) if self._correction else 0.0
        if tolerance and self._expected_error(change, size) < tolerance:
            return False
        estimate = self.latest
        new = self._corrected(self.matrix)
        if change:
            self._gain = max(self._gain, size(new.fock - estimate.fock) / change)
        return True

    def complete(self, size: Size) -> bool:
        """Make the latest value exact in every element. Say whether it was not."""
        return self.refine(0.0, size)

    def step(self, matrix: Floats, error: Callable[[Floats], float], size: Size) -> Build:
        """Estimate, and refine as far as the SCF's error calls for. This serves an SCF that has only one part.

        `error` is the SCF's with some Fock matrix of this part, or zero if the SCF would stop with that.
        """
        if matrix.shape[-1] > _LARGEST_BASIS:
            return self.exact(matrix)
        estimate = self.estimate(matrix)
        if not self.is_exact:
            self.refine(SHARE_OF_ERROR * error(estimate.fock), size)
        return self.latest

    def exact(self, matrix: Floats) -> Build:
        if self._correction is None or not np.array_equal(matrix, self._correction.matrix):
            self._coarse_build = self._coarse(matrix) if self._coarse else None
            return self._corrected(matrix)
        self.matrix, self.latest = self._correction.matrix, self._exact
        return self.latest

    def _corrected(self, matrix: Floats) -> Build:
        self.matrix, coarse = matrix, self._coarse_build
        self.latest = self._exact = exact = self._build(matrix)
        if coarse is None:
            self._correction = _Correction(matrix, exact.energy, exact.fock)
        else:
            self._correction = _Correction(matrix, exact.energy - coarse.energy, exact.fock - coarse.fock)
        return exact

    def _change(self, size: Size) -> float:
        """The change since the last exact build: in the coarse Fock matrix, or without one in the density matrix."""
        assert self._correction is not None
        if self._coarse:
            return size(self.latest.fock - self._exact.fock)
        return self._norm(self.matrix - self._correction.matrix)

    def _norm(self, matrix: Floats) -> float:
        """√tr (DS)². In a nearly dependent basis, large elements of D may stand for hardly any density."""
        assert self._overlap is not None
        mixed = matrix @ self._overlap
        return float(np.sqrt(abs(np.vdot(mixed, mixed.swapaxes(-1, -2)))))

    def _expected_error(self, change: float, size: Size) -> float:
        if self._correction is None:
            return self.missed_at_first * size(self.latest.fock)
        if self._gain:
            return self._gain * change
        if self._coarse:
            return self.missed_of_a_change * change
        return size(self.latest.fock) * change / self._norm(self.matrix)
