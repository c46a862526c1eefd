"""Rotations of occupied into virtual orbitals, between Psi4's symmetry blocks and plain arrays.

Psi4 holds one as an (occupied, virtual) matrix for each spin: one for RKS, and two for UKS. Block h of a matrix of
symmetry s has rows of irrep h and columns of irrep h ^ s. Psi4 also takes a matrix of one block whatever the point
group, and then means the orbitals in the order of their energies.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from psi4 import ValidationError, core

from ..._scf.orbitals import Orbitals, Subset
from ..._support.arrays import Floats
from .matrices import in_symmetry_blocks, spins


def grouped(matrices: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [matrices[start : start + size] for start in range(0, len(matrices), size)]


def layout(matrix: Any) -> tuple[bool, int]:
    """Whether a matrix has symmetry blocks, and its irrep."""
    return matrix.nirrep() > 1, matrix.symmetry()


def _subset(wavefunction: Any, spin: str, part: str) -> Subset:
    select = getattr(wavefunction, f"C{spin}_subset")
    blocks = zip(
        wavefunction.aotoso().nph, select("SO", part).nph, getattr(wavefunction, f"F{spin}")().nph, strict=True
    )
    sizes = select("SO", part).coldim().to_tuple()
    coefficients, fock = np.zeros((wavefunction.basisset().nbf(), sum(sizes))), np.zeros((sum(sizes), sum(sizes)))
    irreps = np.repeat(np.arange(len(sizes)), sizes)
    for irrep, (adapted, orbitals, matrix) in enumerate(blocks):
        if sizes[irrep]:
            coefficients[:, irreps == irrep] = adapted @ orbitals
            fock[np.ix_(irreps == irrep, irreps == irrep)] = orbitals.T @ matrix @ orbitals
    if len(sizes) == 1 or not len(irreps):
        return Subset(coefficients, fock, irreps, np.arange(len(irreps)))
    # Psi4 sorts the same vectors. Degenerate ones have no order that we could foresee, so each is looked up.
    nearness = select("AO", part).np.T @ (coefficients / np.linalg.norm(coefficients, axis=0))
    return Subset(coefficients, fock, irreps, nearness.argmax(axis=1))


def orbitals_of(wavefunction: Any) -> Orbitals:
    """A wavefunction's orbitals as they are now."""
    pairs = [(_subset(wavefunction, spin, "OCC"), _subset(wavefunction, spin, "VIR")) for spin in spins(wavefunction)]
    return Orbitals(pairs, wavefunction.nirrep())


class Rotations:
    """Psi4's matrices that have the same blocks. They are those of the irrep `symmetry`, if `blocked`."""

    def __init__(self, orbitals: Orbitals, blocked: bool, symmetry: int) -> None:
        self._orbitals, self._blocked, self._symmetry = orbitals, blocked, symmetry
        self.pairs = np.flatnonzero(orbitals.irreps == symmetry)
        """Which amplitude each element of the matrices is."""
        if not blocked:
            numbers = zip(orbitals.by_spin(np.arange(len(orbitals.gaps))[None]), orbitals.subsets, strict=True)
            self.pairs = np.concatenate([n[0][np.ix_(o.by_energy, v.by_energy)].ravel() for n, (o, v) in numbers])

    def amplitudes(self, rotations: Sequence[Sequence[Any]]) -> Floats:
        """The amplitudes, (rotation, pair), from a group of matrices for each rotation."""
        out = np.zeros((len(rotations), len(self._orbitals.gaps)))
        for row, rotation in zip(out, rotations, strict=True):
            found = [(x.rowdim().to_tuple(), x.coldim().to_tuple(), x.symmetry()) for x in rotation]
            if found != [(*map(self._sizes, pair), self._symmetry) for pair in self._orbitals.subsets]:
                raise ValidationError("psi4_lpbevvv: a rotation must be an (occupied, virtual) matrix for each spin.")
            row[self.pairs] = np.concatenate([block.ravel() for x in rotation for block in x.nph])
        return out

    def matrices(self, elements: Floats) -> list[Any]:
        """The matrix of each spin, from the amplitudes of one rotation's `pairs`."""
        matrices, start = [], 0
        for pair in self._orbitals.subsets:
            sizes = (core.Dimension(list(self._sizes(subset))) for subset in pair)
            matrices.append(core.Matrix("Rotation", *sizes, self._symmetry))
            for block in matrices[-1].nph:
                block[...] = elements[start : start + block.size].reshape(block.shape)
                start += block.size
        return matrices

    def operator(self, matrix: Floats, wavefunction: Any) -> Any:
        """Psi4's matrix with these blocks, from one over the basis functions."""
        if self._blocked:
            return in_symmetry_blocks(wavefunction, matrix, self._symmetry)
        return core.Matrix.from_array(np.ascontiguousarray(matrix))

    def _sizes(self, subset: Subset) -> tuple[int, ...]:
        if not self._blocked:
            return (len(subset.irreps),)
        return tuple(np.bincount(subset.irreps, minlength=self._orbitals.irrep_count).tolist())
