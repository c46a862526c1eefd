"""From density matrices to ρ, ∇ρ and τ on a batch of blocks. The values of the functions are kept for the way back."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from .._support.arrays import Floats, Ints, aligned, scratch
from .._support.jit import compiled
from .._support.products import multiply
from .blocks import BLOCK
from .collocation import COMPONENTS, Workspace, collocate, workspace
from .neighbours import BasisOnGrid, mark_strong, nearby

FIELDS = 5
"""The rows of a density: ρ, the three of ∇ρ, and τ."""
RHO, TAU = 0, 4


class Batch(NamedTuple):
    """The basis functions on some consecutive blocks: values[block, component, row, point] of functions[block, row]."""

    values: Floats
    functions: Ints
    counts: Ints  # For each block, the rows in use.
    strong: Ints  # Those of them, at the top, whose products with all the others matter.


class DensityMatrices(NamedTuple):
    """D, (spin, function, function), and L with D = LLᵀ, (spin, function, orbital). Without such an L, it is empty."""

    matrices: Floats
    factors: Floats


def new_batch(blocks: int, most_functions: int, order: int) -> Batch:
    """Room for the functions and their derivatives up to an order."""
    counts = np.zeros((2, blocks), dtype=np.int64)
    functions = np.empty((blocks, most_functions), dtype=np.int64)
    return Batch(aligned(blocks, COMPONENTS[order], most_functions, BLOCK), functions, *counts)


def factorised(matrices: Floats, worthwhile: bool) -> DensityMatrices:
    matrices, factors = np.ascontiguousarray(matrices), np.zeros(matrices.shape if worthwhile else (0, 0, 0))
    most = 0
    for matrix, factor in zip(matrices, factors, strict=False):
        triangle, pivots, rank, _ = dpstrf(matrix, lower=True, tol=1e-13)
        factor[pivots - 1, :rank], most = np.tril(triangle[:, :rank]), max(most, rank)
        if 2 * rank >= len(matrix) or not np.abs(factor[:, :rank] @ factor[:, :rank].T - matrix).max() < 1e-11:
            return factorised(matrices, worthwhile=False)
    return DensityMatrices(matrices, np.ascontiguousarray(factors[..., :most]))


@compiled
def collocate_batch(basis: BasisOnGrid, first: int, last: int, batch: Batch) -> None:
    """Fill the batch, (block, component, row, BLOCK), with the functions on the blocks from `first` up to `last`.

    A pair of functions matters if one of them is strong. Without screening, all count as strong.
    """
    shared = workspace(basis.functions, 0, 1 if batch.values.shape[1] == 4 else 2)
    for b in range(last - first):
        work = Workspace(
            batch.values[b],
            batch.functions[b],
            shared.strong,
            shared.offsets,
            shared.radial,
            shared.monomials,
            shared.angular,
        )
        strong = mark_strong(basis, first + b, work.strong) if basis.screens_pairs else 0
        batch.counts[b] = collocate(basis.functions, basis.points, first + b, nearby(basis, first + b), work)
        batch.strong[b] = strong or batch.counts[b]


@compiled
def fill_density(batch: Batch, state: DensityMatrices, with_tau: bool, out: Floats) -> None:
    """ρ = φ·Dφ, ∇ρ = 2 ∇φ·Dφ and τ = ½ ∇φ·D∇φ, as (spin, field, point). τ is zero unless it is asked for."""
    most, rank = batch.values.shape[2], state.factors.shape[2]
    components = 4 if with_tau else 1
    products = scratch(components * most * BLOCK).reshape(components, most, BLOCK)
    total = scratch(FIELDS * BLOCK).reshape(FIELDS, BLOCK)
    for b in range(out.shape[2] // BLOCK):
        count, values = batch.counts[b], batch.values[b]
        for spin in range(len(out)):
            total[:] = 0.0
            if with_tau and 0 < rank < _cost_of_matrix(batch, b):
                factor = state.factors[spin][batch.functions[b, :count]]
                for c in range(4):
                    multiply(factor.T, values[c, :count], products[c, :rank])
                _add_products(products, products, rank, True, total)
            elif count:
                apply_matrix(batch, b, state, spin, values, products)
                _add_products(values, products, count, with_tau, total)
            for field in range(FIELDS):
                for p in range(BLOCK):
                    out[spin, field, b * BLOCK + p] = total[field, p]


@compiled
def apply_matrix(batch: Batch, b: int, state: DensityMatrices, spin: int, values: Floats, out: Floats) -> None:
    """out[c, f] = Σ_g D_fg values[c, g] on block b, for the leading components c. Both are (component, row, point)."""
    count, strong = batch.counts[b], batch.strong[b]
    if 0 < 2 * state.factors.shape[2] < _cost_of_matrix(batch, b):
        factor = state.factors[spin][batch.functions[b, :count]]
        orbitals = scratch(factor.shape[1] * BLOCK).reshape(-1, BLOCK)
        for c in range(len(out)):
            multiply(factor.T, values[c, :count], orbitals)
            multiply(factor, orbitals, out[c, :count])
    else:
        upper, lower = _submatrices(state.matrices[spin], batch.functions[b, :count], strong, scratch(count * count))
        for c in range(len(out)):
            multiply(upper, values[c, :count], out[c, :strong])
            multiply(lower, values[c, :strong], out[c, strong:count])


@compiled
def _cost_of_matrix(batch: Batch, b: int) -> int:
    """The multiplications for each function and point, when the pairs without a strong function are left out.

    For n functions of which s are strong, that is s (2n − s)/n.
    """
    count, strong = batch.counts[b], batch.strong[b]
    return strong * (2 * count - strong) // max(count, 1)  # type: ignore[no-any-return]


@compiled
def _add_products(left: Floats, right: Floats, rows: int, with_tau: bool, total: Floats) -> None:
    """Add l·r, 2 ∇l·r and ½ ∇l·∇r to (field, point). Both factors are (value and gradient, row, point)."""
    for f in range(rows):
        for p in range(BLOCK):
            total[RHO, p] += left[0, f, p] * right[0, f, p]
        for axis in range(1, 4):
            for p in range(BLOCK):
                total[axis, p] += 2.0 * left[axis, f, p] * right[0, f, p]
        if with_tau:
            for p in range(BLOCK):
                along_xy = left[1, f, p] * right[1, f, p] + left[2, f, p] * right[2, f, p]
                total[TAU, p] += 0.5 * (along_xy + left[3, f, p] * right[3, f, p])


@compiled
def _submatrices(matrix: Floats, functions: Ints, strong: int, buffer: Floats) -> tuple[Floats, Floats]:
    """The strong rows of a matrix's part for some functions, and the strong columns of the other rows.

    `matrix` is symmetric, (function, function). For n `functions`, the results are (strong, n) and
    (n − strong, strong), and are views of the flat `buffer`.
    """
    count = len(functions)
    upper = buffer[: strong * count].reshape(strong, count)
    lower = buffer[upper.size : upper.size + (count - strong) * strong].reshape(count - strong, strong)
    for f in range(strong):
        row = matrix[functions[f]]
        for g in range(count):
            upper[f, g] = row[np.uint64(functions[g])]
    for f in range(count - strong):
        for g in range(strong):
            lower[f, g] = upper[g, strong + f]
    return upper, lower
