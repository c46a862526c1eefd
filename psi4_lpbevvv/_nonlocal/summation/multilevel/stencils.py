"""Stencils on the patches of a level: a Gaussian's, the exact transfers between levels, and the smoothing filter.

Each is a product of one stencil along x, one along y and one along z, so each is three passes in one dimension.
In go the values of some patches, and the values of one patch or one plane come out; threads take their tasks
from a queue.
"""

from typing import NamedTuple

import numpy as np

from ...._support.arrays import Floats, Ints, scratch
from ...._support.atomics import tasks_from
from ...._support.jit import compiled, inlined
from ...._support.simd import SHORT_VECTOR, add_scaled, load, store, zeros
from .patches import Level
from .splines import TWO_SCALE


class Mesh(NamedTuple):
    """A level and its values, (node, channel)."""

    level: Level
    values: Floats


@compiled
def convolve(queue: Ints, level: Level, stencils: Floats, reaches: Ints, charges: Floats, out: Floats) -> None:
    """out(x, y, z) = Σ T(x − x′) T(y − y′) T(z − z′) charges(x′, y′, z′), with a stencil T for each row.

    `charges` and `out` are (row, node), the centred `stencils` are (row, tap), and their `reaches` are (row,). A task
    is one patch of one row. With only one patch, `out` may be `charges`.
    """
    work = np.empty((3, 0))
    for task in tasks_from(queue):
        row, patch = divmod(task, len(level.boxes))
        box, middle, reach = level.boxes[patch], stencils.shape[1] // 2, reaches[row]
        halo, near = _halo(level.boxes, patch, reach)
        size = np.prod(halo[1] - halo[0])
        if size > work.shape[1]:
            work = scratch(3 * (size + -size % 8)).reshape(3, -1)
        values = charges[row, level.first_node[patch] : level.first_node[patch + 1]]
        if len(near) > 1:
            values = work[2, :size]
            _merge(level, near, charges[row], halo, values)
        for axis in range(3):  # The new axis goes last, so nothing is ever transposed.
            matrix = _toeplitz(stencils[row, middle - reach : middle + reach + 1], halo[:, axis], box[:, axis], 1)
            rest = len(values) // len(matrix)
            result = work[axis] if axis < 2 else out[row, level.first_node[patch] :]
            result = result[: rest * matrix.shape[1]]
            np.dot(values.reshape(len(matrix), rest).T, matrix, result.reshape(rest, matrix.shape[1]))
            values = result


@compiled
def restrict(queue: Ints, planes: Ints, fine: Mesh, coarse: Mesh) -> None:
    """Add the charges of a level to the next. A task is one of the coarse `planes`, (plane, patch or x).

    Along each axis, coarse[j] += Σ_i TWO_SCALE[4 + i − 2j] fine[i]. The values of both meshes are (node, channel).
    """
    for task in tasks_from(queue):
        patch, x = planes[task]
        for child in np.flatnonzero(coarse.level.holders == patch):
            _add_plane(fine, int(child), coarse, patch, x, True)


@compiled
def prolong(queue: Ints, planes: Ints, fine: Mesh, coarse: Mesh) -> None:
    """The transpose: add the potentials of a level to the finer one. A task is one of the fine `planes`.

    Along each axis, fine[i] += Σ_j TWO_SCALE[4 + i − 2j] coarse[j]. The shapes are those of restrict().
    """
    for task in tasks_from(queue):
        patch, x = planes[task]
        _add_plane(coarse, coarse.level.holders[patch], fine, patch, x, False)


