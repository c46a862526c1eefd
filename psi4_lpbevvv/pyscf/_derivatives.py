"""Mixins for PySCF's gradient and Hessian objects. Each lets PySCF do all but the nonlocal term, and adds that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import gto, lib

from .._support.arrays import Floats
from .._term import Quadrature
from ._term import Job, MolecularTerm, total_density
from ._weak_response import first_order

_STEP = 2e-4  # In bohr: small beside the tightest functions, as they pass the points of a grid that is held.


class Gradients:
    __name_mixin__ = "Fast"
    base: Any

    def grad_elec(self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None) -> Any:
        mf = self.base
        ours = 0.0
        if mf.do_nlc():
            term = mf._nonlocal_term(getattr(self, "nlcgrids", None))
            # Our own grid is too coarse to be held still.
            moving = term.own_grid or bool(getattr(self, "grid_response", False))
            ours = term.gradient(total_density(mf.make_rdm1(mo_coeff, mo_occ)), moving)[_chosen(mf.mol, atmlst)]
        return super().grad_elec(mo_energy, mo_coeff, mo_occ, atmlst) + ours  # type: ignore[misc]

    def get_veff(self, *arguments: Any, **keywords: Any) -> Any:
        """Only here is the term hidden. ROKS builds a Fock matrix for its Pulay forces, and that must have it."""
        with self.base._numint.hiding_the_term():
            return super().get_veff(*arguments, **keywords)  # type: ignore[misc]

    def to_gpu(self) -> Any:
        return self.base.to_gpu()


class Hessian:
    """The term's explicit derivatives are central differences of its analytic gradient and Fock matrix.

    They are taken at a fixed density matrix; the response to the orbitals is analytic. Our own grid moves with the
    nuclei, and `nlcgrids` are held still, as all grids are in PySCF's Hessians.
    """

    __name_mixin__ = "Fast"
    base: Any
    _slopes: tuple[tuple[bytes, ...], Floats, Floats] | None = None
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
        matrix = total_density(mf.make_rdm1(mo_coeff, mo_occ))
        key = matrix.tobytes(), mf.mol.atom_coords().tobytes(), np.array(atoms).tobytes()
        if self._slopes is None or self._slopes[0] != key:
            differences = _way_to_differences(mf)
            curvature, fock = np.zeros((len(atoms), len(atoms), 3, 3)), np.zeros((len(atoms), 3, *matrix.shape))
            for row, axis in np.ndindex(len(atoms), 3):
                sides = (_displaced(mf.mol, atoms[row], axis, step) for step in (-_STEP, _STEP))
                in_fock, in_gradient = differences(matrix, *sides)
                fock[row, axis], curvature[row, :, axis] = in_fock / (2.0 * _STEP), in_gradient[atoms] / (2.0 * _STEP)
            self._slopes = key, 0.5 * (curvature + curvature.transpose(1, 0, 3, 2)), fock
        return self._slopes[1:]


def mixed_in(mixin: type, made: Any) -> Any:
    return made if isinstance(made, mixin) else lib.set_class(made, (mixin, type(made)))


def _way_to_differences(mf: Any) -> Callable[..., tuple[Floats, Floats]]:
    """One term serves all displacements, unless its grid or its fitting basis moves with the nuclei."""
    here = mf._nonlocal_term()
    job, held = here.job, None if here.own_grid else here.whole_grid()
    del here
    mf._numint.release()  # One term at a time.
    if held and (term := MolecularTerm(mf.mol, job, held)).plan.algorithm != "df":
        return term.differences
    return partial(_differences_of_new_terms, job, held)


def _differences_of_new_terms(
    job: Job, held: Quadrature | None, matrix: Floats, behind: Any, ahead: Any
) -> tuple[Floats, Floats]:
    def at(mol: Any) -> tuple[Floats, Floats]:
        term = MolecularTerm(mol, job, held)
        return term.build(matrix).fock, term.gradient(matrix, held is None)

    before, after = at(behind), at(ahead)
    return after[0] - before[0], after[1] - before[1]


def _chosen(mol: Any, atmlst: Any) -> list[int]:
    return list(range(mol.natm) if atmlst is None else atmlst)


def _displaced(mol: Any, atom: int, axis: int, step: float) -> Any:
    """Only the integrals' table moves: a rebuilt molecule might be turned, or lose its symmetry."""
    out = mol.copy()
    out._env[out._atm[atom, gto.PTR_COORD] + axis] += step
    return out
