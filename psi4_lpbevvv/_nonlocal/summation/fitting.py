"""Density fitting: the q_i are expanded in Gaussians, whose integrals over the u_n are analytic.

    p_i = Σ w b(r) q_i(r)      c_i = (S + λ)⁻¹ p_i      E6 = Σ_n Σ_ij M_nij c_iᵀ u⁽ⁿ⁾ c_j

A small shift λ tames near-linear dependence. Unlike dropping functions, it keeps the energy smooth in the
geometry. The potentials, their response and the forces are exact derivatives of this energy.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..._gaussians.shells import Basis
from ..._grid.blocks import BLOCK, Grid, is_empty, task_count, task_range
from ..._grid.collocation import collocate, workspace
from ..._grid.neighbours import BasisOnGrid, basis_on_grid, nearby
from ..._support.arrays import Floats, Ints, scratch
from ..._support.atomics import tasks_from
from ..._support.jit import compiled
from ..._support.simd import LONG_VECTOR, add_scaled, load, store
from ..._support.threads import ThreadPool
from .. import two_centre
from ..model.kernels import COUPLINGS
from .interface import CHARGE, Forces, Sources

_SHIFT = 1e-8  # The functions have norms of order one.
_TOLERANCE = 1e-8
_ATOMS_AT_ONCE = 3  # Their values on a block stay in the second-level cache.
_PARTIAL_SUMS = 4  # For each thread.


def bytes_needed(basis: Basis, threads: int) -> int:
    """The four matrices, and each thread's function values and projections."""
    return 8 * (4 * basis.size**2 + threads * (4 * BLOCK * _rows(basis) + 32 * _PARTIAL_SUMS * basis.size))


def _rows(basis: Basis) -> int:
    return _ATOMS_AT_ONCE * int(np.bincount(basis.function_atoms).max())


class _Fit(NamedTuple):
    """The fit of a batch of fields. Each array is (member, function, field)."""

    coefficients: Floats
    coupled: Floats  # u⁽ⁿ⁾ c M_n, with n as a further, first index.
    dual: Floats  # The derivative of E6 in p.


class FittedSum:
    """The sum for the separable kernels."""

    def __init__(self, beta: float, basis: Basis, grid: Grid, pool: ThreadPool) -> None:
        self._beta, self._basis, self._pool = beta, basis, pool
        self._on_grid, self._rows, self._tasks = (
            basis_on_grid(basis, _TOLERANCE, grid, pool),
            _rows(basis),
            task_count(grid.boxes),
        )
        matrices = two_centre.matrices(basis, beta, pool)
        metric, self._kernels = matrices[0], matrices[1:]
        metric[np.diag_indices_from(metric)] += _SHIFT
        self._metric = cho_factor(metric.T, lower=True, overwrite_a=True, check_finite=False)

    def potentials(self, sources: Sources) -> Floats:
        self._sources = sources
        self._last = self._fitted(sources.fields[None])
        return self._expanded(self._last.dual)[0]  # type: ignore[no-any-return]

    def response(self, changes: Floats) -> Floats:
        return self._expanded(self._fitted(changes).dual)

    def forces(self) -> Forces:
        fit, dual = self._last.coefficients[0], self._last.dual[0]
        on_points = self._pool.zeros(*self._on_grid.points.shape)
        arguments = self._on_grid, self._rows, self._sources, dual, on_points
        on_centres = np.sum(self._pool.run_tasks(_projection_forces, self._tasks, *arguments), axis=0)
        left, right = np.array([fit] * 4), np.array([-dual, *(fit @ COUPLINGS)])
        return Forces(on_points, on_centres + two_centre.gradient(self._basis, self._beta, left, right, self._pool))

    def parts(self) -> Floats:
        return np.einsum("fi,nfi->n", self._last.coefficients[0], self._last.coupled[:, 0])  # type: ignore[no-any-return]

    def _fitted(self, fields: Floats) -> _Fit:
        # The metric magnifies rounding, so the blocks go to fixed partial sums, whatever the timing.
        partial_sums = _PARTIAL_SUMS * self._pool.size
        shares = np.empty((partial_sums, self._basis.size, len(fields), 4))
        self._pool.run_tasks(_project, partial_sums, self._on_grid, self._rows, self._sources, fields, shares)
        fit = self._solved(shares.sum(axis=0))
        flat = fit.reshape(len(fit), -1)
        coupled = np.array(self._pool.map(lambda kernel: (flat.T @ kernel).T.reshape(fit.shape), self._kernels))
        coupled = coupled @ COUPLINGS[:, None]
        dual = self._solved(2.0 * coupled.sum(axis=0))
        return _Fit(*(np.ascontiguousarray(np.swapaxes(array, -3, -2)) for array in (fit, coupled, dual)))

    def _solved(self, right: Floats) -> Floats:
        return cho_solve(self._metric, right.reshape(len(right), -1), check_finite=False).reshape(right.shape)  # type: ignore[no-any-return]

    def _expanded(self, dual: Floats) -> Floats:
        out = self._pool.zeros(len(dual), *self._sources.fields.shape)
        self._pool.run_tasks(_expand, self._tasks, self._on_grid, self._rows, self._sources.fields[CHARGE], dual, out)
        return out


# With only four fields, BLAS would have little to do but repack the wide operand, so these are plain loops.


