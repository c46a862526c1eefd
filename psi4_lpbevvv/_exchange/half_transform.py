"""The product of a block of a three-index tensor with orbitals, over the pairs of functions that overlap.

BLAS would need each function's rows gathered first, and would wait for the memory meanwhile. This kernel reads them in
their place, and fetches those of the next function while it multiplies. That is about twice as fast.
"""

from typing import Any, NamedTuple

import numpy as np

from .._support import simd
from .._support.arrays import Floats, Ints
from .._support.jit import compiled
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


def in_tiles(orbitals: Floats) -> Floats:
    """Orbitals, (member, function, orbital), padded and cut into (member, tile, function, orbital of the tile)."""
    members, size, count = orbitals.shape
    padded = np.pad(orbitals, ((0, 0), (0, 0), (0, -count % _TILE)))
    return np.ascontiguousarray(padded.reshape(members, size, padded.shape[2] // _TILE, _TILE).swapaxes(1, 2))


@compiled
def half_transform(block: Floats, neighbours: Neighbours, tiles: Floats, out: Floats) -> None:
    """out[member, tensor, μ, i, column] = Σ_ν block[tensor, row of μν, column] orbitals[member, ν, i].

    The orbitals are in_tiles(), and the number of columns is a multiple of ACCUMULATOR.
    """
    members, tensors, size, count, width = out.shape
    for tensor, function in np.ndindex(tensors, size):
        values, start, stop = block[tensor], neighbours.first[function], neighbours.first[function + 1]
        ahead = 0  # Each pass over the neighbours fetches another cache line of the next function's rows.
        for column in range(0, width, ACCUMULATOR):
            for member, tile in np.ndindex(members, tiles.shape[1]):
                a = b = c = d = e = f = simd.zeros(ACCUMULATOR)
                for n in range(np.uint64(start), np.uint64(stop)):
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
