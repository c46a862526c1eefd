"""A mixin for PySCF's Hessians, which takes over the explicit derivatives of all that is integrated on a grid.

PySCF holds its grids still. The core of a heavy atom then moves through the points, and spoils that atom's block.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.grad import rhf as plain_gradients

from .._support.arrays import Floats
from ._bases import contents_of, sums_over_atoms
from ._gradients import lacks_point_charges
from ._mixins import Mixin
from ._molecules import grids as _grids
from ._molecules.hessian_response import first_order
from ._molecules.moving_grids import MovingSemilocal, movable, weightless
from ._molecules.term import MolecularTerm, TermInput, density_of_orbitals, total_density

_STEP = 2e-4  # In bohr.


class Hessian(Mixin):
    """The explicit derivatives are central differences of the analytic gradient and Fock matrix, on moving grids.

    They are taken at a fixed density matrix, for the semilocal part and the nonlocal term. The response to the
    orbitals is analytic.
    """

    base: Any
    grids: Any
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
        mf, atoms = self.base, _chosen(self.base.mol, atmlst)
        on_grids = self._explicit(mo_coeff, mo_occ, atoms)[0]  # Whatever it refuses, it does before PySCF's work.
        rest = partial(super().partial_hess_elec, mo_energy, mo_coeff, mo_occ)  # type: ignore[misc]
        with mf._numint.hiding_the_term(), lib.temporary_env(self, grids=weightless(mf.mol)):
            if hasattr(self, "auxbasis_response"):  # With density fitting, PySCF's formulas need all atoms.
                out = rest(None, *more, **named)[np.ix_(atoms, atoms)]
            else:
                out = rest(atmlst, *more, **named)
        if self._lacks_point_charges:
            matrix = density_of_orbitals(mf, mo_coeff, mo_occ)
            out += _curvature(partial(_charges_on_electrons, mf.nuc_grad_method(), matrix), mf.mol, atoms)
        return out + on_grids

    def hess_nuc(self, mol: Any = None, atmlst: Any = None) -> Any:
        out, mol = super().hess_nuc(mol, atmlst), mol or self.base.mol  # type: ignore[misc]
        if self._lacks_point_charges:
            out += _curvature(partial(_charges_on_nuclei, self.base.nuc_grad_method()), mol, _chosen(mol, atmlst))
        return out

    def make_h1(self, mo_coeff: Any, mo_occ: Any, chkfile: Any = None, atmlst: Any = None, verbose: Any = None) -> Any:
        mf, atoms = self.base, _chosen(self.base.mol, atmlst)
        on_grids, self._slopes = self._explicit(mo_coeff, mo_occ, atoms)[1], None
        with mf._numint.hiding_the_term(), lib.temporary_env(self, grids=weightless(mf.mol)):
            out = super().make_h1(mo_coeff, mo_occ, chkfile, atmlst, verbose)  # type: ignore[misc]
        for of_spin, slopes in zip(out if mf.istype("UHF") else (out,), on_grids, strict=True):
            for atom, of_atom in zip(atoms, slopes, strict=True):
                of_spin[atom] += of_atom
        return out

    def to_gpu(self) -> Any:
        return self.base.to_gpu()

    @property
    def _lacks_point_charges(self) -> bool:
        """PySCF has point charges in the first derivatives, but no mixin that puts them in the second."""
        if hasattr(getattr(self.base, "mm_mol", None), "lattice_vectors"):
            raise NotImplementedError(
                "psi4_lpbevvv: PySCF has no second derivatives of periodic point charges. Take finite differences "
                "of gradients."
            )
        return lacks_point_charges(self)

    def _explicit(self, mo_coeff: Any, mo_occ: Any, atoms: list[int]) -> tuple[Floats, Floats]:
        """The second derivatives, (atom, atom, 3, 3), and the Fock matrices' first, (spin, atom, 3, μ, ν)."""
        mf, mol, grids = self.base, self.base.mol, self.grids or self.base.grids
        matrices = np.reshape(np.asarray(mf.make_rdm1(mo_coeff, mo_occ)), (-1, mol.nao, mol.nao))
        given = _moving_term(mf) if mf.do_nlc() else None
        functional = mf.xc, mf._numint.omega, _grids.contents_of(grids), given and given.key(mol)
        key = matrices.tobytes(), tuple(atoms), contents_of(mol), functional
        if self._slopes is None or self._slopes[0] != key:
            if term := given and MolecularTerm(mol, given):
                term.build(total_density(matrices))  # It chooses its grid for this density.
            on_grids = partial(_fock_and_gradient, MovingSemilocal(mf, grids, matrices), term, total_density(matrices))
            self._slopes = key, *_differences(on_grids, mol, atoms, len(matrices))
        return self._slopes[1:]


