"""Cheap steps for Coulomb and exchange. J is exact in each, and K is made in one of four ways (_exchange/direct.py).

    rough      the whole of a robust K, in single precision     while the orbitals still change much
    robust     its product with the occupied orbitals           in most other steps
    occupied   that product for the exact K                     when the SCF's error asks for a correction
    whole      the exact K                                      at the end, and when the state is in doubt

Between virtual orbitals, the second and the third keep the last whole matrix K₀. With X = (K − K₀) C,

    K ≈ K₀ + S C Xᵀ + X Cᵀ S − S C (Cᵀ X) Cᵀ S

That block only sets the length of the SCF's steps, and neither the energy nor the error depends on it.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._exchange.direct import DirectIntegrals
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .estimates import Estimates, Size
from .part import Build, Electrons

_LARGEST_TURN = 0.15  # The sine of the angle by which any orbital may have left the space of those of K₀.
_ORTHONORMAL = 1e-6
_MORE_OF_A_CHANGE = 10.0  # The robust fit misses a larger share of a change in J − K than of the whole.


class _Whole(NamedTuple):
    """K₀ of one spin, and its orbitals."""

    exchange: Floats
    orbitals: Floats


def two_electron_build(electrons: Electrons, coulomb: Floats, exchange: Floats) -> Build:
    """E = ½ Σ_spin tr D (J − K), with J of the total density and K of each spin."""
    fock = coulomb - exchange
    return Build(0.5 * float(np.vdot(electrons.matrices, fock)), fock)


class ExchangeEstimates(Estimates[Build]):
    """`stored(count)` may offer exact builds that cost less, once the SCF has needed so many whole ones."""

    missed_at_first, missed_of_a_change = 1e-4, 1e-4
    knows_virtuals = False

    def __init__(
        self,
        integrals: Callable[[], DirectIntegrals],
        overlap: Floats,
        stored: Callable[[int], Callable[[Electrons], Build] | None],
        stopwatch: Stopwatch,
    ) -> None:
        super().__init__(lambda _: self._exact_build(), overlap, lambda _: self._cheap_build())
        self._integrals, self._metric, self._stored, self._stopwatch = integrals, overlap, stored, stopwatch
        self._electrons = Electrons(np.zeros(0))
        self._coulomb: Floats | None = None  # Of those electrons.
        self._wholes: list[_Whole] = []
        self._is_rough = self._is_whole = False
        self._whole_builds = 0

    @property
    def is_exact(self) -> bool:
        return self.is_corrected and self._is_whole

    def estimate(self, electrons: Any) -> Build:  # type: ignore[override]
        if np.array_equal(electrons.matrices, self.matrix):
            return self.latest
        self._electrons, self._is_whole = electrons, False
        if self._stored(self._whole_builds):
            self._is_whole, self._coarse_build = True, None
            return self._corrected(electrons.matrices)
        self._coulomb = None
        return super().estimate(electrons.matrices)

    def complete(self, size: Size) -> bool:
        if self.is_exact:
            return False
        self._is_whole, self._whole_builds = True, self._whole_builds + 1
        if not self.refine(0.0, size):
            self._corrected(self.matrix)
        return True

    def _corrected(self, matrix: Floats) -> Build:
        if self._is_rough and not self._is_whole:  # Its rounding errors must not enter the correction.
            self._coarse_build = self._cheap_build()
        return super()._corrected(matrix)

    def refine(self, tolerance: float, size: Size) -> bool:
        """The first correction shows how close the robust fit is, for this range separation and this basis."""
        is_first, was_replaced = self._correction is None, super().refine(tolerance, size)
        if (
            is_first
            and was_replaced
            and self._coarse_build
            and not self._is_rough
            and (whole := size(self.latest.fock))
        ):
            self.missed_of_a_change = _MORE_OF_A_CHANGE * size(self.latest.fock - self._coarse_build.fock) / whole
        return was_replaced

    def _cheap_build(self) -> Build:
        self._is_rough = not self._wholes or not all(map(self._is_near, self._wholes, self._electrons.orbitals))
        if self._is_rough:
            return self._built("rough", self._rough)
        return self._built("robust", partial(self._from_occupied, is_robust=True))

    def _exact_build(self) -> Build:
        if self._coarse_build is None and (build := self._stored(self._whole_builds)):
            return build(self._electrons)
        if self._is_whole or self._is_rough:
            return self._built("whole", lambda: np.array([*map(self._integrals().exchange, self._electrons.orbitals)]))
        if not self._integrals().layout.exchange.beta:  # Without range separation, the robust fit is the exact one.
            return self._coarse_build  # type: ignore[return-value]
        return self._built("occupied", partial(self._from_occupied, is_robust=False))

    def _built(self, way: str, exchange: Callable[[], Floats]) -> Build:
        """From a way to make the K of each spin."""
        with self._stopwatch.stage(f"Coulomb and exchange, {way}"):
            if self._coulomb is None:
                self._coulomb, found = self._integrals().with_coulomb(self._electrons.matrices.sum(axis=0), exchange)
            else:
                found = exchange()
        return two_electron_build(self._electrons, self._coulomb, found)

    def _rough(self) -> Floats:
        self._wholes = [_Whole(self._integrals().exchange(own, is_rough=True), own) for own in self._electrons.orbitals]
        return np.array([whole.exchange for whole in self._wholes])

    def _from_occupied(self, is_robust: bool) -> Floats:
        found = []
        for whole, own in zip(self._wholes, self._electrons.orbitals, strict=True):
            change = self._integrals().exchange_on_occupied(own, is_robust) - whole.exchange @ own
            overlaps = own.T @ self._metric
            duals = np.linalg.solve(overlaps @ own, overlaps).T  # S C, if C is orthonormal.
            half = (change - 0.5 * duals @ (own.T @ change)) @ duals.T
            found.append(whole.exchange + half + half.T)
        return np.array(found)

    def _is_near(self, whole: _Whole, orbitals: Floats) -> bool:
        """The orbitals of a guess from atoms are not orthonormal, and are near nothing."""
        earlier = whole.orbitals
        if earlier.shape != orbitals.shape:
            return False
        duals = earlier.T @ self._metric
        if np.abs(duals @ earlier - np.eye(len(duals))).max(initial=0.0) > _ORTHONORMAL:
            return False
        cosines = np.linalg.svd(duals @ orbitals, compute_uv=False)
        return bool(1.0 - cosines.min(initial=1.0) ** 2 < _LARGEST_TURN**2)
