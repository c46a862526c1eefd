"""Grid points, cut into compact blocks of one fixed size."""

from dataclasses import dataclass

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.jit import compiled, inlined

BLOCK = 128


@dataclass(frozen=True, eq=False)
class Grid:
    """Points, (3, point), and weights, block after block. Points of zero weight fill up the last block."""

    points: Floats
    weights: Floats

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def blocks(self) -> int:
        return self.size // BLOCK


def blocked(points: Floats, weights: Floats) -> tuple[Grid, Ints]:
    """Sort points into blocks. Also return where each of them came from."""
    order = np.arange(len(weights))
    _bisect(np.array(points, order="C"), order)
    order = np.pad(order, (0, -len(order) % BLOCK), mode="edge")
    sorted_weights = weights[order]
    sorted_weights[len(weights) :] = 0.0
    return Grid(points.take(order, axis=1), sorted_weights), order


@inlined
def is_empty(row: Floats, block: int) -> bool:
    """Whether a quantity is zero on a whole block, as it is where there is no density."""
    return not row[block * BLOCK : (block + 1) * BLOCK].any()


@compiled
def _bisect(points: Floats, order: Ints) -> None:
    """Halve each range along its longest side, at a whole number of blocks: a k-d tree without the tree."""
    pending = [(0, len(order))]
    while pending:
        start, stop = pending.pop()
        if stop - start <= BLOCK:
            continue
        axis, longest = 0, -1.0
        for candidate in range(3):
            low = high = points[candidate, start]
            for k in range(start, stop):
                low, high = min(low, points[candidate, k]), max(high, points[candidate, k])
            if high - low > longest:
                axis, longest = candidate, high - low
        middle = start + ((stop - start - 1) // BLOCK + 1) // 2 * BLOCK
        _select(points, order, axis, start, stop - 1, middle)
        pending.append((start, middle))
        pending.append((middle, stop))


@inlined
def _select(points: Floats, order: Ints, axis: int, low: int, high: int, rank: int) -> None:
    """Hoare's selection, carrying whole points along."""
    while low < high:
        pivot, i, j = points[axis, rank], low, high
        while i <= j:
            while points[axis, i] < pivot:
                i += 1
            while points[axis, j] > pivot:
                j -= 1
            if i <= j:
                order[i], order[j] = order[j], order[i]
                for row in range(3):
                    points[row, i], points[row, j] = points[row, j], points[row, i]
                i, j = i + 1, j - 1
        if j < rank:
            low = i
        if rank < i:
            high = j
