"""From charges on the finest mesh to potentials on it, through ever coarser meshes.

A Gaussian is a product along x, y and z, so its convolution is three matrix products. So are the transfers
between levels, which are exact. Each Gaussian is applied on the level where it spans a few dozen nodes at most.
"""

import math
import threading
from collections.abc import Iterator, Sequence

import numpy as np

from ..._support.arrays import Floats, Ints, accumulator
from ..._support.threads import Team
from .expansion import Gaussian
from .patches import Box, Patch, clusters, enclosing, merged
from .splines import ORDER, TWO_SCALE

_CLUSTER = 24  # Coarse patches whose centres lie within this many nodes are merged.
BATCH = 2  # Gaussians that go back to the channels together.
_THINNEST_SLAB = 2 * ORDER
_VALUES_PER_STEP = 1 << 16


def potentials(charges: list[Patch], levels: list[list[Gaussian]], team: Team) -> list[Floats]:
    """The potentials, (x, y, z, channel), on the boxes of the charges. The list of charges is emptied."""
    hierarchy, parents = [charges], []
    for _ in levels[1:]:
        coarse, parent = _coarser(hierarchy[-1], team)
        hierarchy.append(coarse)
        parents.append(parent)
    results = _convolved(hierarchy, levels, team)
    for patches in hierarchy:
        patches.clear()
    while parents:
        coarse = results.pop()
        slabs = _slabs(results[-1], team)
        pairs = [(coarse[p], slab) for p, own in zip(parents.pop(), slabs, strict=True) for slab in own]
        team.map(lambda pair: _prolong(*pair), pairs)
    return [patch.values for patch in results[0]]


