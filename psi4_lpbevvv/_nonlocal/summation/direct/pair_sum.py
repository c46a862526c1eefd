"""Pairs of points, one by one, for vv10, rvv10 and equal_omega. A pair is visited once and serves both points.

The points are *chosen* or *other*, and a pair counts if it has a chosen point. The direct sum chooses one of each
set of mirror images. The multilevel sum chooses the atomic cores, and gives a switch that fades the kernel out within
a few bohr.
"""

from typing import NamedTuple

import numpy as np

from ...._grid.blocks import BLOCK, bounding_boxes, enclosing_box, in_blocks, squared_gap
from ...._grid.symmetry import Images
from ...._support.arrays import Floats, Ints, aligned, scratch
from ...._support.atomics import acquire, new_locks, release, tasks_from
from ...._support.jit import compiled
from ...._support.threads import ThreadPool
from ...model.kernels import PAIR_PREFACTOR
from ..interface import CHARGE, KAPPA, OMEGA, Forces, Sources
from . import pair_loops
from .pair_loops import FIELDS, FIXED_ROWS, FORCES, NO_SWITCH, POTENTIALS, RESPONSE, SUMS, TRIAL_ROWS, Switch

_BLOCKS_PER_TASK = 4
_BLOCKS_PER_CALL = 256  # For each thread. Between two calls, Python can be interrupted.
_LARGEST_ASYMMETRY = 1e-6  # In electrons; screening alone leaves some 3e-8. The energy feels about a hundredth of it.


class _Blocks(NamedTuple):
    """Compact blocks of points."""

    points: Floats
    members: Ints  # Which of the sources each point is; −1 for those that fill up a block.
    boxes: Floats


class _Job(NamedTuple):
    """What all tasks of one sum share."""

    wanted: int
    switch: Switch
    sources: Sources
    changes: Floats  # (trial, field, point)
    boxes: Floats  # Of the chosen blocks.
    chosen: Floats  # Their tiles.
    locks: Ints


class PairSum:
    """Every pair of points. `points` is (3, point). Their `images` save work while the density has that symmetry."""

    def __init__(self, points: Floats, pool: ThreadPool, images: Images | None = None) -> None:
        self._points, self._pool = points, pool
        self._no_images = Images(np.arange(points.shape[1]), np.ones((3, 1)))
        self._images_of_grid = images or self._no_images

    def potentials(self, sources: Sources) -> Floats:
        charges = sources.weights * sources.fields[CHARGE]
        is_symmetric = np.abs(charges - charges[self._images_of_grid.originals]).sum() < _LARGEST_ASYMMETRY
        self._sources, self._images = sources, self._images_of_grid if is_symmetric else self._no_images
        out = self._pool.zeros(*sources.fields.shape)
        self._pairs(self._images).add_potentials(sources, out)
        self._potentials = out.take(self._images.originals, axis=1)
        return self._potentials

    def response(self, changes: Floats) -> Floats:
        out = self._pool.zeros(*changes.shape)
        self._pairs(self._no_images).add_response(self._sources, changes, out)
        add_own_response(self._sources, self._potentials, changes, out, self._pool)
        return out

    def forces(self) -> Forces:
        out = self._pool.zeros(*self._points.shape)
        self._pairs(self._images).add_forces(self._sources, out)
        return Forces(self._images.signs * out.take(self._images.originals, axis=1))

    def parts(self) -> Floats:
        raise ValueError("Only a separable kernel has parts.")

    def _pairs(self, images: Images) -> "Pairs":
        active = np.flatnonzero(self._sources.fields[CHARGE])
        is_chosen = images.originals[active] == active
        return Pairs(self._points, active[is_chosen], active[~is_chosen], NO_SWITCH, self._pool)


