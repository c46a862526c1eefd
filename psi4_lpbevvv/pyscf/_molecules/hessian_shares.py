"""PySCF's grids, functional and nonlocal term, as the shares of a Hessian whose grids follow the nuclei."""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import gen_grid
from scipy.spatial import KDTree

from ..._scf.budget import OF_PYSCF
from ..._scf.grid_shares import NonlocalShare, Semilocal, SemilocalShare
from ..._semilocal.functional import GGA, LDA, META_GGA, SemilocalFunctional
from ..._support.arrays import Floats
from ..._support.threads import ThreadPool
from .. import _bases
from .grids import atomic_grids, came_from_settings, coarse_layout, is_untouched, layout_of
from .term import MolecularTerm, TermInput

_FAMILIES = {"LDA": (LDA, 1), "GGA": (GGA, 4), "MGGA": (META_GGA, 5)}  # With the fields that each reads.
_KERNEL_CUTOFF = 1e-8  # Of the density. This kernel only steers the equations.


def on_grids(mf: Any, grids: Any, occupied: Floats, matrix: Floats) -> dict[str, SemilocalShare | NonlocalShare]:
    """For occupied orbitals in our order of functions, and the total density matrix in PySCF's."""
    mol, pool = mf.mol, ThreadPool(lib.num_threads())
    shares: dict[str, SemilocalShare | NonlocalShare] = {}
    if mf._numint._xc_type(mf.xc) != "HF":
        layout = layout_of(mol, atomic_grids(mol, _movable(grids, mol), thin=False), local=False)
        functional = _functional(mf._numint, mf.xc, len(occupied))
        part = Semilocal(functional, _bases.converted(mol)[0], layout, coarse_layout(mol), _KERNEL_CUTOFF)
        shares["semilocal part"] = SemilocalShare(part, occupied, OF_PYSCF.hessian * 1e6 * mf.max_memory, pool)
    if mf.do_nlc():
        mf._numint.release_term()  # One term at a time.
        given: TermInput = mf._term_input()
        # Without their points, nlcgrids that were built could pass for untouched, and give way to our default grid.
        has_default_grid = given.is_our_method and is_untouched(given.grids)
        term = MolecularTerm(mol, given._replace(grids=_movable(given.grids, mol), is_our_method=has_default_grid))
        term.build(matrix)  # It chooses its grid for this density.
        shares["nonlocal term"] = NonlocalShare(term.plan, occupied, pool)
    return shares


def _movable(grids: Any, mol: Any) -> Any:
    """A copy of the settings without the points, and with Becke's partition, whose derivatives we have.

    All partitions give the same integral, to the accuracy of the grid.
    """
    if type(grids).build is not gen_grid.Grids.build or not (came_from_settings(grids, mol) or _is_pruned(grids, mol)):
        raise NotImplementedError(
            "psi4_lpbevvv: in a Hessian the grids must follow the nuclei, and points of your own cannot. "
            "Choose mf.grids and mf.nlcgrids by their settings, such as level or atom_grid."
        )
    out = grids.copy().reset()
    out.becke_scheme = gen_grid.original_becke
    vars(out).pop("get_partition", None)
    return out


def _is_pruned(grids: Any, mol: Any) -> bool:
    """Whether the points and weights are some of those of the settings, as after `small_rho_cutoff`."""
    whole, used = grids.copy().set(verbose=0).build(mol), grids.weights != 0.0
    distances, nearest = KDTree(whole.coords).query(grids.coords[used])
    return bool(distances.max() < 1e-10 and np.allclose(whole.weights[nearest], grids.weights[used]))


def weightless(mol: Any) -> Any:
    """A grid on which PySCF's own semilocal integrals vanish."""
    grids = gen_grid.Grids(mol)
    grids.level = 9  # PySCF warns of a meta-GGA on a lower level.
    grids.coords, grids.weights = np.ones((gen_grid.ALIGNMENT_UNIT, 3)), np.zeros(gen_grid.ALIGNMENT_UNIT)
    return grids


def _functional(numint: Any, xc: str, spins: int) -> SemilocalFunctional:
    family, fields = _FAMILIES[numint._xc_type(xc)]

    def by_pyscf(routine: Any, density: Floats, order: int) -> Any:
        with lib.with_omp_threads(1):  # Each of our threads comes here.
            return routine(xc, density[:, :fields] if spins == 2 else density[0, :fields], spin=spins - 1, deriv=order)

    def evaluate(variables: Floats, out: Floats) -> None:
        values = by_pyscf(numint.eval_xc1, _density_with(variables), 1)
        out[: len(values)] = values
        out[0] *= variables[:spins].sum(axis=0)

    def kernel(density: Floats) -> Floats:
        out = np.zeros((*density.shape[:2], *density.shape))
        out[:, :fields, :, :fields] = by_pyscf(numint.eval_xc_eff, density, 2)[2].reshape(
            spins, fields, spins, fields, -1
        )
        return out

    return SemilocalFunctional(family, spins, lambda _most_points: evaluate, kernel)


def _density_with(variables: Floats) -> Floats:
    """Some ρ, ∇ρ and τ, (spin, field, point), that have these variables. PySCF takes gradients, and not σ."""
    spins = 1 if len(variables) == 3 else 2
    out, sigma = np.zeros((spins, 5, variables.shape[1])), variables[spins:-spins]
    out[:, 0], out[0, 1], out[:, 4] = variables[:spins], np.sqrt(sigma[0]), variables[-spins:]
    if spins == 2:
        np.divide(sigma[1], out[0, 1], out=out[1, 1], where=out[0, 1] > 0.0)
        out[1, 2] = np.sqrt(np.maximum(sigma[2] - out[1, 1] ** 2, 0.0))
    return out