@compiled
def smooth(
    queue: Ints, planes: Ints, axis: int, mesh: Mesh, channels: tuple[int, int], taps: tuple[float, ...]
) -> None:
    """Filter a range of channels in place: along y and z on planes across `axis` 0, and along x on those across 1.

    Along an axis, v[i] ← Σ_j taps[|j|] v[i + j] for j from −3 to 3. The mesh's values are (node, channel), and a task
    is one of the `planes`, (plane, patch or index).
    """
    values, width = mesh.values, mesh.values.shape[1]
    for task in tasks_from(queue):
        patch, index = planes[task]
        nx, ny, nz = mesh.level.boxes[patch, 1] - mesh.level.boxes[patch, 0]
        start = width * (mesh.level.first_node[patch] + index * (nz if axis else ny * nz))
        for z in range(nz):
            for channel in range(channels[0], channels[1], SHORT_VECTOR):
                if axis:
                    _filter(values, start + z * width + channel, nx, ny * nz * width, taps)
                else:
                    _filter(values, start + z * width + channel, ny, nz * width, taps)
        for y in range(0 if axis else ny):
            for channel in range(channels[0], channels[1], SHORT_VECTOR):
                _filter(values, start + y * nz * width + channel, nz, width, taps)


@inlined
def _filter(values: Floats, at: int, count: int, stride: int, taps: tuple[float, ...]) -> None:
    """v[i] ← Σ_j taps[|j|] v[i + j] along one row of nodes of the flat `values`. Old values pass through registers."""
    back3 = back2 = back1 = zeros(SHORT_VECTOR)
    here = load(values, at, SHORT_VECTOR)
    ahead1, ahead2 = load(values, at + stride, SHORT_VECTOR), load(values, at + 2 * stride, SHORT_VECTOR)
    for i in range(count):
        ahead3 = load(values, at + (i + 3) * stride, SHORT_VECTOR) if i + 3 < count else zeros(SHORT_VECTOR)
        total = add_scaled(zeros(SHORT_VECTOR), taps[0], here)
        total = add_scaled(total, taps[1], add_scaled(back1, 1.0, ahead1))
        total = add_scaled(total, taps[2], add_scaled(back2, 1.0, ahead2))
        store(values, at + i * stride, add_scaled(total, taps[3], add_scaled(back3, 1.0, ahead3)))
        back3, back2, back1, here, ahead1, ahead2 = back2, back1, here, ahead1, ahead2, ahead3


@compiled
def _halo(boxes: Ints, patch: int, reach: int) -> tuple[Ints, list[int]]:
    """The box around all nodes within reach of a patch, and the patches that have them.

    `boxes` is (patch, low or high, 3), and the box is (low or high, 3).
    """
    box, halo, near = boxes[patch], boxes[patch].copy(), []
    for other in range(len(boxes)):
        close = True
        for axis in range(3):
            close &= boxes[other, 0, axis] < box[1, axis] + reach and boxes[other, 1, axis] > box[0, axis] - reach
        if close:
            near.append(other)
            for axis in range(3):
                halo[0, axis] = min(halo[0, axis], max(boxes[other, 0, axis], box[0, axis] - reach))
                halo[1, axis] = max(halo[1, axis], min(boxes[other, 1, axis], box[1, axis] + reach))
    return halo, near


@compiled
def _merge(level: Level, patches: list[int], values: Floats, box: Ints, out: Floats) -> None:
    """The sum of those parts of some patches that lie in a box.

    `values` is (node,) for the level, `box` is (low or high, 3), and `out` is flat, in the order (x, y, z).
    """
    out[:] = 0.0
    shape = box[1] - box[0]
    for patch in patches:
        corner, sides = level.boxes[patch, 0], level.boxes[patch, 1] - level.boxes[patch, 0]
        low, high = np.maximum(corner, box[0]), np.minimum(level.boxes[patch, 1], box[1])
        for x in range(low[0], high[0]):
            for y in range(low[1], high[1]):
                source = level.first_node[patch] + ((x - corner[0]) * sides[1] + y - corner[1]) * sides[2] - corner[2]
                target = ((x - box[0, 0]) * shape[1] + y - box[0, 1]) * shape[2] - box[0, 2]
                for z in range(low[2], high[2]):
                    out[np.uint64(target + z)] += values[np.uint64(source + z)]