def _convolved(hierarchy: list[list[Patch]], levels: list[list[Gaussian]], team: Team) -> list[list[Patch]]:
    """Each level's own Gaussians. With few patches, the threads share those of a patch."""
    lanes = -(-team.size // len(hierarchy[0]))
    results = [[Patch(patch.box, accumulator(*patch.values.shape)) for patch in patches] for patches in hierarchy]
    tasks = []
    for level, patches in enumerate(hierarchy):
        bounds = np.array([(patch.box.low, patch.box.high) for patch in patches])
        count = min(lanes if level == 0 else 1, len(levels[level]))
        for result in results[level]:
            lock = threading.Lock()
            tasks += [(levels[level][lane::count], patches, bounds, result, lock) for lane in range(count)]
    team.map(lambda task: _add_to_patch(*task), tasks)
    return results


def _add_to_patch(
    gaussians: list[Gaussian], charges: list[Patch], bounds: Ints, result: Patch, lock: threading.Lock
) -> None:
    box, reach = result.box, max(gaussian.reach for gaussian in gaussians)
    close = ((bounds[:, 0] < box.high + reach) & (bounds[:, 1] > box.low - reach)).all(axis=1)
    near = [charges[i] for i in np.flatnonzero(close)]
    halo = merged(near, enclosing([patch.box.overlap(box, reach) for patch in near]))
    total = result.values.reshape(math.prod(box.shape), -1)
    step = _VALUES_PER_STEP // total.shape[1]
    for rows, unmix in _applied(gaussians, halo, box):
        for start in range(0, len(total), step):
            part = rows[:, start : start + step].T @ unmix
            with lock:
                total[start : start + step] += part


def _applied(gaussians: list[Gaussian], halo: Patch, box: Box) -> Iterator[tuple[Floats, Floats]]:
    """For a few Gaussians at a time: the potentials of their vectors on a box, and the way back to the channels.

    Fresh memory costs as much as the sums, so one buffer serves throughout. A vector's potential overwrites
    charges that are done with, since no source is smaller than the box.
    """
    channels, nodes, largest = halo.values.shape[-1], math.prod(box.shape), math.prod(halo.box.shape)
    most = max(len(gaussian.strengths) for gaussian in gaussians)
    buffer, work = np.empty(most * (largest + (BATCH - 1) * nodes)), np.empty((2, largest))
    for first in range(0, len(gaussians), BATCH):
        batch, filled = gaussians[first : first + BATCH], 0
        for gaussian in batch:
            source = halo.box.overlap(box, gaussian.reach)
            charges = halo.values[source.inside(halo.box)].reshape(-1, channels)
            matrices = [_toeplitz(gaussian.stencil, source, box, axis, 1) for axis in range(3)]
            for values in _product(gaussian.vectors, charges.T, buffer[filled:]):  # One vector stays in the cache.
                _along_axes(values, matrices, [work[0], work[1], buffer[filled:]])
                filled += nodes
        unmix = np.concatenate([gaussian.strengths[:, None] * gaussian.vectors for gaussian in batch])
        yield buffer[:filled].reshape(-1, nodes), unmix


def _toeplitz(stencil: Floats, rows: Box, columns: Box, axis: int, stride: int) -> Floats:
    """A centred stencil at the offsets row − stride · column, and zero beyond its ends."""
    padded = np.zeros(len(stencil) + 2)
    padded[1:-1] = stencil
    row_nodes = np.arange(rows.low[axis], rows.high[axis]) + len(padded) // 2
    return padded.take(row_nodes[:, None] - stride * np.arange(columns.low[axis], columns.high[axis]), mode="clip")


def _product(left: Floats, right: Floats, buffer: Floats | None) -> Floats:
    out = None if buffer is None else buffer[: len(left) * right.shape[1]].reshape(len(left), -1)
    return np.matmul(left, right, out=out)  # type: ignore[no-any-return]


def _along_axes(values: Floats, matrices: list[Floats], buffers: Sequence[Floats | None] = (None,) * 3) -> Floats:
    """Contract the first axis with each matrix in turn. The new axis goes last, so nothing is ever transposed."""
    for matrix, buffer in zip(matrices, buffers, strict=True):
        values = _product(values.reshape(len(matrix), -1).T, matrix, buffer)
    return values


def _halved(box: Box) -> Box:
    return Box(-((ORDER // 2 - box.low) // 2), (box.high - 1 + ORDER // 2) // 2 + 1)


def _transferred(values: Floats, matrices: list[Floats], box: Box) -> Floats:
    return np.moveaxis(_along_axes(values, matrices).reshape(-1, *box.shape), 0, -1)


def _restricted(patch: Patch) -> Patch:
    box = _halved(patch.box)
    matrices = [_toeplitz(TWO_SCALE, patch.box, box, axis, 2) for axis in range(3)]
    return Patch(box, np.ascontiguousarray(_transferred(patch.values, matrices, box)))


def _prolong(coarse: Patch, fine: Patch) -> None:
    box = _halved(fine.box)
    matrices = [_toeplitz(TWO_SCALE, fine.box, box, axis, 2).T for axis in range(3)]
    fine.values[...] += _transferred(coarse.values[box.inside(coarse.box)], matrices, fine.box)


def _slabs(patches: list[Patch], team: Team) -> list[list[Patch]]:
    """With few patches, each is cut across x so that the threads can share it."""
    lanes = -(-team.size // len(patches))
    return [patch.slabs(min(lanes, max(1, patch.box.shape[0] // _THINNEST_SLAB))) for patch in patches]


def _coarser(patches: list[Patch], team: Team) -> tuple[list[Patch], list[int]]:
    """The next level, and which of its patches holds each of these."""
    slabs = _slabs(patches, team)
    done = iter(team.map(_restricted, [slab for own in slabs for slab in own]))
    halved = [merged([next(done) for _ in own], _halved(patch.box)) for patch, own in zip(patches, slabs, strict=True)]
    if len(halved) == 1:
        return halved, [0]
    centres = np.array([(patch.box.low + patch.box.high) // 2 for patch in halved]).T.copy()
    coarse: list[Patch] = []
    parents = [0] * len(patches)
    for members, _ in clusters(centres, np.arange(len(patches)), _CLUSTER):
        for member in members:
            parents[member] = len(coarse)
        group = [halved[member] for member in members]
        coarse.append(merged(group, enclosing([patch.box for patch in group])))
    return coarse, parents
