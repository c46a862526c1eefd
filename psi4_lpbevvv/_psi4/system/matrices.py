"""Between Psi4's matrices, which have symmetry blocks, and arrays over the basis functions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from psi4 import core

from ..._support.arrays import Floats


def spins(wavefunction: Any) -> str:
    return "ab" if isinstance(wavefunction, core.UHF) else "a"


def for_each_spin(wavefunction: Any, letter: str) -> list[Any]:
    """Psi4's own matrices C, D, F or V: one for RKS, and two for UKS."""
    return [getattr(wavefunction, letter + spin)() for spin in spins(wavefunction)]


def density_matrices(wavefunction: Any, densities: Sequence[Any] | None = None) -> Floats:
    """Over the basis functions, (spin, n, n): the total one for RKS. By default they are the wavefunction's."""
    out = over_functions(wavefunction, for_each_spin(wavefunction, "D") if densities is None else densities)
    return out if len(out) == 2 else 2.0 * out


def over_functions(wavefunction: Any, matrices: Sequence[Any]) -> Floats:
    """Psi4's matrices without their symmetry blocks, (matrix, function, function)."""
    out = np.zeros((len(matrices), *2 * [wavefunction.basisset().nbf()]))
    for total, matrix in zip(out, matrices, strict=True):
        if matrix.nirrep() == 1:
            total[:] = matrix.np
            continue
        for block, orbitals in zip(matrix.nph, wavefunction.aotoso().nph, strict=True):
            if block.size:
                total[:] += orbitals @ block @ orbitals.T
    return out


def in_symmetry_blocks(wavefunction: Any, matrix: Floats, symmetry: int = 0) -> Any:
    """The part in one irrep of a matrix over the basis functions."""
    if wavefunction.nirrep() == 1:
        return core.Matrix.from_array(np.ascontiguousarray(matrix))
    blocks, adapted = core.Matrix("", wavefunction.nsopi(), wavefunction.nsopi(), symmetry), wavefunction.aotoso().nph
    for irrep, block in enumerate(blocks.nph):
        if block.size:
            block[:] = adapted[irrep].T @ matrix @ adapted[irrep ^ symmetry]
    return blocks


def for_both_spins(wavefunction: Any, fock: Floats) -> list[Any]:
    """Psi4's matrix for each spin, from an array for each or one for all."""
    shape = len(spins(wavefunction)), *fock.shape[-2:]
    return [in_symmetry_blocks(wavefunction, matrix.copy()) for matrix in np.broadcast_to(fock, shape)]


def occupied_orbitals(wavefunction: Any) -> list[Floats]:
    """For each spin, (function, orbital). Those of a guess or of fractional occupations are not normalised."""
    adapted, found = wavefunction.aotoso().nph, []
    for spin in spins(wavefunction):
        blocks = zip(adapted, getattr(wavefunction, f"C{spin}_subset")("SO", "OCC").nph, strict=True)
        columns = [a @ c if len(adapted) > 1 else c for a, c in blocks if c.size]
        found.append(np.hstack([np.zeros((wavefunction.basisset().nbf(), 0)), *columns]))
    return found


def energy_weighted_density(wavefunction: Any) -> Floats:
    """W = Σ ε ψψᵀ over both spins."""
    out = np.zeros(2 * [wavefunction.basisset().nbf()])
    for spin in "ab":
        orbitals, energies = (getattr(wavefunction, f"{name}{spin}_subset")("AO", "OCC") for name in ("C", "epsilon_"))
        if orbitals.cols():
            out += (orbitals.np * energies.np) @ orbitals.np.T
    return out
