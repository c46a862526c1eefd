"""From charges on the finest mesh to potentials on it, through ever coarser meshes.

In go the charges on the finest level and the Gaussians of each level, and out come the potentials on the finest.
A wide Gaussian would need a long stencil there, and on a coarser level it needs a short one. So the charges are passed
down the levels, which is exact, each level applies its own Gaussians, and the potentials are passed back up.

A Gaussian couples the channels by a matrix of low rank. The channels are first mixed into the few eigenvectors of
that matrix, and only those are convolved.
"""

from functools import partial

import numpy as np

from ...._support.arrays import Floats, Ints, aligned
from ...._support.threads import ThreadPool
from . import stencils
from .expansion import LevelTerms
from .patches import Level
from .splines import smoothing_stencil
from .stencils import Mesh

_VALUES_PER_TASK = 1 << 16


def potentials(charges: list[Mesh], levels: list[Level], terms: list[LevelTerms], rows: int, pool: ThreadPool) -> Mesh:
    """The potentials of the one mesh in `charges`, which is taken from the list so that its memory is freed.

    At most this many `rows` of vectors are held at once.
    """
    for level in levels[1:]:
        charges.append(Mesh(level, pool.zeros(level.nodes, charges[0].values.shape[1])))
        tasks = planes(level, 0)
        pool.run_tasks(stencils.restrict, len(tasks), tasks, *charges[-2:])
    charges.reverse()
    results = [_convolved(charges.pop(), own, rows, pool) for own in terms]
    while len(results) > 1:
        coarse, tasks = results.pop(), planes(results[-1].level, 0)
        pool.run_tasks(stencils.prolong, len(tasks), tasks, results[-1], coarse)
    return results[0]


def smooth(mesh: Mesh, channels: tuple[int, int], order: int, pool: ThreadPool) -> None:
    """Make a range of channels that are spread and gathered at a lower order act like the others."""
    for axis in range(2):
        tasks = planes(mesh.level, axis)
        pool.run_tasks(stencils.smooth, len(tasks), tasks, axis, mesh, channels, smoothing_stencil(order))


def planes(level: Level, axis: int) -> Ints:
    """The planes of all patches across an axis, (plane, patch or index)."""
    counts = level.shapes[:, axis]
    patches = np.repeat(np.arange(len(counts)), counts)
    return np.stack([patches, np.arange(len(patches)) - (np.cumsum(counts) - counts)[patches]], axis=1)


def _convolved(charges: Mesh, terms: LevelTerms, rows: int, pool: ThreadPool) -> Mesh:
    """One level's own Gaussians, a batch of their vectors at a time."""
    level, count = charges.level, len(terms.strengths)
    result = pool.zeros(*charges.values.shape)
    rows = -(-count // -(-count // rows)) if count else 1
    mixed = aligned(rows, level.nodes)
    convolved = mixed if len(level.boxes) == 1 else aligned(rows, level.nodes)
    step = _VALUES_PER_TASK // result.shape[1]
    for first in range(0, count, rows):
        batch = slice(first, first + rows)
        vectors, strengths = terms.vectors[batch], terms.strengths[batch]
        stencil, reaches = terms.stencils[batch], terms.reaches[batch]
        size = len(vectors)
        pool.over_ranges(partial(_mix, vectors, charges.values, mixed[:size]), level.nodes, step)
        pool.run_tasks(stencils.convolve, size * len(level.boxes), level, stencil, reaches, mixed, convolved)
        pool.over_ranges(partial(_unmix, strengths[:, None] * vectors, convolved[:size], result), level.nodes, step)
    return Mesh(level, result)


def _mix(vectors: Floats, charges: Floats, out: Floats, start: int, stop: int) -> None:
    np.matmul(vectors, charges[start:stop].T, out=out[:, start:stop])


def _unmix(vectors: Floats, convolved: Floats, out: Floats, start: int, stop: int) -> None:
    out[start:stop] += convolved[:, start:stop].T @ vectors
