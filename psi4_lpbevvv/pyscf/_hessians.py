"""A mixin for PySCF's Hessians, which takes over all that is integrated on a grid.

PySCF holds its grids still. The core of a heavy atom then moves through the points, and spoils that atom's block.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.grad import rhf as plain_gradients

from .._support.arrays import Floats
from ._bases import sums_over_atoms
from ._call_state import CallState
from ._gradients import lacks_point_charges
from ._mixins import Mixin
from ._molecules.hessian import MolecularHessian
from ._molecules.hessian_shares import weightless
from ._molecules.term import density_of_orbitals

_STEP = 2e-4  # In bohr.
_WITHOUT_GRIDS = CallState[bool]("in hess_elec()")


class Hessian(Mixin):
    """A whole Hessian is ours to assemble. PySCF's steps serve some atoms, or a caller who takes them one by one."""

    base: Any
    grids: Any

    def hess_elec(
        self,
        mo_energy: Any = None,
        mo_coeff: Any = None,
        mo_occ: Any = None,
        mo1: Any = None,
        mo_e1: Any = None,
        h1ao: Any = None,
        atmlst: Any = None,
        max_memory: float = 4000,
        verbose: Any = None,
    ) -> Any:
        mf, atoms, log = self.base, _chosen(self.base.mol, atmlst), lib.logger.new_logger(self, verbose)
        if mo1 is not None or h1ao is not None or len(set(atoms)) < mf.mol.natm:
            return super().hess_elec(mo_energy, mo_coeff, mo_occ, mo1, mo_e1, h1ao, atmlst, max_memory, verbose)  # type: ignore[misc]
        mo_energy = mf.mo_energy if mo_energy is None else mo_energy
        mo_coeff, mo_occ = _orbitals(mf, mo_coeff, mo_occ)
        ours, everything = self._on_grids(mo_coeff, mo_occ), range(mf.mol.natm)
        with _WITHOUT_GRIDS.set(self, True):  # Other mixins, such as a solvent's, add to these two.
            blocks = self.partial_hess_elec(mo_energy, mo_coeff, mo_occ, everything, max_memory, log)
            h1ao = self.make_h1(mo_coeff, mo_occ, None, everything, log)
        return ours.whole(mo_energy, blocks, h1ao, log)[np.ix_(atoms, atoms)]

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
        on_grids = 0.0 if _WITHOUT_GRIDS.get(self) else self._on_grids(mo_coeff, mo_occ).explicit_blocks(atoms)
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
        on_grids = () if _WITHOUT_GRIDS.get(self) else self._on_grids(mo_coeff, mo_occ).fock_slopes(atoms)
        with mf._numint.hiding_the_term(), lib.temporary_env(self, grids=weightless(mf.mol)):
            out = super().make_h1(mo_coeff, mo_occ, chkfile, atmlst, verbose)  # type: ignore[misc]
        for of_spin, slopes in zip(out if mf.istype("UHF") else (out,), on_grids, strict=False):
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

    def _on_grids(self, mo_coeff: Any, mo_occ: Any) -> MolecularHessian:
        """Whatever it refuses, it does before PySCF's work."""
        return MolecularHessian(self.base, self.grids or self.base.grids, *_orbitals(self.base, mo_coeff, mo_occ))


def _orbitals(mf: Any, mo_coeff: Any, mo_occ: Any) -> tuple[Any, Any]:
    return mf.mo_coeff if mo_coeff is None else mo_coeff, mf.mo_occ if mo_occ is None else mo_occ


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
