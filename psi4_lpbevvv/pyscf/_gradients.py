"""A mixin for PySCF's gradient of a molecule. It lets PySCF do all but the nonlocal term, and adds that."""

from dataclasses import asdict
from importlib import import_module
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import numint

from .._nonlocal.arrays import nonlocal_correlation
from .._support.arrays import Floats
from ._bases import SECOND_DERIVATIVES, sums_over_atoms
from ._call_state import CallState
from ._mixins import Mixin, mixed_in
from ._molecules.term import MolecularTerm, density_of_orbitals, total_density

_IN_GRAD_ELEC = CallState[bool]("in grad_elec()")
_POINTS_AT_ONCE = 1024


def with_our_forces(gradients: Any) -> Any:
    """Give a gradient object our term, and the point charges that PySCF loses if density_fit() comes after them."""
    if lacks_point_charges(gradients):
        is_periodic = hasattr(gradients.base.mm_mol, "lattice_vectors")
        module = import_module("pyscf.qmmm.pbc.itrf" if is_periodic else "pyscf.qmmm.itrf")
        gradients = module.qmmm_grad_for_scf(gradients)
    return mixed_in(MolecularGradients, gradients)


def lacks_point_charges(derivatives: Any) -> bool:
    """Whether a gradient or Hessian object belongs to an SCF among point charges, and has no mixin for them."""
    mixins = [vars(cls).get("__name_mixin__") for cls in type(derivatives).__mro__]
    return hasattr(derivatives.base, "mm_mol") and "QMMM" not in mixins


class MolecularGradients(Mixin):
    base: Any

    def grad_elec(self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None) -> Any:
        mf = self.base
        ours = np.zeros((mf.mol.natm, 3))
        if mf.do_nlc():
            term = mf._nonlocal_term(getattr(self, "nlcgrids", None))
            # Our default grid is too coarse to be held still.
            moving = term.has_default_grid or bool(getattr(self, "grid_response", False))
            ours = term.gradient(density_of_orbitals(mf, mo_coeff, mo_occ), moving)
        # The term is not hidden here: ROKS builds a Fock matrix for its Pulay forces, and that must have it.
        with _IN_GRAD_ELEC.set(self, True):
            rest = super().grad_elec(mo_energy, mo_coeff, mo_occ, atmlst)  # type: ignore[misc]
        return rest + (ours if atmlst is None else ours[list(atmlst)])

    def get_veff(self: Any, mol: Any = None, dm: Any = None) -> Any:
        """grad_elec() adds the term's forces by a faster way. Every other caller gets the term in this matrix."""
        mf = self.base
        with mf._numint.hiding_the_term():
            rest = super().get_veff(mol, dm)  # type: ignore[misc]
        if _IN_GRAD_ELEC.get(self) or not mf.do_nlc():
            return rest
        term = mf._nonlocal_term(getattr(self, "nlcgrids", None), mol or self.mol)
        matrix = total_density(mf.make_rdm1() if dm is None else dm)
        ours, tags = _potential_between_moved_functions(term, matrix), dict(getattr(rest, "__dict__", {}))
        if getattr(self, "grid_response", False):
            in_matrix = sums_over_atoms(term.mol, 2.0 * np.einsum("xij,ij->xi", ours, matrix))
            tags["exc1_grid"] = tags["exc1_grid"] + term.gradient(matrix, True) - in_matrix
        return lib.tag_array(rest + ours, **tags)

    def to_gpu(self) -> Any:
        return self.base.to_gpu()


def _potential_between_moved_functions(term: MolecularTerm, matrix: Floats) -> Floats:
    """−⟨∇μ|v|ν⟩ for the term's potential v, (3, function, function)."""
    mol, quadrature, (parameters, _, tolerance, _) = term.mol, term.plan.quadrature, term.input.request
    points, weights = np.ascontiguousarray(quadrature.grid.points.T), quadrature.grid.weights
    parts = [slice(start, start + _POINTS_AT_ONCE) for start in range(0, len(weights), _POINTS_AT_ONCE)]
    density = np.hstack(
        [numint.eval_rho(mol, numint.eval_ao(mol, points[part], deriv=1), matrix, xctype="GGA") for part in parts]
    )
    keywords = {name: value for name, value in asdict(parameters).items() if name != "outer_cutoff"}
    keywords |= {"algorithm": "direct" if term.plan.algorithm == "direct" else "fmm", "threads": lib.num_threads()}
    sigma = (density[1:] ** 2).sum(axis=0)
    result = nonlocal_correlation(points, weights, density[0], sigma, tolerance=tolerance, **keywords)
    off_grid = 0.0 if quadrature.counts_electrons else parameters.compensation
    potential = weights * np.vstack([result.v_rho - off_grid, 2.0 * result.v_sigma * density[1:]])
    out = -off_grid * mol.intor("int1e_ipovlp")
    for part in parts:
        values = numint.eval_ao(mol, points[part], deriv=2)
        weighted = np.einsum("dp,dpf->pf", potential[:, part], values[:4])
        for axis in range(3):
            curvature = np.einsum("dp,dpf->pf", potential[1:, part], values[SECOND_DERIVATIVES[axis]])
            out[axis] -= values[1 + axis].T @ weighted + curvature.T @ values[0]
    return out  # type: ignore[no-any-return]