def _differences(
    fock_and_gradient: Callable[[Any], tuple[Floats, Floats]], mol: Any, atoms: list[int], spins: int
) -> tuple[Floats, Floats]:
    """The derivatives of a gradient and of Fock matrices that depend on nothing outside the molecule.

    Their sums over all atoms vanish, which gives those of the heaviest atom. Differences would leave noise in the
    sums, and PySCF's CPHF takes eight times as long for right-hand sides that are nearly, but not quite, dependent.
    """
    curvature, fock = np.zeros((len(atoms), len(atoms), 3, 3)), np.zeros((spins, len(atoms), 3, mol.nao, mol.nao))
    by_sum = int(np.argmax(mol.atom_charges()[atoms])) if sorted(atoms) == list(range(mol.natm)) else None
    for row, axis in np.ndindex(len(atoms), 3):
        if row != by_sum:
            (fock_behind, behind), (fock_ahead, ahead) = map(fock_and_gradient, _either_side(mol, atoms[row], axis))
            fock[:, row, axis] = (fock_ahead - fock_behind) / (2.0 * _STEP)
            curvature[row, :, axis] = (ahead - behind)[atoms] / (2.0 * _STEP)
    if by_sum is not None:
        curvature[by_sum], fock[:, by_sum] = -curvature.sum(axis=0), -fock.sum(axis=1)
    return 0.5 * (curvature + curvature.transpose(1, 0, 3, 2)), fock


def _moving_term(mf: Any) -> TermInput:
    """What a nonlocal term whose grid can follow the nuclei is made from."""
    mf._numint.release_term()  # One term at a time.
    given: TermInput = mf._term_input()
    # Without their points, nlcgrids that were built could pass for untouched, and give way to our default grid.
    has_default_grid = given.is_our_method and _grids.is_untouched(given.grids)
    return given._replace(grids=movable(given.grids, mf.mol), is_our_method=has_default_grid)


def _fock_and_gradient(
    semilocal: MovingSemilocal, term: MolecularTerm | None, matrix: Floats, mol: Any
) -> tuple[Floats, Floats]:
    fock, gradient = semilocal.fock_and_gradient(mol)
    if term is None:
        return fock, gradient
    term = term.moved(mol.atom_coords())
    return fock + term.build(matrix).fock, gradient + term.gradient(matrix, moving_grid=True)


def _charges_on_electrons(gradients: Any, matrix: Floats, mol: Any) -> Floats:
    """The gradient of the electrons' energy in the field of the point charges, at a fixed density matrix."""
    slopes = gradients.get_hcore(mol) - plain_gradients.get_hcore(mol)
    return sums_over_atoms(mol, 2.0 * np.einsum("xij,ij->xi", slopes, matrix))


def _charges_on_nuclei(gradients: Any, mol: Any) -> Any:
    """The gradient of the nuclei's energy in the field of the point charges."""
    return gradients.grad_nuc(mol) - plain_gradients.grad_nuc(mol)


def _curvature(gradient: Callable[[Any], Floats], mol: Any, atoms: list[int]) -> Floats:
    """Central differences of a gradient, (atom, atom, 3, 3)."""
    out = np.zeros((len(atoms), len(atoms), 3, 3))
    for row, axis in np.ndindex(len(atoms), 3):
        behind, ahead = map(gradient, _either_side(mol, atoms[row], axis))
        out[row, :, axis] = (ahead - behind)[atoms] / (2.0 * _STEP)
    return out


def _chosen(mol: Any, atmlst: Any) -> list[int]:
    return list(range(mol.natm) if atmlst is None else atmlst)


def _either_side(mol: Any, atom: int, axis: int) -> tuple[Any, Any]:
    """Only the integrals' table moves: a rebuilt molecule might be turned, or lose its symmetry."""
    behind, ahead, place = mol.copy(), mol.copy(), mol._atm[atom, gto.PTR_COORD] + axis
    behind._env[place] -= _STEP
    ahead._env[place] += _STEP
    return behind, ahead
