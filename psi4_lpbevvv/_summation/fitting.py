"""Density fitting: the q_i are expanded in Gaussians, whose integrals over the u_n are analytic.

    p_i = Σ w b(r) q_i(r)      c_i = (S + λ)⁻¹ p_i      E6 = Σ_n Σ_ij M_nij c_iᵀ u⁽ⁿ⁾ c_j

A small shift λ tames near-linear dependence. Unlike dropping functions, it keeps the energy smooth in the
geometry. The potentials and forces are exact derivatives of this energy.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._grid.blocks import BLOCK, is_empty
from .._grid.collocation import Functions, Workspace, collocate, laid_out, nearby, workspace
from .._integrals import two_centre
from .._integrals.shells import Basis
from .._model.kernels import COUPLINGS
from .._support.arrays import Floats, Ints, accumulator, aligned
from .._support.jit import compiled
from .._support.lines import LINE, add_scaled, load, store
from .._support.threads import Team
from .interface import Forces

_SHIFT = 1e-8  # The functions have norms of order one.
_TOLERANCE = 1e-8
_ATOMS_AT_ONCE = 3  # Their values on a block stay in the second-level cache.


def bytes_needed(functions: int, threads: int) -> int:
    """The four matrices, and each thread's block of function values."""
    return 8 * functions * (4 * functions + 4 * BLOCK * threads)


class FittedSum:
    """The sum for the separable kernels. `points` is (3, point), in blocks."""

    def __init__(self, beta: float, basis: Basis, points: Floats, team: Team) -> None:
        self._beta, self._basis, self._points, self._team = beta, basis, points, team
        self._functions = laid_out(basis, _TOLERANCE)
        matrices = two_centre.matrices(basis, beta, team)
        metric, self._kernels = matrices[0], matrices[1:]
        metric[np.diag_indices_from(metric)] += _SHIFT
        self._metric = cho_factor(metric.T, lower=True, overwrite_a=True, check_finite=False)
        self._parts = np.zeros(3)

    def potentials(self, weights: Floats, fields: Floats) -> Floats:
        dual = self._fit(np.multiply(weights, fields, out=aligned(*fields.shape)))[1]
        out = accumulator(*fields.shape)
        functions, lanes = self._functions, self._team.size
        self._team.map(
            lambda lane: _expand(lane, lanes, functions, self._points, fields[0], dual, workspace(functions, 0), out),
            range(lanes),
        )
        return out

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        sources = weights * fields
        fit, dual = self._fit(sources)
        on_points = accumulator(*self._points.shape)
        functions, atoms = self._functions, self._basis.function_atoms
        on_centres = self._team.sum_over_lanes(
            lambda lane, lanes: _projection_forces(
                lane, lanes, functions, atoms, self._points, sources, dual, workspace(functions, 1), on_points
            )
        )
        left, right = np.array([fit] * 4), np.array([-dual, *(fit @ COUPLINGS)])
        return Forces(on_points, on_centres + two_centre.gradient(self._basis, self._beta, left, right, self._team))

    def parts(self) -> Floats:
        return self._parts

    def _fit(self, sources: Floats) -> tuple[Floats, Floats]:
        """The coefficients c, and the derivative of E6 in p: both (function, field)."""
        functions = self._functions
        projections = self._team.sum_over_lanes(
            lambda lane, lanes: _project(lane, lanes, functions, self._points, sources, workspace(functions, 0))
        )
        fit = cho_solve(self._metric, projections, check_finite=False)
        pulls = np.array(self._team.map(lambda kernel: (fit.T @ kernel).T, self._kernels)) @ COUPLINGS
        self._parts = np.einsum("fi,nfi->n", fit, pulls)
        return fit, np.ascontiguousarray(cho_solve(self._metric, 2.0 * pulls.sum(axis=0), check_finite=False))


# With only four fields, BLAS would have little to do but repack the wide operand, so these are plain loops.


@compiled
def _project(lane: int, lanes: int, basis: Functions, points: Floats, sources: Floats, w: Workspace) -> Floats:
    out = np.zeros((len(w.functions), 4))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        if is_empty(sources[0], block):
            continue
        atoms, start = nearby(basis, points, block), block * BLOCK
        q0, q1, q2, q3 = sources[0, start:], sources[1, start:], sources[2, start:], sources[3, start:]
        for first in range(0, len(atoms), _ATOMS_AT_ONCE):
            for f in range(collocate(basis, points, block, atoms[first : first + _ATOMS_AT_ONCE], w)):
                s0 = s1 = s2 = s3 = 0.0
                for p in range(BLOCK):
                    value = w.values[0, f, p]
                    s0, s1, s2, s3 = s0 + value * q0[p], s1 + value * q1[p], s2 + value * q2[p], s3 + value * q3[p]
                for i, total in enumerate((s0, s1, s2, s3)):
                    out[w.functions[f], i] += total
    return out


@compiled
def _expand(
    lane: int, lanes: int, basis: Functions, points: Floats, eta: Floats, dual: Floats, w: Workspace, out: Floats
) -> None:
    """The four potentials of a line of points stay in registers while the functions go by."""
    size = out.shape[1]
    for block in range(lane, size // BLOCK, lanes):
        if is_empty(eta, block):
            continue
        atoms = nearby(basis, points, block)
        for first in range(0, len(atoms), _ATOMS_AT_ONCE):
            count = collocate(basis, points, block, atoms[first : first + _ATOMS_AT_ONCE], w)
            for p in range(0, BLOCK, LINE):
                at = block * BLOCK + p
                v0, v1, v2, v3 = load(out, at), load(out, at + size), load(out, at + 2 * size), load(out, at + 3 * size)
                for f in range(count):
                    g, values = np.uint64(w.functions[f]), load(w.values, f * BLOCK + p)
                    v0, v1 = add_scaled(v0, dual[g, 0], values), add_scaled(v1, dual[g, 1], values)
                    v2, v3 = add_scaled(v2, dual[g, 2], values), add_scaled(v3, dual[g, 3], values)
                store(out, at, v0)
                store(out, at + size, v1)
                store(out, at + 2 * size, v2)
                store(out, at + 3 * size, v3)


@compiled
def _projection_forces(
    lane: int, lanes: int, basis: Functions, atoms: Ints, points: Floats, sources: Floats, dual: Floats,
    w: Workspace, on_points: Floats,
) -> Floats:  # fmt: skip
    on_centres = np.zeros((len(basis.centres), 3))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        start = block * BLOCK
        q0, q1, q2, q3 = sources[0, start:], sources[1, start:], sources[2, start:], sources[3, start:]
        for f in range(collocate(basis, points, block, nearby(basis, points, block), w)):
            g = w.functions[f]
            d0, d1, d2, d3 = dual[g, 0], dual[g, 1], dual[g, 2], dual[g, 3]
            for axis in range(3):
                pushed, total = on_points[axis, start:], 0.0
                for p in range(BLOCK):
                    force = (d0 * q0[p] + d1 * q1[p] + d2 * q2[p] + d3 * q3[p]) * w.values[1 + axis, f, p]
                    pushed[p] += force
                    total += force
                on_centres[atoms[g], axis] -= total
    return on_centres
