"""The points, sorted by the cells of the finest mesh.

In go the points, once. They are cut into *runs*: a run lies within one small cube of cells, so a thread can spread
it on a private block of nodes that stays in its cache. At each new density, the runs are told which of their
points are empty, smooth or in a core, and out come the boxes of cells that each kind occupies.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...._support.arrays import Floats, Ints
from ...._support.atomics import tasks_from
from ...._support.jit import compiled, inlined
from ...._support.threads import ThreadPool
from .splines import BELOW

EMPTY, SMOOTH, CORE = range(3)
Kinds = NDArray[np.int8]
_LONGEST_RUN = 2048
_POINTS_PER_TASK = 1 << 16


class Runs(NamedTuple):
    """The points of one kind. A cell is named by the first node that its points touch."""

    points: Floats
    scale: float  # Cells in a bohr.
    members: Ints
    spans: Ints  # Of the members, (run, start or stop).
    bounds: Ints  # Of the cells, (run, low or high, 3).


class Cells:
    """`points` is (3, point), on a lattice through the origin. A run's cube has this `side`, in cells."""

    def __init__(self, points: Floats, spacing: float, side: int, pool: ThreadPool) -> None:
        self._points, self._scale, self._pool = points, 1.0 / spacing, pool
        count = points.shape[1]
        cubes = np.empty((3, count), dtype=np.int64)
        extremes = pool.over_ranges(
            lambda start, stop: _find_cubes(start, stop, points, self._scale, side, cubes), count, _POINTS_PER_TASK
        )
        self._order, starts = _sorted_by_cube(cubes, np.array(extremes).reshape(-1, 2, 3), pool)
        pool.run_tasks(_sort_within_cubes, len(starts) - 1, points, self._scale, side, starts, self._order)
        pieces = -(-np.diff(starts) // _LONGEST_RUN)
        cube = np.repeat(np.arange(len(pieces)), pieces)
        piece = np.arange(len(cube)) - (np.cumsum(pieces) - pieces)[cube]
        self._starts = np.append(starts[cube] + np.diff(starts)[cube] * piece // pieces[cube], count)

    def runs(self, kinds: Kinds) -> list[Runs]:
        """The runs of the smooth points, and those of the core points. Either may be empty."""
        count = len(self._starts) - 1
        members = np.empty_like(self._order)
        spans, bounds = np.empty((2, count, 2), dtype=np.int64), np.empty((2, count, 2, 3), dtype=np.int64)
        self._pool.run_tasks(
            _select, count, self._points, self._scale, self._order, self._starts, kinds, members, spans, bounds
        )
        used = spans[..., 1] > spans[..., 0]
        return [Runs(self._points, self._scale, members, spans[i, used[i]], bounds[i, used[i]]) for i in range(2)]


@inlined
def cell_of(coordinate: float, scale: float) -> tuple[int, float]:
    """A point's cell along one axis, and its place in that cell."""
    x = coordinate * scale
    below = np.floor(x)
    return np.int64(below) - BELOW, x - below  # type: ignore[return-value]


def _sorted_by_cube(cubes: Ints, extremes: Ints, pool: ThreadPool) -> tuple[Ints, Ints]:
    """The points' numbers, cube after cube, and where each cube that has any starts."""
    count = cubes.shape[1]
    if not count:
        return np.zeros(0, dtype=np.int64), np.zeros(1, dtype=np.int64)
    low = extremes[:, 0].min(axis=0)
    shape = extremes[:, 1].max(axis=0) - low + 1
    if math.prod(shape.tolist()) > count + (1 << 18):  # Too scattered to count the points of every cube.
        order = np.lexsort(cubes)
        changes = np.flatnonzero(np.diff(cubes[:, order]).any(axis=0)) + 1
        return order, np.concatenate([[0], changes, [count]])
    edges = np.linspace(0, count, min(pool.size, len(extremes)) + 1).astype(np.int64)
    places = np.zeros((len(edges) - 1, shape.prod()), dtype=np.int64)
    pool.map(lambda i: _count(edges[i], edges[i + 1], cubes, low, shape, places[i]), range(len(places)))
    totals = places.sum(axis=0)
    starts = np.cumsum(totals) - totals
    places[:] = np.cumsum(places, axis=0) - places + starts
    order = np.empty(count, dtype=np.int64)
    pool.map(lambda i: _distribute(edges[i], edges[i + 1], cubes[0], places[i], order), range(len(places)))
    return order, np.append(starts[totals > 0], count)


@compiled
def _find_cubes(start: int, stop: int, points: Floats, scale: float, side: int, cubes: Ints) -> Ints:
    """cubes = ⌊cell / side⌋ for a range of points, both (3, point). Return the least and the greatest, (2, 3)."""
    extremes = np.empty((2, 3), dtype=np.int64)
    shift = int(math.log2(side))
    for axis in range(3):
        row, coordinates = cubes[axis, start:stop], points[axis, start:stop]
        for k in range(len(row)):
            row[k] = cell_of(coordinates[k], scale)[0] >> shift
        extremes[0, axis], extremes[1, axis] = row.min(), row.max()
    return extremes


@compiled
def _count(start: int, stop: int, cubes: Ints, low: Ints, shape: Ints, counts: Ints) -> None:
    """Count the points of each cube. The first row of `cubes` becomes their flat index.

    `cubes` is (3, point), `low` and `shape` describe the box of cubes, (3,), and `counts` is (cube,).
    """
    for k in range(start, stop):
        cubes[0, k] = ((cubes[0, k] - low[0]) * shape[1] + cubes[1, k] - low[1]) * shape[2] + cubes[2, k] - low[2]
        counts[cubes[0, k]] += 1


@compiled
def _distribute(start: int, stop: int, keys: Ints, places: Ints, order: Ints) -> None:
    """The last pass of a counting sort: write each point of a range into `order` at the next place of its key.

    `keys` and `order` are (point,), and `places` is (key,).
    """
    for k in range(start, stop):
        order[places[keys[k]]] = k
        places[keys[k]] += 1


@compiled
def _sort_within_cubes(queue: Ints, points: Floats, scale: float, side: int, starts: Ints, order: Ints) -> None:
    """Sort the point numbers of each cube by cell, x first. `points` is (3, point).

    A task is one cube, whose numbers are order[starts[cube] : starts[cube + 1]].
    """
    places = np.empty(side**3 + 1, dtype=np.int64)
    for cube in tasks_from(queue):
        members = order[starts[cube] : starts[cube + 1]].copy()
        keys = np.zeros_like(members)
        places[:] = 0
        for p in range(len(members)):
            for axis in range(3):
                keys[p] = keys[p] * side + (cell_of(points[axis, members[p]], scale)[0] & side - 1)
            places[keys[p] + 1] += 1
        for key in range(side**3):
            places[key + 1] += places[key]
        for p in range(len(members)):
            order[starts[cube] + places[keys[p]]] = members[p]
            places[keys[p]] += 1


@compiled
def _select(
    queue: Ints,
    points: Floats,
    scale: float,
    order: Ints,
    starts: Ints,
    kinds: Kinds,
    members: Ints,
    spans: Ints,
    boxes: Ints,
) -> None:
    """Within each run, put the smooth points first and the core points after them.

    `points` is (3, point), and a run is order[starts[run] : starts[run + 1]]. The results are `members`, (point,), each
    kind's part of it, `spans` (kind, run, start or stop), and its cells, `boxes` (kind, run, low or high, 3).
    """
    for run in tasks_from(queue):
        filled = starts[run]
        for kind in (SMOOTH, CORE):
            spans[kind - 1, run, 0], bounds = filled, boxes[kind - 1, run]
            bounds[0], bounds[1] = 1 << 62, -(1 << 62)
            for k in order[starts[run] : starts[run + 1]]:
                if kinds[k] == kind:
                    members[filled] = k
                    filled += 1
                    for axis in range(3):
                        cell = cell_of(points[axis, k], scale)[0]
                        bounds[0, axis], bounds[1, axis] = min(bounds[0, axis], cell), max(bounds[1, axis], cell + 1)
            spans[kind - 1, run, 1] = filled
