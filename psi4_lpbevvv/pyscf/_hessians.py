"""A mixin for PySCF's Hessians. It lets PySCF do all but the nonlocal term, and adds that."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import gto, lib

from .._nonlocal.term import Quadrature
from .._support.arrays import Floats
from ._mixins import Mixin
from ._molecules.hessian_response import first_order
from ._molecules.term import MolecularTerm, TermInput, density_of_orbitals

_LONGEST_STEP = 2e-4  # In bohr.
_STEP_IN_WIDTHS = 1e-3  # Of an atom's tightest Gaussian, as that passes the points of a grid that is held.
_FEWEST_TO_HOLD = 6000  # Points an atom. On a coarser grid, the Fock matrix's derivative depends on its moving.


class Hessian(Mixin):
    """The term's explicit derivatives are central differences of its analytic gradient and Fock matrix.

    They are taken at a fixed density matrix; the response to the orbitals is analytic. Our default grid moves with the
    nuclei. PySCF holds `nlcgrids` still in the energy's second derivative and moves them in the Fock matrix's first,
    and so do we wherever that can be told from holding them in both.
    """

    base: Any
    _slopes: tuple[tuple[object, ...], Floats, Floats] | None = None
    _coupling: Floats | float | None = None  # Within hess_elec(), what its CPHF has left out.

    def hess_elec(self, *arguments: Any, **keywords: Any) -> Any:
        with lib.temporary_env(self, _coupling=0.0):
            out = super().hess_elec(*arguments, **keywords)  # type: ignore[misc]
            return out + self._coupling

    def solve_mo1(
        self,
        mo_energy: Any,
        mo_coeff: Any,
        mo_occ: Any,
        h1ao: Any,
        fx: Any = None,
        atmlst: Any = None,
        *more: Any,
        **named: Any,
    ) -> Any:
        """Within hess_elec(), the term stays out of the iterations if its response is weak."""
        solve = partial(super().solve_mo1, mo_energy, mo_coeff, mo_occ, h1ao, fx, atmlst, *more, **named)  # type: ignore[misc]
        if self._coupling is not None and fx is None and self.base.do_nlc():
            with self.base._numint.hiding_the_term():
                mo1, mo_e1 = solve()
            coupling = first_order(self.base, mo_energy, mo_coeff, mo_occ, mo1, _chosen(self.base.mol, atmlst))
            if coupling is not None:
                self._coupling = coupling
                return mo1, mo_e1
        return solve()

    def partial_hess_elec(
        self,
        mo_energy: Any = None,
        mo_coeff: Any = None,
        mo_occ: Any = None,
        atmlst: Any = None,
        *more: Any,
        **named: Any,
    ) -> Any:
        with self.base._numint.hiding_the_term():
            out = super().partial_hess_elec(mo_energy, mo_coeff, mo_occ, atmlst, *more, **named)  # type: ignore[misc]
        if self.base.do_nlc():
            out += self._explicit(mo_coeff, mo_occ, _chosen(self.base.mol, atmlst))[0]
        return out

    def make_h1(self, mo_coeff: Any, mo_occ: Any, chkfile: Any = None, atmlst: Any = None, verbose: Any = None) -> Any:
        with self.base._numint.hiding_the_term():
            out = super().make_h1(mo_coeff, mo_occ, chkfile, atmlst, verbose)  # type: ignore[misc]
        if self.base.do_nlc():
            atoms = _chosen(self.base.mol, atmlst)
            for atom, slopes in zip(atoms, self._explicit(mo_coeff, mo_occ, atoms)[1], strict=True):
                for of_spin in out if self.base.istype("UHF") else (out,):
                    of_spin[atom] += slopes
            self._slopes = None
        return out

    def to_gpu(self) -> Any:
        return self.base.to_gpu()

    def _explicit(self, mo_coeff: Any, mo_occ: Any, atoms: list[int]) -> tuple[Floats, Floats]:
        """The second derivatives, (atom, atom, 3, 3), and those of the Fock matrix, (atom, 3, function, function)."""
        mf = self.base
        matrix = density_of_orbitals(mf, mo_coeff, mo_occ)
        key = matrix.tobytes(), tuple(atoms), mf._term_input().key(mf.mol)
        if self._slopes is None or self._slopes[0] != key:
            derivatives = _way_to_derivatives(mf, matrix)
            curvature, fock = np.zeros((len(atoms), len(atoms), 3, 3)), np.zeros((len(atoms), 3, *matrix.shape))
            for row, axis in np.ndindex(len(atoms), 3):
                fock[row, axis], of_gradient = derivatives(atoms[row], axis)
                curvature[row, :, axis] = of_gradient[atoms]
            self._slopes = key, 0.5 * (curvature + curvature.transpose(1, 0, 3, 2)), fock
        return self._slopes[1:]


def _way_to_derivatives(mf: Any, matrix: Floats) -> Callable[[int, int], tuple[Floats, Floats]]:
    """A function from an atom and an axis to the derivatives of the term's Fock matrix and gradient."""
    here, mol = mf._nonlocal_term(), mf.mol
    given, held = here.input, None if here.has_default_grid else here.whole_grid()
    del here
    mf._numint.release_term()  # One term at a time.
    differences = _way_to_differences(mol, given, matrix, held)
    fock_moves_grid = held and held.motion and held.nominal_size < _FEWEST_TO_HOLD * mol.natm

    def derivatives(atom: int, axis: int) -> tuple[Floats, Floats]:
        def sides(step: float) -> list[Any]:
            return [_displaced(mol, atom, axis, sign * step) for sign in (-1.0, 1.0)]

        step = _step_on_held_grid(mol, atom) if held else _LONGEST_STEP
        fock, gradient = (difference / (2.0 * step) for difference in differences(*sides(step)))
        if fock_moves_grid:
            behind, ahead = (MolecularTerm(side, _unbuilt(given)).build(matrix).fock for side in sides(_LONGEST_STEP))
            fock = (ahead - behind) / (2.0 * _LONGEST_STEP)
        return fock, gradient

    return derivatives


