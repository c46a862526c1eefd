"""Coulomb and exchange matrices of transition densities, from the JK object of a wavefunction.

Psi4's JK is given plain matrices, without symmetry blocks: with an irrep that has no basis function, its fitted and
Cholesky exchange would pair the wrong orbitals.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from psi4 import core

from ..._support.arrays import Floats
from ..settings.response import Conditions

Factors = tuple[Floats, Floats]
"""L and R of a density matrix L Rᵀ."""

_FITTED = ("DF", "MEM_DF", "DISK_DF")
_KEEP_SYMMETRY = (*_FITTED, "PK", "DIRECT")  # Cholesky's pivots and COSX's grid do not.


class TransitionIntegrals:
    """The `Transitions` of Psi4's JK. With `symmetric`, only the symmetric part of exchange is needed."""

    def __init__(self, wavefunction: Any, conditions: Conditions, symmetric: bool) -> None:
        self._jk, functional, self._symmetric = wavefunction.jk(), wavefunction.functional(), symmetric
        self._full_range = functional.x_alpha() if functional.is_x_hybrid() else None
        self._long_range = functional.x_beta() if functional.is_x_lrc() else None
        self.has_exchange: bool = functional.is_x_hybrid() or functional.is_x_lrc()
        self._kind, self._has_blocks = conditions.scf_type, wavefunction.nirrep() > 1  # jk.name() can crash.
        self.keeps_symmetry = self._kind in _KEEP_SYMMETRY
        self._reads_a_triangle = self._kind.startswith("DFDIRJ")  # Of a density matrix.
        self._screens = self._kind == "DIRECT" and conditions.density_screening

    def matrices(self, occupied: Floats, changes: Floats) -> tuple[Floats, Floats]:
        size, trials, spins, _ = changes.shape
        pairs = [(occupied[:, spin], changes[:, trial, spin]) for trial, spin in np.ndindex(trials, spins)]
        coulomb, exchange = (self._in_two_parts if self._reads_a_triangle else self._computed)(pairs, spins)
        return coulomb.reshape(trials, spins, size, size), exchange.reshape(trials, spins, size, size)

    def _in_two_parts(self, pairs: Sequence[Factors], spins: int) -> tuple[Floats, Floats]:
        """From the symmetric and the antisymmetric part of each density."""

        def part(sign: float) -> list[Factors]:
            return [(np.hstack([left, right]), 0.5 * np.hstack([right, sign * left])) for left, right in pairs]

        coulomb, exchange = self._computed(part(1.0), spins)
        if self.has_exchange and not self._symmetric:
            antisymmetric = self._computed(part(-1.0), spins)[1]
            # COSX returns the transpose, which is the negative. ⟨D, K[D]⟩ > 0 tells, also if a later Psi4 does not.
            sign = sum(np.vdot(left, k @ right) for (left, right), k in zip(pairs, antisymmetric, strict=True))
            transposed = "COSX" in self._kind and sign * (self._full_range or 0.0) < 0.0
            exchange += antisymmetric.swapaxes(1, 2) if transposed else antisymmetric
        return coulomb, exchange

    def _computed(self, pairs: Sequence[Factors], spins: int) -> tuple[Floats, Floats]:
        # Psi4 screens all densities by the first two, so one that is large everywhere goes ahead.
        ones = np.ones((len(pairs[0][0]), 1))
        ahead = [(ones, ones)] if self._screens else []
        jk, padded, first = self._jk, [*ahead, *pairs], len(ahead)
        while self._would_crash(len(padded), spins):
            padded.append((ones, np.zeros_like(ones)))

        def copied(matrices: Sequence[Any]) -> Floats:
            return np.array([matrix.np for matrix in matrices[first : first + len(pairs)]])

        self._compute(padded)
        coulomb = copied(jk.J())
        exchange = np.zeros_like(coulomb) if self._full_range is None else self._full_range * copied(jk.K())
        if self._long_range is not None:
            long_range = copied(jk.wK())
            if self._kind in _FITTED:
                # Psi4 fits long-range exchange on one side only. Its SCF averages the two sides, and so must we: one
                # side alone puts the polarisability of H₂ 0.2% off.
                self._compute_long_range([(right, left) for left, right in padded])
                long_range += copied(jk.wK()).swapaxes(1, 2)
                long_range *= 0.5
            exchange += self._long_range * long_range
        return coulomb, exchange

    def _compute(self, pairs: Sequence[Factors]) -> None:
        self._jk.C_clear()
        for left, right in pairs:
            self._jk.C_left_add(core.Matrix.from_array(np.ascontiguousarray(left)))
            self._jk.C_right_add(core.Matrix.from_array(np.ascontiguousarray(right)))
        self._jk.compute()
        self._jk.C_clear()

    def _compute_long_range(self, pairs: Sequence[Factors]) -> None:
        """As many densities as in the last call, so that Psi4 keeps its matrices for J and K."""
        self._jk.set_do_J(False)
        self._jk.set_do_K(False)
        try:
            self._compute(pairs)
        finally:
            self._jk.set_do_J(True)
            self._jk.set_do_K(self._full_range is not None)

    def _would_crash(self, densities: int, spins: int) -> bool:
        """Psi4's JK keeps its matrices while their number stays the same, and crashes if their blocks do not.

        Blocks can be left from the last call, or come with an SCF that goes on afterwards.
        """
        held = self._jk.D()
        return self._has_blocks and (densities == spins or (len(held) == densities and held[0].nirrep() > 1))
