"""The term for one of PySCF's periodic cells: from density matrices at some k-points to the grid, and back."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib
from pyscf.pbc.dft import UniformGrids, numint

from ..._nonlocal.evaluation import Dispersion
from ..._nonlocal.model.fields import LocalFields
from ..._nonlocal.plan import Request
from ..._nonlocal.summation.periodic import PeriodicSum, periodic_sum
from ..._nonlocal.summation.periodic.lattice import CoarseMeshError, Lattice
from ..._scf.budget import OF_PYSCF
from ..._support.arrays import Floats
from ..._support.threads import ThreadPool, serial_blas
from .._bases import SECOND_DERIVATIVES, sums_over_atoms
from .grids import atom_centred_points, mesh_for_step, step_for_kernel

_STRAIN = 1e-4
_REFINEMENT = 0.9  # A mesh that proves too coarse gets this much of the step that it needs now.
Block = tuple[slice, list[Any]]
"""Some points, and for each k-point the functions there, (derivative, point, function)."""


class CellEvaluation(NamedTuple):
    """`energy` is `e6` plus the compensation term. `potential` is the weighted ∂E6/∂ρ and ∂E6/∂∇ρ, (4, point)."""

    energy: float
    e6: float
    potential: Floats


class CellTerm:
    """`max_memory` is in MB. The functions' values are kept if they fit, since they cost far more than the term.

    Density matrices are those of both spins together, (k-point, function, function). The compensation term takes the
    number of electrons from them, and not from the grid.
    """

    def __init__(self, cell: Any, grids: Any, kpts: Floats, request: Request, max_memory: float) -> None:
        self._cell, self._kpts, self._request, self._max_memory = cell, kpts, request, max_memory
        self._pool, self.is_uniform = ThreadPool(lib.num_threads()), isinstance(grids, UniformGrids)
        if self.is_uniform:
            self._use_mesh(tuple(map(int, grids.mesh)))
            self._points = cell.get_uniform_grids(self.mesh)  # In PySCF's own order, which starts at the origin.
            self._weights = np.full(len(self._points), cell.vol / len(self._points))
        else:
            points, self._weights = atom_centred_points(cell, grids, not request.parameters.separable, self._pool)
            self._points = np.ascontiguousarray(points.T)
            self._use_mesh(mesh_for_step(cell, step_for_kernel(cell, request.parameters)))
        self._overlap = self._overlap_at(kpts)
        self._kept: list[Block] = []

    @property
    def description(self) -> str:
        mesh = f"a mesh of {' x '.join(map(str, self.mesh))}"
        return mesh if self.is_uniform else f"{np.count_nonzero(self._weights)} atom-centred points and {mesh}"

    def evaluate(self, matrices: Any) -> CellEvaluation:
        density = np.zeros((4, len(self._weights)))
        for part, values in self._blocks():
            for own, matrix in zip(values, matrices, strict=True):
                mixed = lib.dot(own[0], matrix).conj()
                density[:, part] += np.einsum("pf,dpf->dp", mixed, own).real / len(matrices)
        density[1:] *= 2.0
        result = self._dispersion(density[0], (density[1:] ** 2).sum(axis=0))
        electrons = float(np.einsum("kij,kji->", self._overlap, matrices).real) / len(matrices)
        potential = self._weights * np.vstack([result.v_rho, 2.0 * result.v_sigma * density[1:]])
        return CellEvaluation(result.e6 + self._request.parameters.compensation * electrons, result.e6, potential)

    def fock(self, potential: Floats, bands: Floats | None = None) -> Any:
        """At the k-points of the density matrices, or at others."""
        halved, half = potential * np.array([[0.5], [1.0], [1.0], [1.0]]), np.zeros(1)
        for part, values in self._blocks() if bands is None else self._computed(bands, 1):
            half = half + np.array([lib.dot(own[0].conj().T, _weighted(halved[:, part], own)) for own in values])
        overlap = self._overlap if bands is None else self._overlap_at(bands)
        return half + half.conj().swapaxes(1, 2) + self._request.parameters.compensation * overlap

    def gradient(self, matrices: Any) -> Floats:
        """The derivative in the nuclei at fixed density matrices, (atom, 3). For a uniform mesh, which stays still."""
        slopes = np.asarray(self._cell.pbc_intor("int1e_ipovlp", kpts=self._kpts))
        on_functions = self._request.parameters.compensation * np.einsum("kxij,kji->xi", slopes, matrices).real
        potential = self.evaluate(matrices).potential
        for part, values in self._computed(self._kpts, 2):
            for own, matrix in zip(values, matrices, strict=True):
                mixed = lib.dot(own[0], matrix)
                mixed_weighted = lib.dot(_weighted(potential[:, part], own[:4]), matrix)
                for axis in range(3):
                    curvature = _weighted(potential[1:, part], own[SECOND_DERIVATIVES[axis]])
                    products = mixed_weighted * own[1 + axis].conj() + mixed * curvature.conj()
                    on_functions[axis] += products.real.sum(axis=0)
        return sums_over_atoms(self._cell, -2.0 / len(matrices) * on_functions)

    def stress(self, matrices: Any) -> Floats:
        """The derivative in a strain, per volume, by central differences. For a uniform mesh."""
        out, scaled_kpts = np.zeros((3, 3)), self._cell.get_scaled_kpts(self._kpts)
        for row, column in zip(*np.triu_indices(3), strict=True):
            strain = np.zeros((3, 3))
            strain[row, column] = _STRAIN
            for sign in (-1.0, 1.0):
                cell = _stretched(self._cell, np.eye(3) + 0.5 * sign * (strain + strain.T))
                grids = UniformGrids(cell).set(mesh=self.mesh)
                term = CellTerm(cell, grids, cell.get_abs_kpts(scaled_kpts), self._request, self._max_memory)
                out[row, column] += sign * term.evaluate(matrices).energy / (2.0 * _STRAIN * self._cell.vol)
        return out + np.triu(out, 1).T  # type: ignore[no-any-return]

    def _use_mesh(self, mesh: tuple[int, ...]) -> None:
        parameters, _, tolerance, _ = self._request
        self.mesh, lattice = mesh, Lattice(self._cell.lattice_vectors(), mesh)
        points = None if self.is_uniform else self._points.T
        self._summation: PeriodicSum = periodic_sum(parameters, lattice, tolerance, self._pool, points)
        needed = self._summation.bytes_needed / 1e6
        if not self.is_uniform and needed > OF_PYSCF.term * self._max_memory:
            raise MemoryError(
                f"psi4_lpbevvv: the nonlocal term of this cell needs {needed:.0f} MB. "
                f"Raise max_memory to at least {needed / OF_PYSCF.term + 1:.0f}."
            )

    @serial_blas()
    def _dispersion(self, rho: Floats, sigma: Floats) -> Dispersion[PeriodicSum]:
        parameters = self._request.parameters
        local = LocalFields(parameters, rho, sigma, self._pool)
        try:
            return Dispersion(parameters, self._summation, self._weights, local, self._pool)
        except CoarseMeshError as error:
            if self.is_uniform:
                raise
            self._use_mesh(mesh_for_step(self._cell, _REFINEMENT * error.step))  # The mesh is ours to choose.
        return Dispersion(parameters, self._summation, self._weights, local, self._pool)

    def _overlap_at(self, kpts: Floats) -> Any:
        return np.asarray(self._cell.pbc_intor("int1e_ovlp", hermi=1, kpts=kpts))

    def _blocks(self) -> Iterable[Block]:
        if (
            self._bytes_per_point(self._kpts, 4) * len(self._points)
            > OF_PYSCF.values_in_a_cell * 1e6 * self._max_memory
        ):
            return self._computed(self._kpts, 1)
        self._kept = self._kept or list(self._computed(self._kpts, 1))
        return self._kept

    def _computed(self, kpts: Floats, order: int) -> Iterator[Block]:
        room = OF_PYSCF.block_in_a_cell * 1e6 * self._max_memory / self._bytes_per_point(kpts, 10)
        length = numint.BLKSIZE * int(np.clip(room // numint.BLKSIZE, 1, 200))
        for start in range(0, len(self._points), length):
            part = slice(start, start + length)
            yield part, numint.eval_ao_kpts(self._cell, self._points[part], kpts, deriv=order)

    def _bytes_per_point(self, kpts: Floats, components: int) -> int:
        return 16 * components * len(kpts) * int(self._cell.nao)


def _weighted(potential: Floats, values: Any) -> Any:
    return np.einsum("dp,dpf->pf", potential, values)


def _stretched(cell: Any, stretch: Floats) -> Any:
    out = cell.copy()
    out.unit, out.verbose, out.a = "bohr", 0, cell.lattice_vectors() @ stretch
    out.fractional, out.space_group_symmetry = False, False
    return out.set_geom_(cell.atom_coords() @ stretch, unit="bohr")
