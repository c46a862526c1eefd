"""Density fitting: the q_i are expanded in Gaussians, whose integrals over the u_n are analytic.

    p_i = Σ w b(r) q_i(r)      c_i = (S + λ)⁻¹ p_i      E6 = Σ_n Σ_ij M_nij c_iᵀ u⁽ⁿ⁾ c_j

A small shift λ tames near-linear dependence. Unlike dropping functions, it keeps the energy smooth in the
geometry. The potentials and forces are exact derivatives of this energy.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._grid.blocks import BLOCK
from .._grid.collocation import Functions, Workspace, collocate, laid_out, workspace
from .._integrals import two_centre
from .._integrals.shells import Basis
from .._model.kernels import COUPLINGS
from .._support.arrays import Floats, Ints
from .._support.jit import compiled, inlined
from .._support.threads import Team
from .interface import Forces

_SHIFT = 1e-8  # The functions have norms of order one.
_TOLERANCE = 1e-8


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
        dual = self._fit(weights * fields)[1]
        out = np.empty_like(fields)
        functions, lanes = self._functions, self._team.size
        self._team.map(
            lambda lane: _expand(lane, lanes, functions, self._points, dual, workspace(functions, 0), out),
            range(lanes),
        )
        return out

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        sources = weights * fields
        fit, dual = self._fit(sources)
        on_points = np.zeros_like(self._points)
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
        rows, pulls = np.ascontiguousarray(fit.T), np.empty((3, *fit.shape))
        self._team.over_ranges(lambda start, stop: _apply(start, stop, self._kernels, rows, pulls), len(fit), 4096)
        pulls = pulls @ COUPLINGS
        self._parts = np.einsum("fi,nfi->n", fit, pulls)
        return fit, np.ascontiguousarray(cho_solve(self._metric, 2.0 * pulls.sum(axis=0), check_finite=False))


# With only four fields, these loops beat BLAS, which spends its time on repacking the wide operand.


@compiled
def _apply(start: int, stop: int, kernels: Floats, fit: Floats, out: Floats) -> None:
    for n in range(3):
        for f in range(start, stop):
            out[n, f, 0], out[n, f, 1], out[n, f, 2], out[n, f, 3] = _four_products(kernels[n, f], fit, 0)


@inlined
def _four_products(row: Floats, fields: Floats, start: int) -> tuple[float, float, float, float]:
    q0, q1, q2, q3 = fields[0, start:], fields[1, start:], fields[2, start:], fields[3, start:]
    s0 = s1 = s2 = s3 = 0.0
    for p in range(len(row)):
        s0 += row[p] * q0[p]
        s1 += row[p] * q1[p]
        s2 += row[p] * q2[p]
        s3 += row[p] * q3[p]
    return s0, s1, s2, s3


@compiled
def _project(lane: int, lanes: int, basis: Functions, points: Floats, sources: Floats, w: Workspace) -> Floats:
    out = np.zeros((len(w.functions), 4))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        for f in range(collocate(basis, points, block, w)):
            for i, total in enumerate(_four_products(w.values[0, f], sources, block * BLOCK)):
                out[w.functions[f], i] += total
    return out


@compiled
def _expand(lane: int, lanes: int, basis: Functions, points: Floats, dual: Floats, w: Workspace, out: Floats) -> None:
    total = np.empty((4, BLOCK))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        total.fill(0.0)
        for f in range(collocate(basis, points, block, w)):
            g = w.functions[f]
            d0, d1, d2, d3 = dual[g, 0], dual[g, 1], dual[g, 2], dual[g, 3]
            for p in range(BLOCK):
                value = w.values[0, f, p]
                total[0, p] += d0 * value
                total[1, p] += d1 * value
                total[2, p] += d2 * value
                total[3, p] += d3 * value
        for i in range(4):
            for p in range(BLOCK):
                out[i, block * BLOCK + p] = total[i, p]


@compiled
def _projection_forces(
    lane: int, lanes: int, basis: Functions, atoms: Ints, points: Floats, sources: Floats, dual: Floats,
    w: Workspace, on_points: Floats,
) -> Floats:  # fmt: skip
    on_centres = np.zeros((len(basis.centres), 3))
    for block in range(lane, points.shape[1] // BLOCK, lanes):
        start = block * BLOCK
        q0, q1, q2, q3 = sources[0, start:], sources[1, start:], sources[2, start:], sources[3, start:]
        for f in range(collocate(basis, points, block, w)):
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
