"""Matrix products whose right factor and result are cut into panels of columns, as the tensors are.

The MKL that comes with Psi4 leaves AVX-512 unused on AMD's processors, and this kernel is twice as fast there. With
AVX2 alone, the two are level.
"""

import numpy as np

from .._support import simd
from .._support.arrays import Floats, Ints, aligned
from .._support.jit import compiled
from .._support.simd import ACCUMULATOR

WIDTH = 16
"""The columns of a panel."""
_TILE = 6  # Rows at once.
_ROWS, _DEPTH = 40 * _TILE, 192  # Of a piece of the left factor, which stays in the second-level cache.


def panel_count(columns: int) -> int:
    return (columns + WIDTH - 1) // WIDTH


def empty_panels(rows: int, columns: int) -> Floats:
    """Room for a matrix, as (panel, row, column of the panel)."""
    return aligned(panel_count(columns), rows, WIDTH)


def as_panels(matrix: Floats) -> Floats:
    out = empty_panels(*matrix.shape)
    for first, panel in zip(range(0, matrix.shape[1], WIDTH), out, strict=True):
        count = min(WIDTH, matrix.shape[1] - first)
        panel[:, :count], panel[:, count:] = matrix[:, first : first + count], 0.0
    return out


def from_panels(panels: Floats, columns: int) -> Floats:
    """Whole matrices, (member, row, column), from their panels, (member, panel, row, column of the panel)."""
    members, count, rows, _ = panels.shape
    return panels.swapaxes(1, 2).reshape(members, rows, count * WIDTH)[..., :columns]


@compiled
def fill_panels(transpose: Floats, out: Floats) -> None:
    """out[panel, k, c] = transpose[panel × WIDTH + c, k], with zeros beyond the last column."""
    for panel in range(len(out)):
        columns = transpose[panel * WIDTH : (panel + 1) * WIDTH]
        for k in range(np.uint64(transpose.shape[1])):
            for c in range(np.uint64(WIDTH)):
                out[panel, k, c] = columns[c, k] if c < len(columns) else 0.0


@compiled
def add_panel_product(left: Floats, panels: Floats, first_k: Ints, first_row: Ints, out: Floats) -> None:
    """out[panel, row, c] += Σ_k left[row, k] panels[panel, k, c].

    For triangular matrices, a panel's sum starts at its `first_k`, and its rows above `first_row` may be left out.
    """
    rows, depth = left.shape
    for top, start in np.ndindex((rows + _ROWS - 1) // _ROWS, (depth + _DEPTH - 1) // _DEPTH):
        for panel in range(len(panels)):
            ks = np.uint64(max(start * _DEPTH, first_k[panel])), np.uint64(min((start + 1) * _DEPTH, depth))
            if ks[0] >= ks[1]:
                continue
            bottom = min((top + 1) * _ROWS, rows)
            for row in range(max(top * _ROWS, first_row[panel] // _TILE * _TILE), bottom, _TILE):
                last = rows - 1
                r0, r1, r2 = np.uint64(row), np.uint64(min(row + 1, last)), np.uint64(min(row + 2, last))
                r3, r4, r5 = np.uint64(min(row + 3, last)), np.uint64(min(row + 4, last)), np.uint64(min(row + 5, last))
                for column in range(0, WIDTH, ACCUMULATOR):
                    a = b = c = d = e = f = simd.zeros(ACCUMULATOR)
                    for k in range(*ks):
                        values = simd.load(panels, (panel * depth + np.int64(k)) * WIDTH + column, ACCUMULATOR)
                        a, b = simd.add_scaled(a, left[r0, k], values), simd.add_scaled(b, left[r1, k], values)
                        c, d = simd.add_scaled(c, left[r2, k], values), simd.add_scaled(d, left[r3, k], values)
                        e, f = simd.add_scaled(e, left[r4, k], values), simd.add_scaled(f, left[r5, k], values)
                    for i, total in enumerate((a, b, c, d, e, f)):
                        if row + i < rows:
                            place = (panel * rows + row + i) * WIDTH + column
                            simd.store(out, place, simd.add_scaled(simd.load(out, place, ACCUMULATOR), 1.0, total))
