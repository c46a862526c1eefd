"""From a potential on a batch of blocks to its Fock matrix, each pair of functions in the precision that it needs.

With v, g and t for the derivatives of the energy in ρ, ∇ρ and τ, weights included,

    F_fg = Σ_points [v φ_f φ_g + g · ∇(φ_f φ_g) + ½ t ∇φ_f · ∇φ_g]

That is one product A Bᵀ over points and components, of which only the lower triangle is computed. On each block the
functions are sorted by a bound m, for which |F_fg| ≤ m_f m_g. The pairs that need double precision, those for which
single precision will do, and those that are negligible then form three staircases.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._support.arrays import Floats, Ints, scratch
from .._support.atomics import acquire, release
from .._support.jit import compiled, inlined
from .._support.products import multiply_rows
from .blocks import BLOCK
from .density import FIELDS, RHO, TAU, Batch

_PANEL = 24  # Rows in one product. More would waste work above the diagonal, and fewer would wait for the cache.
_SINGLE_PRECISION = 1e-7
_FLUSHED = 1e-18  # Products of smaller numbers are denormal in single precision, and slow.


@compiled
def add_half_fock(batch: Batch, potential: Floats, with_tau: bool, tolerance: float, out: Floats, locks: Ints) -> None:
    """Add H with F = H + Hᵀ to (function, function), for a potential (field, point). A block errs by `tolerance`.

    F_fg = Σ_points [v φ_f φ_g + g · ∇(φ_f φ_g) + ½ t ∇φ_f · ∇φ_g], where the fields of the potential are v, g and t.
    """
    most, width = batch.values.shape[2], _row_length(with_tau)
    double, single = scratch(2 * most * width), scratch(most * width).view(np.float32)
    product, local = scratch(_PANEL * most), scratch(FIELDS * BLOCK).reshape(FIELDS, BLOCK)
    for b in range(potential.shape[1] // BLOCK):
        scale = _normalise(potential, b, local)
        if scale == 0.0 or batch.counts[b] == 0:
            continue
        values = batch.values[b]
        bounds = _bounds(values, batch.counts[b], local)
        order = np.argsort(-bounds)
        bounds, functions = bounds[order], batch.functions[b][order].astype(np.uint64)
        # For each row, the columns that need double precision, and those that matter at all.
        precise = _columns_above(bounds, tolerance / (scale * _SINGLE_PRECISION))
        needed = _columns_above(bounds, tolerance / scale)
        nothing = np.zeros_like(needed)
        if precise[0]:
            factors = _packed(values, order[: precise[0]], local, with_tau, double)
            _add_staircase(factors, nothing, precise, product, scale, functions, out, locks)
        if needed[0] and precise[needed[0] - 1] < needed[0]:
            rounded = _packed(values, order[: needed[0]], local, with_tau, single)
            _add_staircase(rounded, precise, needed, product.view(np.float32), scale, functions, out, locks)


@compiled
def _normalise(potential: Floats, b: int, out: Floats) -> float:
    """Copy v, g and ½t on block b, divided by their root sum of squares, and return that.

    `potential` is (field, point), and `out` is (field, BLOCK).
    """
    squares = 0.0
    for field in range(FIELDS):
        row = potential[field, b * BLOCK :]
        for p in range(BLOCK):
            out[field, p] = row[p] * (0.5 if field == TAU else 1.0)
            squares += row[p] * row[p]
    if squares > 0.0:
        out /= np.sqrt(squares)
    return np.sqrt(squares)  # type: ignore[no-any-return]


@compiled
def _bounds(values: Floats, count: int, potential: Floats) -> Floats:
    """m² = Σ_points [(|v| + |g|) φ² + (|g| + ½|t|) |∇φ|²] for each row of values, (component, row, point).

    `potential` comes from _normalise(), and the result is m, (row,).
    """
    of_value, of_slope, out = scratch(BLOCK), scratch(BLOCK), np.empty(count)
    for p in range(BLOCK):
        g = np.sqrt(potential[1, p] ** 2 + potential[2, p] ** 2 + potential[3, p] ** 2)
        of_value[p], of_slope[p] = abs(potential[RHO, p]) + g, abs(potential[TAU, p]) + g
    for f in range(count):
        total = 0.0
        for p in range(BLOCK):
            slope = values[1, f, p] ** 2 + values[2, f, p] ** 2 + values[3, f, p] ** 2
            total += of_value[p] * values[0, f, p] ** 2 + of_slope[p] * slope
        out[f] = np.sqrt(total)
    return out


@compiled
def _columns_above(bounds: Floats, threshold: float) -> Ints:
    """For each of some falling bounds m_f, (row,), the number of g with m_f m_g above the threshold."""
    out, columns = np.empty(len(bounds), dtype=np.int64), len(bounds)
    for f in range(len(bounds)):
        while columns and not bounds[f] * bounds[columns - 1] > threshold:
            columns -= 1
        out[f] = columns
    return out


@inlined
def _row_length(with_tau: bool) -> int:
    """The length of a row of A and B: the points of a block times the components."""
    return (4 if with_tau else 2) * BLOCK


@inlined
def _flushed(x: float) -> float:
    """x, or zero if it is so small that its products would be denormal in single precision."""
    return x if abs(x) > _FLUSHED else 0.0


@compiled
def _packed(values: Floats, rows: Ints, potential: Floats, with_tau: bool, buffer: NDArray[Any]) -> Floats:
    """A and B for some rows, (2, row, component × point), in the precision of `buffer`.

    For a meta-GGA, A = (φ, ∇φ) and B = (vφ + g·∇φ, gφ + ½t∇φ). Without τ, A = (φ, χ) and B = (χ, φ) with
    χ = ½vφ + g·∇φ.

    `values` is (component, row, BLOCK), and `potential` comes from _normalise().
    """
    width = _row_length(with_tau)
    out = buffer[: 2 * len(rows) * width].reshape(2, len(rows), width)
    v, gx, gy, gz, t = potential[RHO], potential[1], potential[2], potential[3], potential[TAU]
    share = 1.0 if with_tau else 0.5
    for row, f in enumerate(rows):
        a, b, phi, dx, dy, dz = out[0, row], out[1, row], values[0, f], values[1, f], values[2, f], values[3, f]
        for p in range(BLOCK):
            b[p] = _flushed(share * v[p] * phi[p] + gx[p] * dx[p] + gy[p] * dy[p] + gz[p] * dz[p])
        for p in range(BLOCK):
            a[p] = _flushed(phi[p])
        if with_tau:
            for axis in range(1, 4):
                slope, g, a_part, b_part = values[axis, f], potential[axis], a[axis * BLOCK :], b[axis * BLOCK :]
                for p in range(BLOCK):
                    a_part[p], b_part[p] = _flushed(slope[p]), _flushed(g[p] * phi[p] + t[p] * slope[p])
        else:
            for p in range(BLOCK):
                a[BLOCK + p] = b[p]
            for p in range(BLOCK):
                b[BLOCK + p] = a[p]
    return out


@compiled
def _add_staircase(
    factors: Floats, starts: Ints, stops: Ints, buffer: Floats, scale: float, functions: Ints, out: Floats, locks: Ints
) -> None:
    """Add scale · A Bᵀ below the diagonal and half of it on the diagonal, for factors (2, row, component × point).

    A panel of rows takes the columns from starts[f] up to stops[f] of its first row f. One panel ends at row starts[0],
    as the last one in double precision did, so that the two staircases meet without a gap.

    `starts`, `stops` and `functions` are (row,), and `out` is (function, function).
    """
    top = 0
    while top < factors.shape[1]:
        bottom = min(top + _PANEL, starts[0] if top < starts[0] else factors.shape[1])
        start, stop = starts[top], min(stops[top], bottom)
        if start < stop:
            product = buffer[: (bottom - top) * (stop - start)].reshape(bottom - top, stop - start)
            multiply_rows(factors[0, top:bottom], factors[1, start:stop], product)
            columns = functions[start:]
            for f in range(max(top, start), bottom):
                key: Any = np.int64(functions[f])
                row, found = out[key], product[f - top]
                acquire(locks, key)
                for g in range(min(stop, f) - start):
                    row[columns[g]] += scale * found[g]
                if f < stop:
                    row[functions[f]] += 0.5 * scale * found[f - start]
                release(locks, key)
        top = bottom
