"""Between points and the finest mesh: spreading charges, and gathering potentials.

Channels go in groups of four, and a slab is (group, x, y, z, channel). The eight nodes that a point touches
along z are then one line of 32 doubles, and a point is 64 operations on lines.
"""

import numpy as np

from ..._support.arrays import Floats, Ints
from ..._support.jit import compiled, inlined
from ..._support.lines import LINE, add_scaled, load, store, zeros
from .splines import BELOW, ORDER, weights

GROUP = LINE // ORDER
_BATCH = 120  # Points whose splines are evaluated together.


@compiled
def locate(start: int, stop: int, points: Floats, scale: float, cells: Ints, fractions: Floats) -> None:
    """The first node that each point touches, and its place in its cell: both (3, point)."""
    for k in range(start, stop):
        for axis in range(3):
            x = points[k, axis] * scale
            cell = np.floor(x)
            cells[axis, k], fractions[axis, k] = np.int64(cell) - BELOW, x - cell


@compiled
def sorted_by_cell(cells: Ints, members: Ints, low: Ints, high: Ints) -> Ints:
    """A counting sort, with x as the slowest axis."""
    ny, nz = high[1] - low[1], high[2] - low[2]
    keys, starts = np.empty_like(members), np.zeros((high[0] - low[0]) * ny * nz + 1, dtype=np.int32)
    for i, k in enumerate(members):
        keys[i] = ((cells[0, k] - low[0]) * ny + cells[1, k] - low[1]) * nz + cells[2, k] - low[2]
        starts[keys[i] + 1] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    out = np.empty_like(members)
    for i, k in enumerate(members):
        out[starts[keys[i]]] = k
        starts[keys[i]] += 1
    return out


@compiled
def _batch(
    cells: Ints, fractions: Floats, members: Ints, low: Ints, slab: Floats, axis: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """Where each point starts in the slab, and its splines, differentiated along `axis` if that is one."""
    offsets, t = np.empty_like(members), np.empty((3, len(members)))
    for p, k in enumerate(members):
        plane = (cells[0, k] - low[0]) * slab.shape[2] + cells[1, k] - low[1]
        offsets[p] = GROUP * (plane * slab.shape[3] + cells[2, k] - low[2])
        t[0, p], t[1, p], t[2, p] = fractions[0, k], fractions[1, k], fractions[2, k]
    return offsets, weights(t[0], int(axis == 0)), weights(t[1], int(axis == 1)), weights(t[2], int(axis == 2))


@inlined
def _strides(slab: Floats) -> tuple[int, int, int]:
    along_y = GROUP * slab.shape[3]
    return along_y * slab.shape[2] * slab.shape[1], along_y * slab.shape[2], along_y


@compiled
def spread(cells: Ints, fractions: Floats, members: Ints, charges: Floats, low: Ints, slab: Floats) -> None:
    """Add charges, (member, channel), to a slab. Points of one cell share their loads and stores."""
    along_group, along_x, along_y = _strides(slab)
    lines = np.empty((_BATCH, ORDER, GROUP))
    for first in range(0, len(members), _BATCH):
        offsets, wx, wy, wz = _batch(cells, fractions, members[first : first + _BATCH], low, slab, -1)
        for group in range(len(slab)):
            for p in range(len(offsets)):
                for z in range(ORDER):
                    for c in range(GROUP):
                        lines[p, z, c] = wz[z, p] * charges[first + p, GROUP * group + c]
            begin = 0
            while begin < len(offsets):
                end = begin + 1
                while end < len(offsets) and offsets[end] == offsets[begin]:
                    end += 1
                for x in range(ORDER):
                    for y in range(0, ORDER, 2):  # Two lines at a time hide the latency of the sums.
                        at = offsets[begin] + group * along_group + x * along_x + y * along_y
                        near, far = load(slab, at), load(slab, at + along_y)
                        for q in range(np.uint64(begin), np.uint64(end)):
                            line = load(lines, LINE * np.int64(q))
                            near = add_scaled(near, wx[x, q] * wy[y, q], line)
                            far = add_scaled(far, wx[x, q] * wy[y + 1, q], line)
                        store(slab, at, near)
                        store(slab, at + along_y, far)
                begin = end


@compiled
def gather(cells: Ints, fractions: Floats, members: Ints, low: Ints, slab: Floats, axis: int) -> Floats:
    """A slab's potentials, (member, channel); or, if `axis` is one, their slopes along it, per cell."""
    along_group, along_x, along_y = _strides(slab)
    out, line = np.empty((len(members), GROUP * len(slab))), np.empty((ORDER, GROUP))
    for first in range(0, len(members), _BATCH):
        offsets, wx, wy, wz = _batch(cells, fractions, members[first : first + _BATCH], low, slab, axis)
        for group in range(len(slab)):
            for p in range(len(offsets)):
                total = zeros()
                for x in range(ORDER):
                    plane, at = zeros(), offsets[p] + group * along_group + x * along_x
                    for y in range(ORDER):
                        plane = add_scaled(plane, wy[y, p], load(slab, at + y * along_y))
                    total = add_scaled(total, wx[x, p], plane)
                store(line, 0, total)
                for c in range(GROUP):
                    value = 0.0
                    for z in range(ORDER):
                        value += wz[z, p] * line[z, c]
                    out[first + p, GROUP * group + c] = value
    return out
