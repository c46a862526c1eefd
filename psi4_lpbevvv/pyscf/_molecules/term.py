"""The term for one of PySCF's molecules, on matrices in PySCF's order of functions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib

from ..._gaussians.shells import Basis
from ..._nonlocal.loose_electrons import Tails, coarseness
from ..._nonlocal.plan import Plan, Request, ShortOfMemoryError
from ..._nonlocal.summation import is_usual
from ..._nonlocal.term import Build, Quadrature
from ..._scf.budget import OF_PYSCF
from ..._support.arrays import Floats
from ..._support.stopwatch import Stopwatch
from ..._support.threads import ThreadPool, serial_blas
from .. import _bases
from . import grids as _grids


class TermInput(NamedTuple):
    """All that a term is made from, but the molecule. `max_memory` is in MB."""

    request: Request
    grids: Any
    is_our_method: bool
    df_basis: str
    max_memory: float

    def key(self, mol: Any) -> tuple[object, ...]:
        """Equal keys give equal terms."""
        return *_bases.contents_of(mol), self._replace(grids=_grids.contents_of(self.grids)), lib.num_threads()


class _Host:
    """What a plan asks of PySCF."""

    def __init__(self, mol: Any, given: TermInput, pool: ThreadPool) -> None:
        self._mol, self._given, self._pool = mol, given, pool
        self.names_fitting_basis = bool(given.df_basis)
        self.atomic_numbers: Sequence[int] = _bases.atomic_numbers(mol)
        self.has_default_grid = given.is_our_method and _grids.is_untouched(given.grids)

    def quadrature(self, fitted: bool, thin: bool, tails: Tails) -> Quadrature:
        if self.has_default_grid:
            return _grids.default_quadrature(self._mol, fitted, tails, self._pool)
        grids, parameters = self._given.grids, self._given.request.parameters
        found = _grids.pyscf_quadrature(self._mol, grids, thin, is_usual(parameters), self._pool)
        return replace(found, fault=coarseness(tails, _grids.points_in_tails(self._mol, grids, tails)))

    def fitting_basis(self, tails: Tails) -> Basis:
        return _bases.fitting_basis(self._mol, self._given.df_basis, tails)


class MolecularTerm:
    def __init__(self, mol: Any, given: TermInput) -> None:
        # The user may change the molecule and the grids in place, and a copy of the SCF object may still want these.
        self.mol, self.input = mol.copy(), given._replace(grids=given.grids.copy())
        self._pool = ThreadPool(lib.num_threads())
        self._host = _Host(self.mol, self.input, self._pool)
        self.has_default_grid = self._host.has_default_grid
        basis, self._places = _bases.converted(mol)
        self._back = np.argsort(self._places)
        with serial_blas():
            try:
                self.plan = Plan(given.request, basis, self._host, OF_PYSCF.term * 1e6 * given.max_memory, self._pool)
            except ShortOfMemoryError as error:
                raise MemoryError(
                    f"psi4_lpbevvv: the nonlocal term ({error.algorithm}) needs {error.bytes_needed / 1e6:.0f} MB. "
                    f"Raise max_memory to at least {error.bytes_needed / 1e6 / OF_PYSCF.term + 1:.0f}."
                ) from None
            self._term = self.plan.term(self._pool, Stopwatch())
        if np.abs(self._ours(mol.intor_symmetric("int1e_ovlp")) - self._term.overlap).max() > 1e-7:
            raise NotImplementedError("psi4_lpbevvv: this PySCF's functions have an unknown order or normalisation.")

    def described(self, log: Any) -> "MolecularTerm":
        parameters, plan = self.input.request.parameters, self.plan
        log.info("Nonlocal term by psi4_lpbevvv: %s, b = %g, C = %g", parameters.kernel, parameters.b, parameters.c)
        points, description = np.count_nonzero(plan.quadrature.grid.weights), plan.quadrature.description
        log.info("    %s on %d points (%s), %.0f MB", plan.algorithm, points, description, plan.bytes_needed / 1e6)
        for note in plan.notes:
            log.note("psi4_lpbevvv: %s", note)
        return self

    def build(self, matrix: Floats) -> Build:
        """The energy and the Fock matrix for the total density matrix, real and symmetric."""
        build = self._term.build(self._ours(matrix))
        return replace(build, fock=self._theirs(build.fock))

    def response(self, matrix: Floats, changes: Any) -> Any:
        """For one change in the total density matrix, or for any array of them."""
        if np.iscomplexobj(changes):
            return self.response(matrix, changes.real) + 1j * self.response(matrix, changes.imag)
        batch = self._ours(np.reshape(changes, (-1, *matrix.shape)))
        return self._theirs(self._term.response(self._ours(matrix), batch)).reshape(np.shape(changes))

    def gradient(self, matrix: Floats, moving_grid: bool) -> Floats:
        if moving_grid and self.plan.quadrature.motion is None:
            raise NotImplementedError(
                "psi4_lpbevvv: the nonlocal grid follows the nuclei only if it is made from its settings, with Becke's "
                "own scheme. Use such nlcgrids, or a gradient without grid_response."
            )
        return self._term.gradient(self._ours(matrix), moving_grid)

    def _ours(self, matrices: Floats) -> Floats:
        return np.asarray(matrices).take(self._places, axis=-2).take(self._places, axis=-1)

    def _theirs(self, matrices: Floats) -> Floats:
        return matrices.take(self._back, axis=-2).take(self._back, axis=-1)


def total_density(matrices: Any) -> Floats:
    """From PySCF's density matrix, or its pair for the two spins. Only its real, symmetric part has a density."""
    real = np.asarray(matrices).real
    total: Floats = real.sum(axis=0) if real.ndim == 3 else real
    return 0.5 * (total + total.T)


def density_of_orbitals(mf: Any, mo_coeff: Any = None, mo_occ: Any = None) -> Floats:
    """The total density matrix, by default of the object's own orbitals. ROKS may come with a set for each spin."""
    orbitals = np.asarray(mf.mo_coeff if mo_coeff is None else mo_coeff)
    occupations = np.asarray(mf.mo_occ if mo_occ is None else mo_occ)
    return total_density((orbitals * occupations[..., None, :]) @ orbitals.conj().swapaxes(-1, -2))
