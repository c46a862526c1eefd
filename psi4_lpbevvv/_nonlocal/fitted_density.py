"""The Coulomb-fitted density on a grid, from which Laikov's program takes its q.

    ρ̃ = Σ_P c_P χ_P      c = J⁻¹ (P|μν) D_μν      J_PQ = (P|Q)

This map from the density matrix to the grid is linear, and the Fock matrix is its transpose. So the Fock matrix and
the response are exact derivatives. Densities and potentials are (member, 4, point).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._gaussians.shells import Basis
from .._grid.blocks import BLOCK, Grid, task_count, task_range
from .._grid.collocation import collocate, workspace
from .._grid.neighbours import BasisOnGrid, basis_on_grid, nearby
from .._support.arrays import Floats, Ints
from .._support.atomics import tasks_from
from .._support.jit import compiled
from .._support.threads import ThreadPool

_TOLERANCE = 1e-10  # Of a function's value. The fit's coefficients can be large.
_SHIFT = 1e-12  # Of the diagonal of J. It tames a Cartesian basis, and unlike dropping functions it is smooth.
_ELEMENTS_PER_TASK = 1 << 20


class CoulombFit(NamedTuple):
    """An auxiliary basis, and a host's way to compute (P|Q) and (P|μν), the latter with μν as one index."""

    basis: Basis
    integrals: Callable[[], tuple[Floats, Floats]]
    name: str = ""

    def bytes_needed(self, orbital_functions: int, threads: int) -> int:
        size = self.basis.size
        return 8 * size * (orbital_functions**2 + 2 * size + threads * 4 * BLOCK)


class FittedOnGrid:
    """Takes the place of BasisQuadrature for energies, Fock matrices and their response."""

    def __init__(self, fit: CoulombFit, grid: Grid, pool: ThreadPool) -> None:
        self._pool, self._points, self._tasks = pool, grid.size, task_count(grid.boxes)
        self._basis = basis_on_grid(fit.basis, _TOLERANCE, grid, pool)
        metric, self._three_centre = fit.integrals()
        metric[np.diag_indices_from(metric)] *= 1.0 + _SHIFT
        self._metric = cho_factor(metric, check_finite=False)

    def densities(self, matrices: Floats, of_orbitals: bool = False) -> Floats:
        flat, integrals = matrices.reshape(len(matrices), -1), self._three_centre
        rows = self._pool.over_ranges(
            lambda start, stop: integrals[start:stop] @ flat.T, len(integrals), 1 + _ELEMENTS_PER_TASK // flat.shape[1]
        )
        out = np.zeros((len(matrices), 4, self._points))
        self._pool.run_tasks(_expand, self._tasks, self._basis, self._solved(np.vstack(rows)), out)
        return out

    def fock(self, potentials: Floats) -> Floats:
        by_coefficient = np.sum(self._pool.run_tasks(_project, self._tasks, self._basis, potentials), axis=0)
        by_integral, integrals = self._solved(by_coefficient.T), self._three_centre
        columns = self._pool.over_ranges(
            lambda start, stop: by_integral @ integrals[:, start:stop],
            integrals.shape[1],
            1 + _ELEMENTS_PER_TASK // len(integrals),
        )
        size = round(integrals.shape[1] ** 0.5)
        return np.hstack(columns).reshape(len(potentials), size, size)

    def forces(self, matrix: Floats, potential: Floats, on_points: Floats) -> Floats:
        raise ValueError("The fitted density has no analytic gradient. Take finite differences of energies.")

    def _solved(self, columns: Floats) -> Floats:
        """J⁻¹ times some columns, (function, member), as rows."""
        return np.ascontiguousarray(cho_solve(self._metric, columns, check_finite=False).T)


@compiled
def _expand(queue: Ints, basis: BasisOnGrid, coefficients: Floats, out: Floats) -> None:
    """Add Σ_P c_P χ_P and its gradient to `out`, (member, 4, point), for coefficients (member, function)."""
    work = workspace(basis.functions, int(basis.counts.max()), 1)
    for task in tasks_from(queue):
        begin, end = task_range(basis.boxes, task)
        for block in range(begin, end):
            count = collocate(basis.functions, basis.points, block, nearby(basis, block), work)
            for member, component, row in np.ndindex(len(out), 4, count):
                coefficient, total = coefficients[member, work.functions[row]], out[member, component, block * BLOCK :]
                for p in range(BLOCK):
                    total[p] += coefficient * work.values[component, row, p]


@compiled
def _project(queue: Ints, basis: BasisOnGrid, potentials: Floats) -> Floats:
    """Σ_points (v χ_P + g · ∇χ_P) over this thread's blocks, (member, function): the transpose of _expand().

    The `potentials` v and g are (member, 4, point).
    """
    work = workspace(basis.functions, int(basis.counts.max()), 1)
    out = np.zeros((len(potentials), len(basis.function_atoms)))
    for task in tasks_from(queue):
        begin, end = task_range(basis.boxes, task)
        for block in range(begin, end):
            count = collocate(basis.functions, basis.points, block, nearby(basis, block), work)
            for member, component, row in np.ndindex(len(out), 4, count):
                potential, total = potentials[member, component, block * BLOCK :], 0.0
                for p in range(BLOCK):
                    total += potential[p] * work.values[component, row, p]
                out[member, work.functions[row]] += total
    return out
