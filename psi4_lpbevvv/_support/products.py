"""Products of small matrices in compiled code, in either precision.

BLAS copies both factors into a layout of its own, which does not pay for matrices that are in the cache already. The
MKL that comes with Psi4 also leaves AVX-512 unused on AMD's processors.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import simd
from .jit import borrowing, compiled
from .simd import ACCUMULATOR, DOT_COLUMNS, DOT_ROWS

Matrix = NDArray[Any]
_TILE, _DEPTH = 6, 96  # Rows at once, and the terms of a sum whose right factors stay in the first-level cache.
_CACHED_BYTES = 2**18  # Of the left factor, in the second-level cache.


@borrowing
def multiply(left: Matrix, right: Matrix, out: Matrix) -> None:
    """out = left · right. `left` may be a transpose. A row of the others is a whole number of the widest vectors."""
    (rows, depth), columns, step = left.shape, right.shape[1], ACCUMULATOR * 8 // right.itemsize
    last = rows - 1
    for column in range(0, columns, step):
        for start in range(0, max(depth, 1), _DEPTH):
            for row in range(0, rows, _TILE):
                r0, r1, r2 = np.uint64(row), np.uint64(min(row + 1, last)), np.uint64(min(row + 2, last))
                r3, r4, r5 = np.uint64(min(row + 3, last)), np.uint64(min(row + 4, last)), np.uint64(min(row + 5, last))
                a = b = c = d = e = f = simd.zeros_for(right, ACCUMULATOR)
                for k in range(np.uint64(start), np.uint64(min(start + _DEPTH, depth))):
                    values = simd.load(right, np.int64(k) * columns + column, ACCUMULATOR)
                    a, b = simd.add_scaled(a, left[r0, k], values), simd.add_scaled(b, left[r1, k], values)
                    c, d = simd.add_scaled(c, left[r2, k], values), simd.add_scaled(d, left[r3, k], values)
                    e, f = simd.add_scaled(e, left[r4, k], values), simd.add_scaled(f, left[r5, k], values)
                for i, total in enumerate((a, b, c, d, e, f)):
                    place = (row + i) * columns + column
                    if row + i < rows and start:
                        simd.store(out, place, simd.add_scaled(simd.load(out, place, ACCUMULATOR), 1.0, total))
                    elif row + i < rows:
                        simd.store(out, place, total)


@compiled
def multiply_rows(left: Matrix, right: Matrix, out: Matrix) -> None:
    """out = left · rightᵀ, for long rows that are a whole number of the widest vectors."""
    tile, (rows, columns) = np.empty(2 * DOT_ROWS * DOT_COLUMNS, left.dtype), (len(left), len(right))
    height = max(_CACHED_BYTES // (DOT_ROWS * left.shape[1] * left.itemsize), 1) * DOT_ROWS
    for top in range(0, rows, height):
        for column in range(0, columns, DOT_COLUMNS):
            for row in range(top, min(top + height, rows), DOT_ROWS):
                simd.dot_products(left, row, right, column, tile)
                for i in range(DOT_ROWS):
                    for j in range(DOT_COLUMNS):
                        if row + i < rows and column + j < columns:
                            out[np.uint64(row + i), np.uint64(column + j)] = tile[i * DOT_COLUMNS + j]
