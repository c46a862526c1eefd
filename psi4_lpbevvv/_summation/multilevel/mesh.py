"""An expansion's sum over a set of points: spread, convolve, gather."""

import math
from dataclasses import dataclass

import numpy as np

from ..._support.arrays import Floats, Ints, accumulator
from ..._support.threads import Team
from . import hierarchy, transfer
from .expansion import Expansion
from .patches import Box, Patch, clusters, enclosing, merged
from .splines import ORDER

LONGEST_PATCH = 64
_POINTS_PER_TASK = 40000
CHARGES_PER_STEP = 1 << 17  # As many as stay in the cache between one stage and the next.


@dataclass(frozen=True, eq=False)
class _Task:
    """A run of one patch's points, sorted by cell, and the slab of that patch which they touch."""

    patch: int
    members: Ints
    slab: Box

    def steps(self, expansion: Expansion) -> list[Ints]:
        length = CHARGES_PER_STEP // expansion.channels.count
        return [self.members[start : start + length] for start in range(0, len(self.members), length)]


class Mesh:
    """The active points, sorted onto a lattice through the origin. The result does not depend on the patches."""

    def __init__(self, spacing: float, points: Floats, active: Ints, team: Team) -> None:
        self._spacing, self._team = spacing, team
        self._cells, self._fractions = np.empty((3, len(points)), dtype=np.int64), np.empty((3, len(points)))
        team.over_ranges(
            lambda start, stop: transfer.locate(start, stop, points, 1.0 / spacing, self._cells, self._fractions),
            len(points),
            1 << 18,
        )
        groups = clusters(self._cells, active, LONGEST_PATCH)
        self._boxes = [Box(box.low, box.high + ORDER - 1) for _, box in groups]
        self._diameter = spacing * float(np.linalg.norm(enclosing(self._boxes).shape))
        runs = team.map(lambda g: transfer.sorted_by_cell(self._cells, g[0], g[1].low, g[1].high), groups)
        per_task = -(-len(active) // (team.size * -(-len(active) // (team.size * _POINTS_PER_TASK))))
        self._tasks = [
            _Task(patch, members, self._slab(self._boxes[patch], members))
            for patch, run in enumerate(runs)
            for members in np.array_split(run, -(-len(run) // per_task))
        ]
        self._tasks.sort(key=lambda task: -math.prod(task.slab.shape))  # Scattered points take longest.

    def add_potentials(self, expansion: Expansion, weights: Floats, fields: Floats, out: Floats) -> None:
        on_mesh = self._on_mesh(expansion, weights, fields)

        def gather(task: _Task) -> None:
            slab = self._grouped(task, on_mesh)
            for members in task.steps(expansion):
                expansion.channels.add_potentials(self._gathered(task, members, slab, -1), fields, members, out)

        self._team.map(gather, self._tasks)

    def add_forces(self, expansion: Expansion, weights: Floats, fields: Floats, out: Floats) -> None:
        on_mesh = self._on_mesh(expansion, weights, fields)

        def gather(task: _Task) -> None:
            slab = self._grouped(task, on_mesh)
            for members in task.steps(expansion):
                charges = expansion.channels.charges(weights, fields, members)
                for axis in range(3):
                    slopes = self._gathered(task, members, slab, axis)
                    out[axis, members] += np.einsum("pc,pc->p", charges, slopes) / self._spacing

        self._team.map(gather, self._tasks)

    def _slab(self, box: Box, members: Ints) -> Box:
        low, high = box.low.copy(), box.high.copy()
        low[0], high[0] = self._cells[0, members[0]], self._cells[0, members[-1]] + ORDER
        return Box(low, high)

    def _on_mesh(self, expansion: Expansion, weights: Floats, fields: Floats) -> list[Floats]:
        def spread(task: _Task) -> Patch:
            slab = accumulator(expansion.channels.count // transfer.GROUP, *task.slab.shape, transfer.GROUP)
            for members in task.steps(expansion):
                charges = expansion.channels.charges(weights, fields, members)
                transfer.spread(self._cells, self._fractions, members, charges, task.slab.low, slab)
            return Patch(task.slab, np.moveaxis(slab, 0, 3).reshape(*task.slab.shape, -1))

        slabs: list[list[Patch]] = [[] for _ in self._boxes]
        for task, slab in zip(self._tasks, self._team.map(spread, self._tasks), strict=True):
            slabs[task.patch].append(slab)
        charges = self._team.map(lambda pair: merged(*pair), zip(slabs, self._boxes, strict=True))
        del slabs, slab
        return hierarchy.potentials(charges, expansion.levels(self._diameter), self._team)

    def _grouped(self, task: _Task, on_mesh: list[Floats]) -> Floats:
        values = on_mesh[task.patch][task.slab.inside(self._boxes[task.patch])]
        return np.ascontiguousarray(np.moveaxis(values.reshape(*task.slab.shape, -1, transfer.GROUP), 3, 0))

    def _gathered(self, task: _Task, members: Ints, slab: Floats, axis: int) -> Floats:
        return transfer.gather(self._cells, self._fractions, members, task.slab.low, slab, axis)