@compiled
def _weighted(weights: Floats, fields: Floats, block: int, out: Floats) -> None:
    """out = w q on one block: from weights (point,) and fields (member, field, point) to (member, field, BLOCK)."""
    for member, i in np.ndindex(len(fields), 4):
        own_weights, field = weights[block * BLOCK :], fields[member, i, block * BLOCK :]
        for p in range(BLOCK):
            out[member, i, p] = own_weights[p] * field[p]


@compiled
def _project(queue: Ints, basis: BasisOnGrid, rows: int, sources: Sources, fields: Floats, out: Floats) -> None:
    """p_i = Σ_points w b q_i for each function b, in partial sums: `out` is (partial sum, function, member, field).

    The `fields` q are (member, field, point). A task is one partial sum, which takes every n-th block. The workspace
    has `rows` functions.
    """
    work, q = workspace(basis.functions, rows, 0), scratch(len(fields) * 4 * BLOCK).reshape(-1, 4, BLOCK)
    for partial in tasks_from(queue):
        out[partial] = 0.0
        for block in range(partial, len(basis.boxes), len(out)):
            if is_empty(sources.fields[CHARGE], block):
                continue
            atoms = nearby(basis, block)
            _weighted(sources.weights, fields, block, q)
            for first in range(0, len(atoms), _ATOMS_AT_ONCE):
                count = collocate(basis.functions, basis.points, block, atoms[first : first + _ATOMS_AT_ONCE], work)
                for member in range(len(fields)):
                    for f in range(count):
                        s0 = s1 = s2 = s3 = 0.0
                        for p in range(BLOCK):
                            value = work.values[0, f, p]
                            s0, s1 = s0 + value * q[member, 0, p], s1 + value * q[member, 1, p]
                            s2, s3 = s2 + value * q[member, 2, p], s3 + value * q[member, 3, p]
                        for i, total in enumerate((s0, s1, s2, s3)):
                            out[partial, work.functions[f], member, i] += total


@compiled
def _expand(queue: Ints, basis: BasisOnGrid, rows: int, eta: Floats, dual: Floats, out: Floats) -> None:
    """Add P_i = Σ_b dual[b, i] b(r) to `out`, (member, field, point), for `dual` (member, function, field).

    Blocks on which `eta`, (point,), is zero are passed over. The four potentials of one SIMD vector of points stay in
    registers while the functions go by.
    """
    work, size = workspace(basis.functions, rows, 0), out.shape[2]
    for task in tasks_from(queue):
        begin, end = task_range(basis.boxes, task)
        for block in range(begin, end):
            if is_empty(eta, block):
                continue
            atoms = nearby(basis, block)
            for first in range(0, len(atoms), _ATOMS_AT_ONCE):
                count = collocate(basis.functions, basis.points, block, atoms[first : first + _ATOMS_AT_ONCE], work)
                for member in range(len(dual)):
                    for p in range(0, BLOCK, LONG_VECTOR):
                        at = 4 * member * size + block * BLOCK + p
                        v0, v1 = load(out, at, LONG_VECTOR), load(out, at + size, LONG_VECTOR)
                        v2, v3 = load(out, at + 2 * size, LONG_VECTOR), load(out, at + 3 * size, LONG_VECTOR)
                        for f in range(count):
                            g, vector = np.uint64(work.functions[f]), load(work.values, f * BLOCK + p, LONG_VECTOR)
                            v0, v1 = (
                                add_scaled(v0, dual[member, g, 0], vector),
                                add_scaled(v1, dual[member, g, 1], vector),
                            )
                            v2, v3 = (
                                add_scaled(v2, dual[member, g, 2], vector),
                                add_scaled(v3, dual[member, g, 3], vector),
                            )
                        store(out, at, v0)
                        store(out, at + size, v1)
                        store(out, at + 2 * size, v2)
                        store(out, at + 3 * size, v3)


@compiled
def _projection_forces(
    queue: Ints, basis: BasisOnGrid, rows: int, sources: Sources, dual: Floats, on_points: Floats
) -> Floats:
    """Differentiate Σ_bi dual[b, i] p_i, with p_i = Σ_points w b q_i, in the points and in the centres of the b.

    `dual` is (function, field). The first derivatives are added to `on_points`, (3, point), and the second are
    returned, (atom, 3).
    """
    work, q = workspace(basis.functions, rows, 1), scratch(4 * BLOCK).reshape(1, 4, BLOCK)
    on_centres = np.zeros(basis.functions.centres.shape)
    for task in tasks_from(queue):
        begin, end = task_range(basis.boxes, task)
        for block in range(begin, end):
            if is_empty(sources.fields[CHARGE], block):
                continue
            atoms = nearby(basis, block)
            _weighted(sources.weights, sources.fields.reshape(1, 4, -1), block, q)
            for first in range(len(atoms)):
                for f in range(collocate(basis.functions, basis.points, block, atoms[first : first + 1], work)):
                    d0, d1, d2, d3 = dual[work.functions[f]]
                    for axis in range(3):
                        point_forces, total = on_points[axis, block * BLOCK :], 0.0
                        for p in range(BLOCK):
                            strength = d0 * q[0, 0, p] + d1 * q[0, 1, p] + d2 * q[0, 2, p] + d3 * q[0, 3, p]
                            point_forces[p] += strength * work.values[1 + axis, f, p]
                            total += strength * work.values[1 + axis, f, p]
                        on_centres[atoms[first], axis] -= total
    return on_centres
