"""From a density matrix to the grid and back: ρ and ∇ρ, the Fock matrix, and their nuclear derivatives.

A *density* is (4, point): ρ and ∇ρ. A *response* has the same shape and holds the derivatives of the energy in
the density, weights included.
"""

import numpy as np
from scipy.linalg.lapack import dpstrf

from .._integrals.shells import Basis
from .._support.arrays import Floats, Ints, accumulator, aligned
from .._support.jit import compiled, inlined
from .._support.threads import Team
from .blocks import BLOCK, Grid, is_empty
from .collocation import Functions, Workspace, collocate, laid_out, nearby, workspace

_TOLERANCE = 1e-7  # Of a function's value.


class OrbitalsOnGrid:
    """An orbital basis on a grid. Each block uses only the functions that reach it."""

    def __init__(self, basis: Basis, grid: Grid, team: Team) -> None:
        self._basis, self._grid, self._team = basis, grid, team
        self._functions = laid_out(basis, _TOLERANCE)

    def density(self, matrix: Floats) -> Floats:
        """ρ and ∇ρ of a symmetric density matrix."""
        out = np.empty((4, self._grid.size))
        functions, factor = self._functions, _factor(matrix)
        lanes = self._team.size
        self._team.map(
            lambda lane: _density(
                lane, lanes, functions, self._grid.points, matrix, factor, workspace(functions, 1), self._rows(), out
            ),
            range(lanes),
        )
        return out

    def fock(self, response: Floats) -> Floats:
        """The derivative of the energy in the density matrix."""
        functions = self._functions
        half = self._team.sum_over_lanes(
            lambda lane, lanes: _fock(
                lane, lanes, functions, self._grid.points, response, workspace(functions, 1), self._rows()
            )
        )
        return half + half.T

    def forces(self, matrix: Floats, response: Floats) -> tuple[Floats, Floats]:
        """Derivatives of the energy through the density: in the points, (3, point), and centres, (atom, 3)."""
        on_points = accumulator(3, self._grid.size)
        functions, atoms = self._functions, self._basis.function_atoms
        on_centres = self._team.sum_over_lanes(
            lambda lane, lanes: _forces(
                lane, lanes, functions, atoms, self._grid.points, matrix, response, workspace(functions, 2), on_points
            )
        )
        return on_points, on_centres

    def _rows(self) -> Floats:
        return aligned(self._basis.size, BLOCK)


def _factor(matrix: Floats) -> Floats:
    """L with D = LLᵀ and one column an occupied orbital; or a useless wide one if D has no such factor."""
    triangle, pivots, rank, _ = dpstrf(matrix, lower=True, tol=1e-13)
    factor = np.empty((len(matrix), rank))
    factor[pivots - 1] = np.tril(triangle[:, :rank])
    exact = rank > 0 and np.abs(factor @ factor.T - matrix).max() < 1e-11
    return factor if exact else matrix


@inlined
def _submatrix(matrix: Floats, functions: Ints, count: int) -> Floats:
    local = np.empty((count, count))
    for f in range(count):
        for g in range(count):
            local[f, g] = matrix[functions[f], functions[g]]
    return local


@inlined
def _respond(values: Floats, count: int, response: Floats, start: int, share: float, out: Floats) -> None:
    """share · (∂E/∂ρ) φ + (∂E/∂∇ρ) · ∇φ for each function φ."""
    a, bx, by, bz = response[0, start:], response[1, start:], response[2, start:], response[3, start:]
    for f in range(count):
        for p in range(BLOCK):
            slope = bx[p] * values[1, f, p] + by[p] * values[2, f, p] + bz[p] * values[3, f, p]
            out[f, p] = share * a[p] * values[0, f, p] + slope


@compiled
def _density(
    lane: int, lanes: int, basis: Functions, points: Floats, matrix: Floats, factor: Floats, w: Workspace,
    mixed: Floats, out: Floats,
) -> None:  # fmt: skip
    rank = factor.shape[1]
    total = np.empty((4, BLOCK))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        count = collocate(basis, points, block, nearby(basis, points, block), w)
        if 2 * rank < count:  # Through the occupied orbitals, Dφ takes 2·rank products for each function.
            local = np.empty((count, rank))
            for f in range(count):
                for i in range(rank):
                    local[f, i] = factor[w.functions[f], i]
            np.dot(local, np.dot(local.T, w.values[0, :count]), mixed[:count])
        elif count:
            np.dot(_submatrix(matrix, w.functions, count), w.values[0, :count], mixed[:count])
        for d in range(4):
            for p in range(BLOCK):
                total[d, p] = 0.0
            for f in range(count):
                for p in range(BLOCK):
                    total[d, p] += mixed[f, p] * w.values[d, f, p]
            for p in range(BLOCK):
                out[d, block * BLOCK + p] = (2.0 if d else 1.0) * total[d, p]


@compiled
def _fock(
    lane: int, lanes: int, basis: Functions, points: Floats, response: Floats, w: Workspace, weighted: Floats
) -> Floats:
    half = np.zeros((len(weighted), len(weighted)))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        if is_empty(response[0], block):
            continue
        count = collocate(basis, points, block, nearby(basis, points, block), w)
        if count:
            _respond(w.values, count, response, block * BLOCK, 0.5, weighted)
            local = np.dot(w.values[0, :count], weighted[:count].T)
            for f in range(count):
                row = half[w.functions[f]]
                for g in range(count):
                    row[np.uint64(w.functions[g])] += local[f, g]
    return half


@compiled
def _forces(
    lane: int, lanes: int, basis: Functions, atoms: Ints, points: Floats, matrix: Floats, response: Floats,
    w: Workspace, on_points: Floats,
) -> Floats:  # fmt: skip
    """Moving a point is moving all functions the other way, so one sum gives both forces."""
    on_centres = np.zeros((len(basis.centres), 3))
    weighted = np.empty((len(matrix), BLOCK))
    second = ((4, 5, 6), (5, 7, 8), (6, 8, 9))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        count, start = collocate(basis, points, block, nearby(basis, points, block), w), block * BLOCK
        if count == 0:
            continue
        _respond(w.values, count, response, start, 1.0, weighted)
        local = _submatrix(matrix, w.functions, count)
        mixed, mixed_weighted = np.dot(local, w.values[0, :count]), np.dot(local, weighted[:count])
        bx, by, bz = response[1, start:], response[2, start:], response[3, start:]
        for axis in range(3):
            dx, dy, dz = second[axis]
            pushed = on_points[axis, start:]
            for f in range(count):
                total = 0.0
                for p in range(BLOCK):
                    curvature = bx[p] * w.values[dx, f, p] + by[p] * w.values[dy, f, p] + bz[p] * w.values[dz, f, p]
                    force = 2.0 * (mixed_weighted[f, p] * w.values[1 + axis, f, p] + mixed[f, p] * curvature)
                    pushed[p] += force
                    total += force
                on_centres[atoms[w.functions[f]], axis] -= total
    return on_centres
