"""Grids that follow the nuclei through a Hessian's displacements, and the semilocal functional on such a grid."""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import gen_grid
from scipy.spatial import KDTree

from ..._grid.density import RHO, Batch
from ..._grid.quadrature import BasisQuadrature
from ..._semilocal.integral import EXACT
from ..._support.arrays import Floats
from ..._support.threads import ThreadPool, serial_blas
from .. import _bases
from .grids import atomic_grids, came_from_settings, layout_of

_FIELDS_OF_FAMILY = {"LDA": 1, "GGA": 4, "MGGA": 5}  # How many it reads of ρ, the three components of ∇ρ, and τ.


def movable(grids: Any, mol: Any) -> Any:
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


class MovingSemilocal:
    """The semilocal part of `mf`'s functional, at fixed density matrices, (spin, function, function)."""

    def __init__(self, mf: Any, grids: Any, matrices: Floats) -> None:
        self._numint, self._xc, self._family = mf._numint, mf.xc, mf._numint._xc_type(mf.xc)
        atoms = atomic_grids(mf.mol, movable(grids, mf.mol), thin=False)
        self._layout, self._matrices = layout_of(mf.mol, atoms, local=False), matrices
        self._pool = ThreadPool(lib.num_threads())

    @serial_blas()
    def fock_and_gradient(self, mol: Any) -> tuple[Floats, Floats]:
        """The Fock matrices, and the gradient with the grid's response, for nuclei where `mol` has them."""
        if self._family == "HF":
            return np.zeros(self._matrices.shape), np.zeros((mol.natm, 3))
        basis, places = _bases.converted(mol)
        moving = self._layout.moved(mol.atom_coords()).assembled(self._pool)
        weights = moving.grid.weights
        quadrature = BasisQuadrature(basis, moving.grid, EXACT, self._pool, with_tau=self._family == "MGGA")
        state = quadrature.state(self._matrices.take(places, axis=1).take(places, axis=2))
        energies, on_points = np.zeros(len(weights)), np.zeros((3, len(weights)))

        def potential(points: slice, batch: Batch) -> Floats:
            energy, derivatives = self._evaluated(quadrature.on_batch(state, points, batch))
            energies[points] = weights[points] * energy
            return weights[points] * derivatives

        fock = quadrature.integrated(len(self._matrices), lambda: potential, 1.0)
        gradient = quadrature.differentiated(state, lambda: potential, on_points)
        back = np.argsort(places)
        return fock.take(back, axis=1).take(back, axis=2), gradient + moving.nuclear_forces(on_points, energies)

    def _evaluated(self, density: Floats) -> tuple[Floats, Floats]:
        """The energy per volume, and its derivatives in the density, (spin, field, point)."""
        spins, fields = len(density), _FIELDS_OF_FAMILY[self._family]
        rho = density[:, :fields] if fields > 1 else density[:, RHO]
        with lib.with_omp_threads(1):  # Each of our threads comes here.
            per_electron, first = self._numint.eval_xc_eff(
                self._xc, rho if spins == 2 else rho[0], deriv=1, xctype=self._family, spin=spins - 1
            )[:2]
        derivatives = np.zeros(density.shape)
        derivatives[:, :fields] = first.reshape(spins, fields, -1)
        return per_electron * density[:, RHO].sum(axis=0), derivatives