def _way_to_differences(
    mol: Any, given: TermInput, matrix: Floats, held: Quadrature | None
) -> Callable[[Any, Any], tuple[Floats, Floats]]:
    """One term serves all displacements, unless its grid or its fitting basis moves with the nuclei."""
    if held and (term := MolecularTerm(mol, given, held)).plan.algorithm != "df":
        return partial(term.differences, matrix)
    return partial(_differences_of_new_terms, given, matrix, held)


def _differences_of_new_terms(
    given: TermInput, matrix: Floats, held: Quadrature | None, behind: Any, ahead: Any
) -> tuple[Floats, Floats]:
    def at(mol: Any) -> tuple[Floats, Floats]:
        term = MolecularTerm(mol, given, held)
        return term.build(matrix).fock, term.gradient(matrix, held is None)

    before, after = at(behind), at(ahead)
    return after[0] - before[0], after[1] - before[1]


def _unbuilt(given: TermInput) -> TermInput:
    """Points that PySCF has built would stay where they are."""
    return given._replace(grids=given.grids.copy().reset())


def _step_on_held_grid(mol: Any, atom: int) -> float:
    tightest = max((mol.bas_exp(shell).max() for shell in mol.atom_shell_ids(atom)), default=1.0)
    return min(_LONGEST_STEP, _STEP_IN_WIDTHS / math.sqrt(tightest))


def _chosen(mol: Any, atmlst: Any) -> list[int]:
    return list(range(mol.natm) if atmlst is None else atmlst)


def _displaced(mol: Any, atom: int, axis: int, step: float) -> Any:
    """Only the integrals' table moves: a rebuilt molecule might be turned, or lose its symmetry."""
    out = mol.copy()
    out._env[out._atm[atom, gto.PTR_COORD] + axis] += step
    return out
