"""From charges on the finest mesh to potentials on it, through ever coarser meshes.

A Gaussian is a product along x, y and z, so its convolution is three matrix products. So are the transfers
between levels, which are exact. Each Gaussian is applied on the level where it spans a few dozen nodes at most.
"""

import numpy as np

from ..._support.arrays import Floats
from ..._support.threads import Team
from .expansion import Gaussian
from .patches import Box, Patch, clusters, enclosing, merged
from .splines import ORDER, TWO_SCALE

_CLUSTER = 24  # Coarse patches whose centres lie within this many nodes are merged.


def potentials(charges: list[Patch], levels: list[list[Gaussian]], team: Team) -> list[Floats]:
    """The potentials, (x, y, z, channel), on the boxes of the charges."""
    hierarchy, parents = [charges], []
    for _ in levels[1:]:
        coarse, parent = _coarser(hierarchy[-1], team)
        hierarchy.append(coarse)
        parents.append(parent)
    results = _convolved(hierarchy, levels, team)
    for level in reversed(range(len(parents))):
        fine, coarse = (
            [Patch(patch.box, values) for patch, values in zip(hierarchy[at], results[at], strict=True)]
            for at in (level, level + 1)
        )
        team.map(
            lambda pair: _prolong(*pair), [(coarse[p], patch) for p, patch in zip(parents[level], fine, strict=True)]
        )
    return results[0]


def _convolved(hierarchy: list[list[Patch]], levels: list[list[Gaussian]], team: Team) -> list[list[Floats]]:
    """Each level's own Gaussians. With few patches, the threads share those of a patch."""
    lanes = -(-2 * team.size // len(hierarchy[0])) if team.size > 1 else 1
    bounds = [np.array([(patch.box.low, patch.box.high) for patch in patches]) for patches in hierarchy]
    tasks = []
    for level, patches in enumerate(hierarchy):
        count = max(1, min(lanes if level == 0 else 1, len(levels[level])))
        tasks += [(level, i, levels[level][lane::count]) for i in range(len(patches)) for lane in range(count)]
    parts = team.map(lambda task: _on_patch(hierarchy[task[0]], bounds[task[0]], task[1], task[2]), tasks)
    results: list[list[Floats]] = [[] for _ in hierarchy]
    for (level, i, _), part in zip(tasks, parts, strict=True):
        if i == len(results[level]):
            results[level].append(part)
        else:
            results[level][i] += part
    return results


def _on_patch(patches: list[Patch], bounds: Floats, target: int, gaussians: list[Gaussian]) -> Floats:
    box, channels = patches[target].box, patches[target].values.shape[-1]
    if not gaussians:
        return np.zeros((*box.shape, channels))
    reach = max(gaussian.reach for gaussian in gaussians)
    close = ((bounds[:, 0] < box.high + reach) & (bounds[:, 1] > box.low - reach)).all(axis=1)
    near = [patches[i] for i in np.flatnonzero(close)]
    halo = merged(near, enclosing([patch.box.overlap(box, reach) for patch in near]))
    rows = np.empty((sum(len(gaussian.strengths) for gaussian in gaussians), patches[target].values[..., 0].size))
    first = 0
    for gaussian in gaussians:
        source = halo.box.overlap(box, gaussian.reach)
        mixed = gaussian.vectors @ halo.values[source.inside(halo.box)].reshape(-1, channels).T
        matrices = [_toeplitz(gaussian.stencil, source, box, axis, 1) for axis in range(3)]
        for row in mixed:  # One at a time, a channel stays in the cache through its three products.
            _along_axes(row, matrices, rows[first])
            first += 1
    unmix = np.concatenate([gaussian.strengths[:, None] * gaussian.vectors for gaussian in gaussians])
    return (rows.T @ unmix).reshape(*box.shape, channels)  # type: ignore[no-any-return]


def _toeplitz(stencil: Floats, rows: Box, columns: Box, axis: int, stride: int) -> Floats:
    """A centred stencil at the offsets row − stride · column, and zero beyond its ends."""
    padded = np.zeros(len(stencil) + 2)
    padded[1:-1] = stencil
    row_nodes = np.arange(rows.low[axis], rows.high[axis]) + len(padded) // 2
    return padded.take(row_nodes[:, None] - stride * np.arange(columns.low[axis], columns.high[axis]), mode="clip")


def _along_axes(values: Floats, matrices: list[Floats], out: Floats | None = None) -> Floats:
    """Contract the first axis with each matrix in turn. The new axis goes last, so nothing is ever transposed."""
    for matrix in matrices[:-1]:
        values = values.reshape(len(matrix), -1).T @ matrix
    last = matrices[-1]
    return np.dot(values.reshape(len(last), -1).T, last, None if out is None else out.reshape(-1, last.shape[1]))  # type: ignore[no-any-return]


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


def _coarser(patches: list[Patch], team: Team) -> tuple[list[Patch], list[int]]:
    """The next level, and which of its patches holds each of these."""
    halved = team.map(_restricted, patches)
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
