"""Sources in tiles that stay in the first-level cache, so that a loop over one has scalar sums that vectorise.

Compiled code must take the tiles by index: iterating over the array makes LLVM gather its rows, at five times the cost.
"""

import numpy as np

from ..._support.arrays import Floats, aligned

TILE = 256


def tiled(rows: Floats, filling: tuple[float, ...]) -> Floats:
    """(row, point) as (tile, row, point). The last tile, and any further rows, are made up with the `filling`."""
    count = -(-rows.shape[1] // TILE)
    padded = np.repeat(np.array(filling)[:, None], count * TILE, axis=1)
    padded[: len(rows), : rows.shape[1]] = rows
    tiles = aligned(count, len(filling), TILE)
    tiles[:] = padded.reshape(len(filling), count, TILE).transpose(1, 0, 2)
    return tiles
