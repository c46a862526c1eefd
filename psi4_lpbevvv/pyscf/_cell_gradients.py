"""The forces and the stress of a cell. PySCF does all but the nonlocal term, and we add that."""

from typing import Any, NoReturn

import numpy as np
from pyscf.pbc import grad, scf

from ._cells.refusals import has_multigrid_forces, refuse, require_forces, require_stress
from ._mixins import Mixin, mixed_in


class _Checked(Mixin):
    """kernel() and a scanner may start an SCF, so they refuse first."""

    base: Any

    def kernel(self, *arguments: Any, **keywords: Any) -> Any:
        require_forces(self.base)
        return super().kernel(*arguments, **keywords)  # type: ignore[misc]

    def as_scanner(self) -> Any:
        require_forces(self.base)
        return super().as_scanner()  # type: ignore[misc]

    def get_veff(self, *arguments: Any, **keywords: Any) -> Any:
        if not self.base._numint.hides_the_term:
            _refuse_matrix()
        return super().get_veff(*arguments, **keywords)  # type: ignore[misc]


class CellGradients(_Checked):
    """A mixin for PySCF's gradients with k-points, and with multigrid."""

    def grad_elec(self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None) -> Any:
        mf = self.base
        require_forces(mf)
        if getattr(self, "grid_response", False):
            refuse("grid_response", "A uniform mesh does not move with the nuclei, so leave it out.")
        # PySCF's k-point forces fail for a part of the atoms.
        with mf._numint.hiding_the_term():
            forces = super().grad_elec(mo_energy, mo_coeff, mo_occ, None)  # type: ignore[misc]
        if mf.do_nlc():
            forces = forces + mf._nonlocal_term().gradient(mf._total_matrices(mf.make_rdm1(mo_coeff, mo_occ)))
        return forces if atmlst is None else forces[list(atmlst)]

    def get_stress(self) -> Any:
        mf = self.base
        require_stress(mf)
        with mf._numint.hiding_the_term():
            rest = super().get_stress()  # type: ignore[misc]
        return rest + mf._nonlocal_term().stress(mf._total_matrices(mf.make_rdm1())) if mf.do_nlc() else rest


class OneKPointGradients(_Checked, grad.krhf.Gradients):
    """At one k-point, PySCF has forces only for its multigrid. The k-point form of the same solution has them."""

    grids, grid_response = None, False

    def grad_elec(self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None) -> Any:
        return self._with_k_points(mo_energy=mo_energy, mo_coeff=mo_coeff, mo_occ=mo_occ).grad_elec(atmlst=atmlst)

    def get_stress(self) -> Any:
        require_stress(self.base)
        return self._with_k_points().get_stress()

    def _with_k_points(self, **orbitals: Any) -> Any:
        mf = self.base.copy()
        for name in ("mo_energy", "mo_coeff", "mo_occ"):
            setattr(mf, name, np.asarray(getattr(mf, name) if orbitals.get(name) is None else orbitals[name]))
        return mf.to_kscf().Gradients().set(grids=self.grids, grid_response=self.grid_response)


def gradients_of(mf: Any, of_pyscf: Any) -> Any:
    """`of_pyscf` makes PySCF's own gradient object."""
    if isinstance(mf, scf.khf.KSCF) or has_multigrid_forces(mf):
        return mixed_in(CellGradients, of_pyscf())
    return OneKPointGradients(mf)


def _refuse_matrix() -> NoReturn:
    refuse("get_veff() of a gradient, which would leave the term out,", "Use mf.Gradients().kernel().")