@compiled
def _toeplitz(stencil: Floats, rows: Ints, columns: Ints, stride: int) -> Floats:
    """A centred stencil at the offsets row − stride · column, for two ranges of nodes, and zero beyond its ends.

    `rows` and `columns` are each a start and a stop, and the result is (row, column).
    """
    out = np.zeros((rows[1] - rows[0], columns[1] - columns[0]))
    for column in range(columns[0], columns[1]):
        first = stride * column - len(stencil) // 2
        for row in range(max(first, rows[0]), min(first + len(stencil), rows[1])):
            out[row - rows[0], column - columns[0]] = stencil[row - first]
    return out


@compiled
def _add_plane(source: Mesh, from_patch: int, target: Mesh, to_patch: int, x: int, restricting: bool) -> None:
    """Add what one patch gives to one plane of another, a level above or below it.

    That is the sum of restrict() or prolong(), along x, then y, then z. The values of both meshes are (node, channel).
    """
    from_box, to_box, width = source.level.boxes[from_patch], target.level.boxes[to_patch], source.values.shape[1]
    _, from_y, from_z = from_box[1] - from_box[0]
    _, to_y, to_z = to_box[1] - to_box[0]
    cube = source.values[source.level.first_node[from_patch] : source.level.first_node[from_patch + 1]].reshape(-1)
    start = target.level.first_node[to_patch] + x * to_y * to_z
    plane = target.values[start : start + to_y * to_z].reshape(-1)
    first_x, end_x = _partners(to_box[0, 0] + x, from_box[:, 0], restricting)
    if first_x >= end_x:
        return
    mixed, row = np.zeros(from_y * from_z * width), np.empty(from_z * width)
    for y in range(from_y):  # Row by row, so that the sum stays in the cache.
        for other in range(first_x, end_x):
            at = ((other - from_box[0, 0]) * from_y + y) * len(row)
            _add_multiple(_two_scale(to_box[0, 0] + x, other, restricting), cube, at, mixed, y * len(row), len(row))
    for y in range(to_y):
        first_y, end_y = _partners(to_box[0, 1] + y, from_box[:, 1], restricting)
        if first_y >= end_y:
            continue
        row[:] = 0.0
        for other in range(first_y, end_y):
            at = (other - from_box[0, 1]) * len(row)
            _add_multiple(_two_scale(to_box[0, 1] + y, other, restricting), mixed, at, row, 0, len(row))
        for z in range(to_z):
            first_z, end_z = _partners(to_box[0, 2] + z, from_box[:, 2], restricting)
            for other in range(first_z, end_z):
                factor = _two_scale(to_box[0, 2] + z, other, restricting)
                _add_multiple(factor, row, (other - from_box[0, 2]) * width, plane, (y * to_z + z) * width, width)


@inlined
def _partners(node: int, span: Ints, restricting: bool) -> tuple[int, int]:
    """The range of nodes, within a span of the other level, that a node takes its value from."""
    half = len(TWO_SCALE) // 2
    first, last = (2 * node - half, 2 * node + half) if restricting else (-((half - node) // 2), (node + half) // 2)
    return max(first, span[0]), min(last + 1, span[1])


@inlined
def _two_scale(node: int, other: int, restricting: bool) -> float:
    """TWO_SCALE[4 + i − 2j] for a fine node i and a coarse node j. When restricting, `node` is the coarse one."""
    return TWO_SCALE[len(TWO_SCALE) // 2 + (other - 2 * node if restricting else node - 2 * other)]  # type: ignore[no-any-return]


@inlined
def _add_multiple(factor: float, source: Floats, start: int, target: Floats, at: int, count: int) -> None:
    """target[at + i] += factor · source[start + i] for i below `count`, a multiple of 4. Both arrays are flat."""
    for i in range(0, count, 4):
        store(target, at + i, add_scaled(load(target, at + i, 4), factor, load(source, start + i, 4)))