class Pairs:
    """The pairs of some points that have a chosen one, weighted by a switch. Results are added to `out`."""

    def __init__(self, points: Floats, chosen: Ints, others: Ints, switch: Switch, pool: ThreadPool) -> None:
        self._switch, self._pool = switch, pool
        self._groups = []
        for members in (chosen, others):
            sorted_points, order = in_blocks(points, members, pool)
            order[len(members) :] = -1
            self._groups.append(_Blocks(sorted_points, order, bounding_boxes(sorted_points, pool)))

    def add_potentials(self, sources: Sources, out: Floats) -> None:
        self._add(POTENTIALS, sources, sources.fields[None], out[None])

    def add_response(self, sources: Sources, changes: Floats, out: Floats) -> None:
        """The loops hold the factor ρ₁ of the last two potentials fixed. add_own_response() has the rest."""
        self._add(RESPONSE, sources, changes, out)

    def add_forces(self, sources: Sources, out: Floats) -> None:
        self._add(FORCES, sources, sources.fields[None], out[None])

    def _add(self, wanted: int, sources: Sources, changes: Floats, out: Floats) -> None:
        """The chosen points are packed once and shared. Each task packs a few blocks of its own to pair with them."""
        chosen, pool = self._groups[0], self._pool
        shared = aligned(len(chosen.boxes), (FIXED_ROWS + len(changes) * TRIAL_ROWS) * BLOCK)
        job = _Job(wanted, self._switch, sources, changes, chosen.boxes, shared, new_locks())
        pool.over_ranges(
            lambda start, stop: _pack(chosen, start, job, shared[start:stop]), len(shared), _BLOCKS_PER_CALL
        )
        calls = _BLOCKS_PER_CALL * pool.size
        for blocks in self._groups:
            for first in range(0, len(blocks.boxes), calls):
                tasks = -(-min(calls, len(blocks.boxes) - first) // _BLOCKS_PER_TASK)
                pool.run_tasks(_pair_up, tasks, job, blocks, first, blocks is chosen, out)
        pool.over_ranges(
            lambda start, stop: _unpack(chosen, start, job, shared[start:stop], out), len(shared), _BLOCKS_PER_CALL
        )


def add_own_response(sources: Sources, potentials: Floats, changes: Floats, out: Floats, pool: ThreadPool) -> None:
    """The potentials of κ and ω are proportional to the point's own ρ, however they were summed."""
    pool.over_ranges(
        lambda start, stop: _own_response(start, stop, sources.fields, potentials, changes, out), out.shape[2], 1 << 15
    )


@compiled
def _own_response(start: int, stop: int, fields: Floats, potentials: Floats, changes: Floats, out: Floats) -> None:
    """δP_i += P_i δρ/ρ for i = κ and ω, on a range of points.

    `fields` and `potentials` are (field, point), and `changes` and `out` are (trial, field, point).
    """
    for trial in range(len(changes)):
        for k in range(start, stop):
            growth = changes[trial, CHARGE, k] / fields[CHARGE, k] if fields[CHARGE, k] else 0.0
            out[trial, KAPPA, k] += growth * potentials[KAPPA, k]
            out[trial, OMEGA, k] += growth * potentials[OMEGA, k]


@compiled
def _pack(blocks: _Blocks, first: int, job: _Job, tiles: Floats) -> None:
    """Fill one tile for each of some blocks, from the first on.

    `tiles` is (block, row × BLOCK), with the rows that pair_loops describes. The charge is wρ, and the sums start at
    zero.
    """
    for index in range(len(tiles)):
        tile, start = tiles[index].reshape(-1, BLOCK), (first + index) * BLOCK
        for p in range(BLOCK):
            k = blocks.members[start + p]
            weight = job.sources.weights[k] if k >= 0 else 0.0
            for i in range(3):
                tile[i, p] = blocks.points[i, start + p]
                tile[FIELDS + i, p] = (job.sources.fields[i, k] if k >= 0 else 1.0) * (weight if i == CHARGE else 1.0)
                for trial in range(len(job.changes)):
                    row = FIXED_ROWS + trial * TRIAL_ROWS + i
                    tile[row, p] = (job.changes[trial, i, k] if k >= 0 else 0.0) * (weight if i == CHARGE else 1.0)
                    tile[row + SUMS, p] = 0.0


@compiled
def _unpack(blocks: _Blocks, first: int, job: _Job, tiles: Floats, out: Floats) -> None:
    """Add the tiles' sums to the result, with the factors that the loops leave out.

    With the prefactor c = −¾, those are 2c for the potential of ρ, −2cρ for those of κ and ω, and 4c for the forces.
    `tiles` is (block, row × BLOCK), and `out` is (trial, field or axis, point).
    """
    for index, trial in np.ndindex(len(tiles), len(out)):
        sums = tiles[index].reshape(-1, BLOCK)[FIXED_ROWS + trial * TRIAL_ROWS + SUMS :]
        for p in range(BLOCK):
            k = blocks.members[(first + index) * BLOCK + p]
            for i in range(3 if k >= 0 else 0):
                total = 2.0 * PAIR_PREFACTOR * sums[i, p]
                if job.wanted == FORCES:
                    out[trial, i, k] += 2.0 * total
                else:
                    out[trial, i, k] += total if i == CHARGE else -job.sources.fields[CHARGE, k] * total


@compiled
def _pair_up(queue: Ints, job: _Job, blocks: _Blocks, offset: int, are_chosen: bool, out: Floats) -> None:
    """Sum over the pairs of the `blocks`, from number `offset` on, with all chosen blocks within the switch's reach.

    A task takes a few blocks, and adds their sums to `out`, (trial, field or axis, point). Those of the chosen points
    go to the job's shared tiles. If the blocks `are_chosen` themselves, each pair of blocks is taken once.
    """
    own = scratch(_BLOCKS_PER_TASK * job.chosen.shape[1]).reshape(_BLOCKS_PER_TASK, -1)
    collected = np.empty((3 * len(out), BLOCK))
    near = np.empty(BLOCK, dtype=np.int64)
    for task in tasks_from(queue):
        first = offset + task * _BLOCKS_PER_TASK
        last = min(first + _BLOCKS_PER_TASK, len(blocks.boxes))
        _pack(blocks, first, job, own[: last - first])
        around = enclosing_box(blocks.boxes, first, last)[0]
        for target in range(first if are_chosen else 0, len(job.chosen)):
            gap = 0.0
            for axis in range(3):
                low, high = job.boxes[target, 0, axis], job.boxes[target, 1, axis]
                gap += max(low - around[1, axis], around[0, axis] - high, 0.0) ** 2
            if gap >= job.switch.squared_reach:
                continue
            tile = job.chosen[target]
            collected[:] = 0.0
            for block in range(first, min(last, target + 1) if are_chosen else last):
                count = 0
                for p in range(BLOCK):
                    near[count] = p
                    gap = squared_gap(blocks.boxes, block, tile[p], tile[BLOCK + p], tile[2 * BLOCK + p])
                    count += gap < job.switch.squared_reach
                share = 0.5 if are_chosen and block == target else 1.0  # Within a block, each pair comes twice.
                pair_loops.add_sums(job.wanted, job.switch, share, tile, near[:count], own[block - first], collected)
            acquire(job.locks, target)
            for row in range(len(collected)):
                sums = tile[(FIXED_ROWS + row // 3 * TRIAL_ROWS + SUMS + row % 3) * BLOCK :]
                for p in range(BLOCK):
                    sums[p] += collected[row, p]
            release(job.locks, target)
        _unpack(blocks, first, job, own[: last - first], out)
