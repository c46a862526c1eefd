"""Matrix products whose right factor and result are cut into panels of columns, as the tensors are.

The MKL that comes with Psi4 leaves AVX-512 unused on AMD's processors, and this kernel is twice as fast there. With
AVX2 alone, the two are level.
"""

from copy import copy
from typing import Any

import numpy as np

from .._support import simd
from .._support.arrays import Floats, Ints, aligned
from .._support.jit import compiled
from .._support.simd import ACCUMULATOR

WIDTH = 16
"""The columns of a panel. One in single precision has twice as many."""
_TILE = 6  # Rows at once.
_ROWS, _DEPTH = 40 * _TILE, 192  # Of a piece of the left factor, which stays in the second-level cache.


def panel_count(columns: int, width: int = WIDTH) -> int:
    return (columns + width - 1) // width


def empty_panels(rows: int, columns: int, precision: Any = np.float64) -> Floats:
    """Room for a matrix, as (panel, row, column of the panel)."""
    width = WIDTH * 8 // np.dtype(precision).itemsize
    return aligned(panel_count(columns, width), rows, WIDTH).view(precision)


def from_panels(panels: Floats, columns: int) -> Floats:
    """Whole matrices, (..., row, column), from their panels, (..., panel, row, column of the panel)."""
    *members, count, rows, width = panels.shape
    return panels.swapaxes(-3, -2).reshape(*members, rows, count * width)[..., :columns]


class RightFactor:
    """A matrix that multiplies many others from the right. Zeros at the top and the bottom of a panel are skipped."""

    def __init__(self, matrix: Floats, precision: Any = np.float64, rows: Any = None, columns: Any = None) -> None:
        """It has some `rows` and `columns` of a matrix, by default all. The number −1 stands for zeros."""
        rows, columns = (
            np.arange(n) if own is None else own for own, n in zip((rows, columns), matrix.shape, strict=True)
        )
        self.rows, self.columns = len(rows), len(columns)
        self._panels = empty_panels(len(rows), len(columns), precision)
        for first, panel in zip(range(0, len(columns), self._panels.shape[2]), self._panels, strict=True):
            own = columns[first : first + panel.shape[1]]
            panel[:, : len(own)], panel[:, len(own) :] = np.where(own >= 0, matrix[:, own][rows], 0.0), 0.0
        self._panels[:, rows < 0] = 0.0
        is_used = self._panels.any(axis=2)
        self._spans = np.column_stack([is_used.argmax(axis=1), len(rows) - is_used[:, ::-1].argmax(axis=1)])

    def in_panels(self, left: Floats) -> Floats:
        """left · matrix, as (panel, row, column of the panel)."""
        out = empty_panels(len(left), self.columns, self._panels.dtype)
        out.fill(0.0)
        left = np.ascontiguousarray(left, dtype=out.dtype)
        add_panel_product(left, self._panels, self._spans, np.zeros(len(out), dtype=np.int64), out)
        return out

    def after(self, left: Floats) -> Floats:
        return from_panels(self.in_panels(left), self.columns)


class SumOfProducts:
    """Some sums Σ X Yᵀ over matrices X and Y of one shape. Each thread needs its own."""

    def __init__(self, sums: int, shape: tuple[int, int], precision: Any = np.float64) -> None:
        self._size, self._transposed = shape[0], empty_panels(shape[1], shape[0], precision)
        count, depth, width = self._transposed.shape
        self._sums = np.zeros((sums, count, shape[0], width))
        self._spans, self._diagonal = np.tile([0, depth], (count, 1)), width * np.arange(count)

    def with_another_right(self) -> "SumOfProducts":
        """One that adds to the same sums, and keeps a Y of its own."""
        other = copy(self)
        other._transposed = aligned(*self._transposed.shape[:2], WIDTH).view(self._transposed.dtype)
        return other

    def take_right(self, y: Floats) -> None:
        fill_panels(y.astype(self._transposed.dtype, copy=False), self._transposed)

    def add(self, x: Floats, number: int = 0, lower_triangle: bool = False) -> None:
        """Add X Yᵀ, for the latest Y. The sum is in double precision, whatever that of the products."""
        first_rows = self._diagonal if lower_triangle else np.zeros_like(self._diagonal)
        if self._transposed.dtype == np.float64:
            add_panel_product(x, self._transposed, self._spans, first_rows, self._sums[number])
            return
        product = np.zeros(self._sums.shape[1:], dtype=np.float32)
        add_panel_product(x.astype(np.float32), self._transposed, self._spans, first_rows, product)  # type: ignore[arg-type]
        self._sums[number] += product

    def matrices(self) -> Floats:
        return from_panels(self._sums, self._size)


def mirrored(lower_triangle: Floats) -> Floats:
    return np.where(np.tri(lower_triangle.shape[-1], dtype=bool), lower_triangle, lower_triangle.swapaxes(-1, -2))


@compiled
def fill_panels(transpose: Floats, out: Floats) -> None:
    """out[panel, k, c] = transpose[panel × width + c, k], with zeros beyond the last column."""
    width = out.shape[2]
    for panel in range(len(out)):
        columns = transpose[panel * width : (panel + 1) * width]
        for k in range(np.uint64(transpose.shape[1])):
            for c in range(np.uint64(width)):
                out[panel, k, c] = columns[c, k] if c < len(columns) else 0.0


@compiled
def add_panel_product(left: Floats, panels: Floats, spans: Ints, first_row: Ints, out: Floats) -> None:
    """out[panel, row, c] += Σ_k left[row, k] panels[panel, k, c].

    For triangular matrices, a panel's sum covers only its span of k, and its rows above `first_row` may be left out.
    """
    (rows, depth), width = left.shape, panels.shape[2]
    for top, start in np.ndindex((rows + _ROWS - 1) // _ROWS, (depth + _DEPTH - 1) // _DEPTH):
        for panel in range(len(panels)):
            ks = np.uint64(max(start * _DEPTH, spans[panel, 0])), np.uint64(min((start + 1) * _DEPTH, spans[panel, 1]))
            if ks[0] >= ks[1]:
                continue
            bottom = min((top + 1) * _ROWS, rows)
            for row in range(max(top * _ROWS, first_row[panel] // _TILE * _TILE), bottom, _TILE):
                last = rows - 1
                r0, r1, r2 = np.uint64(row), np.uint64(min(row + 1, last)), np.uint64(min(row + 2, last))
                r3, r4, r5 = np.uint64(min(row + 3, last)), np.uint64(min(row + 4, last)), np.uint64(min(row + 5, last))
                for column in range(0, width, width // WIDTH * ACCUMULATOR):
                    a = b = c = d = e = f = simd.zeros_for(panels, ACCUMULATOR)
                    for k in range(*ks):
                        values = simd.load(panels, (panel * depth + np.int64(k)) * width + column, ACCUMULATOR)
                        a, b = simd.add_scaled(a, left[r0, k], values), simd.add_scaled(b, left[r1, k], values)
                        c, d = simd.add_scaled(c, left[r2, k], values), simd.add_scaled(d, left[r3, k], values)
                        e, f = simd.add_scaled(e, left[r4, k], values), simd.add_scaled(f, left[r5, k], values)
                    for i, total in enumerate((a, b, c, d, e, f)):
                        if row + i < rows:
                            place = (panel * rows + row + i) * width + column
                            simd.store(out, place, simd.add_scaled(simd.load(out, place, ACCUMULATOR), 1.0, total))
