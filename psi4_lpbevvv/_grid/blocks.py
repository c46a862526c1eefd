"""Grid points, cut into compact blocks of one fixed size."""

from dataclasses import dataclass

import numpy as np

from .._support.arrays import Floats, Ints, aligned
from .._support.jit import compiled, inlined
from .._support.threads import ThreadPool

BLOCK = 128
BLOCKS_PER_TASK = 16
_SAMPLES = 256  # The points of a range that show which of its sides is longest.
_POINTS_PER_TASK = 1 << 15


@dataclass(frozen=True, eq=False)
class Grid:
    """Points, (3, point), and weights, block after block, and the blocks' bounding boxes.

    Points of zero weight fill up the last block.
    """

    points: Floats
    weights: Floats
    boxes: Floats

    @property
    def size(self) -> int:
        return len(self.weights)


def blocked(points: Floats, weights: Floats, pool: ThreadPool) -> tuple[Grid, Ints]:
    """Sort points into blocks. Also return where each of them came from."""
    sorted_points, order = in_blocks(points, np.arange(len(weights)), pool)
    sorted_weights = weights[order]
    sorted_weights[len(weights) :] = 0.0
    return Grid(sorted_points, sorted_weights, bounding_boxes(sorted_points, pool)), order


def in_blocks(points: Floats, members: Ints, pool: ThreadPool) -> tuple[Floats, Ints]:
    """Some of the points in the order of a k-d tree, and their numbers. The last is repeated to fill its block."""
    points = np.ascontiguousarray(points)  # Another layout would compile the kernel a second time.
    count = len(members)
    order = np.empty(count + -count % BLOCK, dtype=np.int64)
    out = aligned(3, len(order))
    pool.over_ranges(lambda start, stop: _copy(start, stop, points, members, out, order), count, _POINTS_PER_TASK)
    ranges = [(0, count)]
    while len(ranges) < 4 * pool.size and count > len(ranges) * _POINTS_PER_TASK // 4:
        middles = pool.map(lambda span: _halve(out, order, *span), ranges)
        ranges = [half for (a, b), middle in zip(ranges, middles, strict=True) for half in ((a, middle), (middle, b))]
    pool.map(lambda span: _bisect(out, order, *span), ranges)
    out[:, count:], order[count:] = out[:, count - 1 : count], order[count - 1 : count]
    return out, order


def bounding_boxes(points: Floats, pool: ThreadPool) -> Floats:
    """The corners of each block, (block, low or high, 3)."""
    out = np.empty((points.shape[1] // BLOCK, 2, 3))
    pool.over_ranges(lambda start, stop: _fill_boxes(start, stop, points, out), len(out), _POINTS_PER_TASK // BLOCK)
    return out


def task_count(boxes: Floats) -> int:
    return -(-len(boxes) // BLOCKS_PER_TASK)


@inlined
def task_range(boxes: Floats, task: int) -> tuple[int, int]:
    """A task's run of blocks. They lie side by side, and so see nearly the same atoms."""
    return task * BLOCKS_PER_TASK, min((task + 1) * BLOCKS_PER_TASK, len(boxes))


@inlined
def squared_gap(boxes: Floats, block: int, x: float, y: float, z: float) -> float:
    """The squared distance from a block's bounding box to a point. `boxes` is (block, low or high, 3)."""
    dx = max(boxes[block, 0, 0] - x, x - boxes[block, 1, 0], 0.0)
    dy = max(boxes[block, 0, 1] - y, y - boxes[block, 1, 1], 0.0)
    dz = max(boxes[block, 0, 2] - z, z - boxes[block, 1, 2], 0.0)
    return dx * dx + dy * dy + dz * dz


@compiled
def enclosing_box(boxes: Floats, first: int, last: int) -> Floats:
    """The box around a run of blocks, (1, low or high, 3). `boxes` is (block, low or high, 3)."""
    out = boxes[first : first + 1].copy()
    for block in range(first, last):
        for axis in range(3):
            out[0, 0, axis] = min(out[0, 0, axis], boxes[block, 0, axis])
            out[0, 1, axis] = max(out[0, 1, axis], boxes[block, 1, axis])
    return out


@inlined
def is_empty(row: Floats, block: int) -> bool:
    """Whether a quantity, (point,), is zero on a whole block, as it is where there is no density."""
    return not row[block * BLOCK : (block + 1) * BLOCK].any()


@inlined
def smallest(rows: Floats, row: int) -> float:
    """The least value in a row of (row, BLOCK). There are four running minima, since one would wait for itself."""
    a = b = c = d = np.inf
    for p in range(0, BLOCK, 4):
        a, b = min(a, rows[row, p]), min(b, rows[row, p + 1])
        c, d = min(c, rows[row, p + 2]), min(d, rows[row, p + 3])
    return min(a, b, c, d)


@compiled
def _copy(start: int, stop: int, points: Floats, members: Ints, out: Floats, order: Ints) -> None:
    """order[p] = members[p] and out[:, p] = points[:, members[p]] for a range of p. The points are (3, point)."""
    for p in range(start, stop):
        order[p] = k = members[p]
        out[0, p], out[1, p], out[2, p] = points[0, k], points[1, k], points[2, k]


@compiled
def _fill_boxes(start: int, stop: int, points: Floats, out: Floats) -> None:
    """The least and greatest coordinates of some blocks: from (3, point) to (block, low or high, 3)."""
    for block in range(start, stop):
        for axis in range(3):
            low = high = points[axis, block * BLOCK]
            for k in range(block * BLOCK, (block + 1) * BLOCK):
                low, high = min(low, points[axis, k]), max(high, points[axis, k])
            out[block, 0, axis], out[block, 1, axis] = low, high


@compiled
def _bisect(points: Floats, order: Ints, start: int, stop: int) -> None:
    """Halve a range until its pieces are blocks: a k-d tree without the tree.

    The `points`, (3, point), and their numbers in `order`, (point,), are permuted in place.
    """
    pending = [(start, stop)]
    while pending:
        start, stop = pending.pop()
        if stop - start > BLOCK:
            middle = _halve(points, order, start, stop)
            pending.append((start, middle))
            pending.append((middle, stop))


@compiled
def _halve(points: Floats, order: Ints, start: int, stop: int) -> int:
    """Split a range across its longest side, at a whole number of blocks, and return where.

    The `points`, (3, point), and their numbers in `order`, (point,), are permuted in place.
    """
    axis, longest = 0, -1.0
    for candidate in range(3):
        low = high = points[candidate, start]
        for k in range(start, stop, 1 + (stop - start) // _SAMPLES):
            low, high = min(low, points[candidate, k]), max(high, points[candidate, k])
        if high - low > longest:
            axis, longest = candidate, high - low
    middle = start + ((stop - start - 1) // BLOCK + 1) // 2 * BLOCK
    _select(points, order, axis, start, stop - 1, middle)
    return middle


@inlined
def _select(points: Floats, order: Ints, axis: int, low: int, high: int, rank: int) -> None:
    """Hoare's selection: permute (3, point) and `order` so that no point before `rank` lies beyond one after it."""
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
