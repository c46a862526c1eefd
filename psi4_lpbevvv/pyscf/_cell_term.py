"""The term for one of PySCF's periodic cells: from density matrices at some k-points to the mesh, and back."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.pbc.dft import numint

from .._periodic import PeriodicResult, on_mesh
from .._plan import Request
from .._summation.periodic import periodic_sum
from .._summation.periodic.lattice import Lattice
from .._support.arrays import Floats
from .._support.threads import Team

_SHARE_FOR_VALUES, _SHARE_FOR_BLOCK = 0.4, 0.05  # Of max_memory.
_STRAIN = 1e-4
_SECOND = np.array([[4, 5, 6], [5, 7, 8], [6, 8, 9]])  # PySCF's order of second derivatives.
Block = tuple[slice, list[Any]]
"""Some points, and for each k-point the functions there, (derivative, point, function)."""


class CellTerm:
    """`max_memory` is in MB. The functions' values are kept if they fit, since they cost far more than the term."""

    def __init__(self, cell: Any, mesh: Iterable[int], kpts: Floats, request: Request, max_memory: float) -> None:
        self._cell, self._kpts, self._request, self._max_memory = cell, kpts, request, max_memory
        self._lattice = Lattice(cell.lattice_vectors(), tuple(map(int, mesh)))
        periodic_sum(request.parameters, self._lattice, request.tolerance, Team(1))  # It refuses what it cannot do.
        # PySCF's own order of points, which starts at the origin.
        self._points = cell.get_uniform_grids(self._lattice.shape)
        self._kept: list[Block] = []

    def evaluate(self, matrices: Any) -> tuple[PeriodicResult, Floats]:
        """For the total density matrices, (k-point, function, function). Also the weighted ∂E/∂ρ and ∂E/∂∇ρ."""
        density = np.zeros((4, self._lattice.size))
        for part, values in self._blocks():
            for own, matrix in zip(values, matrices, strict=True):
                mixed = lib.dot(own[0], matrix).conj()
                density[:, part] += np.einsum("pf,dpf->dp", mixed, own).real / len(matrices)
        density[1:] *= 2.0
        (parameters, _, tolerance, _), sigma = self._request, (density[1:] ** 2).sum(axis=0)
        result = on_mesh(parameters, tolerance, self._lattice, density[0], sigma, Team(lib.num_threads()))
        potential = np.vstack([result.v_rho.ravel(), 2.0 * result.v_sigma.ravel() * density[1:]])
        return result, potential * self._lattice.volume / self._lattice.size

    def fock(self, potential: Floats, bands: Floats | None = None) -> Any:
        """At the k-points of the density matrices, or at others."""
        halved, half = potential * np.array([[0.5], [1.0], [1.0], [1.0]]), np.zeros(1)
        for part, values in self._blocks() if bands is None else self._computed(bands, 1):
            half = half + np.array([lib.dot(own[0].conj().T, _weighted(halved[:, part], own)) for own in values])
        return half + half.conj().swapaxes(1, 2)

    def gradient(self, matrices: Any) -> Floats:
        """The derivative in the nuclei at fixed density matrices, (atom, 3). The mesh does not move."""
        potential, on_functions = self.evaluate(matrices)[1], np.zeros((3, self._cell.nao))
        for part, values in self._computed(self._kpts, 2):
            for own, matrix in zip(values, matrices, strict=True):
                mixed = lib.dot(own[0], matrix)
                mixed_weighted = lib.dot(_weighted(potential[:, part], own[:4]), matrix)
                for axis in range(3):
                    curvature = _weighted(potential[1:, part], own[_SECOND[axis]])
                    products = mixed_weighted * own[1 + axis].conj() + mixed * curvature.conj()
                    on_functions[axis] -= 2.0 * products.real.sum(axis=0) / len(matrices)
        return np.array([on_functions[:, first:last].sum(axis=1) for *_, first, last in self._cell.aoslice_by_atom()])

    def stress(self, matrices: Any) -> Floats:
        """The same in a strain, per volume, by central differences."""
        out, scaled_kpts = np.zeros((3, 3)), self._cell.get_scaled_kpts(self._kpts)
        for row, column in zip(*np.triu_indices(3), strict=True):
            strain = np.zeros((3, 3))
            strain[row, column] = _STRAIN
            for sign in (-1.0, 1.0):
                cell = _stretched(self._cell, np.eye(3) + 0.5 * sign * (strain + strain.T))
                term = CellTerm(
                    cell, self._lattice.shape, cell.get_abs_kpts(scaled_kpts), self._request, self._max_memory
                )
                out[row, column] += sign * term.evaluate(matrices)[0].energy / (2.0 * _STRAIN * self._lattice.volume)
        return out + np.triu(out, 1).T  # type: ignore[no-any-return]

    def _blocks(self) -> Iterable[Block]:
        if self._bytes_per_point(self._kpts, 4) * self._lattice.size > _SHARE_FOR_VALUES * 1e6 * self._max_memory:
            return self._computed(self._kpts, 1)
        self._kept = self._kept or list(self._computed(self._kpts, 1))
        return self._kept

    def _computed(self, kpts: Floats, order: int) -> Iterator[Block]:
        room = _SHARE_FOR_BLOCK * 1e6 * self._max_memory / self._bytes_per_point(kpts, 10)
        length = numint.BLKSIZE * int(np.clip(room // numint.BLKSIZE, 1, 200))
        for start in range(0, self._lattice.size, length):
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
