"""The term's response in a Hessian, to first order.

A Hessian is stationary in the changes of the orbitals. So those that were solved for without a weak kernel give that
kernel's part to first order, with one product for each displacement where the iterations would take ten or more.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Floats
from .term import density_of_orbitals

_LARGEST_SECOND_ORDER = 1e-6  # In Eh/bohr².


class _Spin(NamedTuple):
    """The orbitals of one spin, or of both. `moved` has the changes of the occupied ones, for each atom."""

    energies: Floats
    orbitals: Floats
    occupations: Floats
    moved: list[Floats]

    def density_changes(self, atom: int) -> Floats:
        half = self.moved[atom] @ (self.orbitals * self.occupations)[:, self.occupations > 0].T
        return half + half.swapaxes(1, 2)

    def second_order(self, fock: Floats) -> Floats:
        """The size of the second order for uncoupled orbitals, for each change in the Fock matrix."""
        occupied = self.occupations > 0
        couplings = self.orbitals[:, ~occupied].T @ fock @ self.orbitals[:, occupied]
        gaps = np.abs(self.energies[~occupied, None] - self.energies[occupied])
        return (2.0 * self.occupations[occupied] * couplings**2 / gaps).sum(axis=(1, 2))  # type: ignore[no-any-return]


def first_order(mf: Any, mo_energy: Any, mo_coeff: Any, mo_occ: Any, mo1: Any, atoms: list[int]) -> Floats | None:
    """The part of the Hessian from the term's response, (atom, atom, 3, 3), or None if the second order matters."""
    given = mo_energy, mo_coeff, mo_occ, mo1
    spins = list(map(_Spin, *given)) if mf.istype("UHF") else [_Spin(*given)]
    changes = np.array([np.sum([spin.density_changes(atom) for spin in spins], axis=0) for atom in atoms])
    term, matrix = mf._nonlocal_term(), density_of_orbitals(mf, mo_coeff, mo_occ)
    out = np.empty((len(atoms), len(atoms), 3, 3))
    for row, own_changes in enumerate(changes):
        fock = term.response(matrix, own_changes)
        if not np.sum([spin.second_order(fock) for spin in spins], axis=0).max() < _LARGEST_SECOND_ORDER:
            return None
        out[row] = np.tensordot(changes, fock, ((2, 3), (1, 2))).swapaxes(1, 2)
    return out
