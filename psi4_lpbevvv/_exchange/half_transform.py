"""The product of a block of a three-index tensor with orbitals, over the pairs of functions that overlap.

BLAS would need each function's rows gathered first, and would wait for the memory meanwhile. This kernel reads them in
their place, and fetches those of the next function while it multiplies. That is about twice as fast.
"""

from typing import Any, NamedTuple

import numpy as np

from .._support import simd
from .._support.arrays import Floats, Ints
from .._support.jit import borrowing
from .._support.simd import ACCUMULATOR

_TILE = 6  # Orbitals at once.
_CACHE_LINE = 8  # In doubles.


class Neighbours(NamedTuple):
    """For each function, from first[function] on: the functions that it overlaps, and the rows of those pairs."""

    first: Ints
    functions: Ints
    rows: Ints

    @classmethod
    def of(cls, size: int, first: Ints, second: Ints, has_mirror_image: Any) -> "Neighbours":
        """The neighbours, given the two functions of each row. The rows are padded, since the kernel looks ahead."""
        owners, others = np.append(first, second[has_mirror_image]), np.append(second, first[has_mirror_image])
        rows, order = np.append(np.arange(len(first)), np.flatnonzero(has_mirror_image)), np.lexsort((others, owners))
        return cls(np.searchsorted(owners[order], np.arange(size + 1)), others[order], np.pad(rows[order], (0, size)))


class Tiles(NamedTuple):
    """Sets of orbitals, cut into tiles. Those of a guess from atoms are zero outside a short span of the functions."""

    values: Floats  # (member, tile, function, orbital of the tile)
    spans: Ints  # (member, tile, 2)

    @classmethod
    def of(cls, orbitals: Floats) -> "Tiles":
        """From (member, function, orbital)."""
        members, size, count = orbitals.shape
        padded = np.pad(orbitals, ((0, 0), (0, 0), (0, -count % _TILE)))
        values = np.ascontiguousarray(padded.reshape(members, size, padded.shape[2] // _TILE, _TILE).swapaxes(1, 2))
        is_used = values.any(axis=3)
        return cls(values, np.stack([is_used.argmax(axis=2), size - is_used[..., ::-1].argmax(axis=2)], axis=2))

    def members(self, start: int, stop: int) -> "Tiles":
        return Tiles(self.values[start:stop], self.spans[start:stop])


@borrowing
def half_transform(block: Floats, neighbours: Neighbours, orbitals: Tiles, first: int, last: int, out: Floats) -> None:
    """out[member, tensor, μ, i, column] = Σ_ν block[tensor, row of μν, column] orbitals[member, ν, i].

    It fills the functions first ≤ μ < last. The number of columns is a multiple of ACCUMULATOR.
    """
    (members, tensors, size, count, width), tiles = out.shape, orbitals.values
    for tensor, step in np.ndindex(tensors, last - first):
        values, function = block[tensor], first + step
        start, stop = neighbours.first[function], neighbours.first[function + 1]
        ahead = 0  # Each pass over the neighbours fetches another cache line of the next function's rows.
        for column in range(0, width, ACCUMULATOR):
            for member, tile in np.ndindex(members, tiles.shape[1]):
                a = b = c = d = e = f = simd.zeros(ACCUMULATOR)
                low = _first_from(neighbours.functions, start, stop, orbitals.spans[member, tile, 0])
                high = _first_from(neighbours.functions, start, stop, orbitals.spans[member, tile, 1])
                for n in range(np.uint64(low), np.uint64(high)):
                    if ahead < width:
                        simd.prefetch(values, neighbours.rows[n + np.uint64(stop - start)] * width + ahead)
                    row = simd.load(values, neighbours.rows[n] * width + column, ACCUMULATOR)
                    other = np.uint64(neighbours.functions[n])
                    a = simd.add_scaled(a, tiles[member, tile, other, 0], row)
                    b = simd.add_scaled(b, tiles[member, tile, other, 1], row)
                    c = simd.add_scaled(c, tiles[member, tile, other, 2], row)
                    d = simd.add_scaled(d, tiles[member, tile, other, 3], row)
                    e = simd.add_scaled(e, tiles[member, tile, other, 4], row)
                    f = simd.add_scaled(f, tiles[member, tile, other, 5], row)
                ahead += _CACHE_LINE
                place = (((member * tensors + tensor) * size + function) * count + tile * _TILE) * width + column
                for i, total in enumerate((a, b, c, d, e, f)):
                    if tile * _TILE + i < count:
                        simd.store(out, place + i * width, total)


@borrowing
def _first_from(rising: Ints, start: int, stop: int, value: int) -> int:
    """The first place from start to stop whose entry is at least a value."""
    if start == stop or rising[start] >= value:
        return start
    if rising[stop - 1] < value:
        return stop
    return start + np.searchsorted(rising[start:stop], value)  # type: ignore[return-value]
