"""Psi4's running SCF, as cheap steps see it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from psi4 import core

from ..._scf.steps import Builds
from ..._support.arrays import Floats
from ..system.matrices import for_both_spins, for_each_spin, in_symmetry_blocks
from . import diis

_ROUNDING = 1e-13  # As a share of an energy.


def allows_cheap_steps(threshold: float) -> bool:
    """The result of a loose, unfinished or damped SCF depends on its path, as does the state that MOM or FRAC picks."""
    on_psi4s_path = any(core.get_option("SCF", name) for name in ("DAMPING_PERCENTAGE", "FRAC_START", "MOM_START"))
    return threshold <= 1e-5 and bool(core.get_option("SCF", "FAIL_ON_MAXITER")) and not on_psi4s_path


class Psi4Iterations:
    """The `Iterations` of one call of Psi4's. They stop at two thresholds: of the error, and of the energy's change."""

    def __init__(
        self, wavefunction: Any, thresholds: tuple[float, float], assemble: Callable[[Builds, bool], None]
    ) -> None:
        self._psi4, (self.threshold, self._energy_threshold), self._assemble = wavefunction, thresholds, assemble
        self._first_energy = len(wavefunction.iteration_energies)
        self.diis_entries, self.amends_diis = core.get_option("SCF", "DIIS_MAX_VECS"), diis.can_amend()

    def assemble(self, builds: Builds, is_guess: bool) -> None:
        self._assemble(builds, is_guess)

    def rotations(self) -> int:
        return sum(n * (every - n) for n, every in zip(self._filled[0], self._psi4.nmopi().to_tuple(), strict=True))

    def gap(self, is_guess: bool) -> float:
        wavefunction, molecule, gaps = self._psi4, self._psi4.molecule(), []
        electrons = round(sum(map(molecule.Z, range(molecule.natom())))) - molecule.molecular_charge()
        of_spins = zip(for_each_spin(wavefunction, "F"), for_each_spin(wavefunction, "C"), self._filled, strict=False)
        for sign, (fock, orbitals, filled) in zip((1, -1), of_spins, strict=False):
            if is_guess:  # SAD has no orbitals.
                blocks = zip(fock.nph, wavefunction.S().nph, strict=True)
                levels = np.sort(np.concatenate([_levels(f, s) for f, s in blocks if f.size]))
                occupied, virtual = np.split(levels, [int(electrons + sign * (molecule.multiplicity() - 1)) // 2])
            else:
                irreps = zip(fock.nph, orbitals.nph, filled, strict=True)
                parts = [np.split(np.einsum("fi,fi->i", c, f @ c), [n]) for f, c, n in irreps if c.size]
                occupied, virtual = (np.concatenate(part) for part in zip(*parts, strict=True))
            gaps.append(virtual.min(initial=np.inf) - occupied.max(initial=-np.inf))
        return float(min(gaps))

    @property
    def is_first(self) -> bool:
        return bool(self._psi4.iteration_ <= 0)

    def error(self) -> float:
        return float(self._psi4.compute_orbital_gradient(False, 1))

    def may_end(self, error: float, margin: float) -> bool:
        wavefunction = self._psi4
        if wavefunction.iteration_ >= core.get_option("SCF", "MAXITER"):
            return True
        if error >= self.threshold:
            return False
        if "COSX" in core.get_global_option("SCF_TYPE"):
            self.threshold = np.inf  # After its first convergence, COSX takes a fixed number of steps on a finer grid.
            return True
        if any(core.get_option("SCF", name) for name in ("PCM", "DDX", "PE")) or hasattr(
            wavefunction.molecule(), "EFP"
        ):
            return True  # compute_E() lacks their energies.
        earlier = wavefunction.iteration_energies[self._first_energy :] or [0.0]
        energy = wavefunction.compute_E()
        return bool(abs(energy - earlier[-1]) < margin * self._energy_threshold + _ROUNDING * abs(energy))

    def size(self, fock: Floats) -> float:
        wavefunction, sizes = self._psi4, []
        elements = sum(count**2 for count in wavefunction.nmopi().to_tuple())
        matrices = fock.reshape(-1, *fock.shape[-2:])
        for matrix, orbitals, filled in zip(matrices, for_each_spin(wavefunction, "C"), self._filled, strict=False):
            irreps = zip(in_symmetry_blocks(wavefunction, matrix).nph, orbitals.nph, filled, strict=True)
            coupling = np.concatenate([(c[:, :n].T @ f @ c[:, n:]).ravel() for f, c, n in irreps if c.size])
            rms = np.sqrt(2.0 * (coupling @ coupling) / elements)
            sizes.append(rms if core.get_option("SCF", "DIIS_RMS_ERROR") else np.abs(coupling).max(initial=0.0))
        return float(max(sizes))

    def amend_diis(self, change: Floats, count: int) -> None:
        diis.amend(self._psi4, for_both_spins(self._psi4, change), count)

    @property
    def _filled(self) -> list[tuple[int, ...]]:
        return [self._psi4.nalphapi().to_tuple(), self._psi4.nbetapi().to_tuple()]


def renew_virtuals(wavefunction: Any, fock_matrices: list[Any]) -> None:
    """Make the virtual orbitals, their energies and their block of F those of a Fock matrix for each spin."""
    filled = wavefunction.nalphapi().to_tuple(), wavefunction.nbetapi().to_tuple()
    of_spins = (for_each_spin(wavefunction, name) for name in ("F", "C", "epsilon_"))
    for counts, *matrices in zip(filled, fock_matrices, *of_spins, strict=False):
        blocks = (matrix.nph for matrix in (wavefunction.S(), *matrices))
        for count, overlap, new, old, orbitals, energies in zip(counts, *blocks, strict=True):
            if orbitals.size and (virtual := orbitals[:, count:]).size:
                among, duals = virtual.T @ new @ virtual, overlap @ virtual
                old[:] += duals @ (among - virtual.T @ old @ virtual) @ duals.T
                energies[count:], rotation = np.linalg.eigh(among)
                virtual[:] = virtual @ rotation


def _levels(fock: Floats, overlap: Floats) -> Floats:
    norms, axes = np.linalg.eigh(overlap)
    orthonormal = axes[:, norms > 1e-7] / np.sqrt(norms[norms > 1e-7])
    return np.linalg.eigvalsh(orthonormal.T @ fock @ orthonormal)  # type: ignore[no-any-return]
