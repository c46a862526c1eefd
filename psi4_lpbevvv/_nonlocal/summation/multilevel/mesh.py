"""An expansion's sum over the occupied points: spread, convolve, gather.

In go the runs of points and their sources, and out come the mesh's potentials at the points. If the meshes of all
channels do not fit into the memory, the channels go in batches, each with the three steps of its own.
"""

from collections.abc import Iterator

import numpy as np

from ...._support.arrays import Floats
from ...._support.atomics import new_locks
from ...._support.threads import ThreadPool
from ..interface import Sources
from . import hierarchy, transfer
from .cells import Runs
from .channels import Channels
from .expansion import Expansion
from .layout import MeshLayout
from .stencils import Mesh
from .transfer import LOW_ORDER, Target


class MeshSum:
    """The smooth and the core `runs` on their meshes. The result does not depend on the patches."""

    def __init__(self, expansion: Expansion, runs: list[Runs], memory: float, pool: ThreadPool) -> None:
        self._runs, self._pool = runs, pool
        self.layout = MeshLayout(expansion, np.concatenate([own.bounds for own in runs]), pool.size)
        self._levels = self.layout.levels
        self._patches = np.split(self._levels[0].holders, [len(runs[0].bounds)])
        width, self._rows = self.layout.fitting(memory)
        self.batches = expansion.batches(width)

    def charges(self, batch: Expansion, sources: Sources, change: Floats | None = None) -> Mesh:
        """The charges of the sources on the finest mesh, or their changes for a change in the fields."""
        mesh = Mesh(self._levels[0], self._pool.zeros(self._levels[0].nodes, batch.width))
        fields, locks = sources.fields if change is None else change, new_locks()
        for channels, runs, target in self._targets(batch, mesh):
            self._pool.run_tasks(
                transfer.spread, len(runs.spans), runs, channels, sources, fields, change is not None, target, locks
            )
        self._smooth(batch, mesh)
        return mesh

    def convolved(self, batch: Expansion, charges: list[Mesh]) -> Mesh:
        """The potentials of the one mesh in a list, ready to be gathered. The list is emptied to free its memory."""
        terms = batch.levels(self.layout.diameter)
        mesh = hierarchy.potentials(charges, self._levels, terms, self._rows, self._pool)
        self._smooth(batch, mesh)
        return mesh

    def potentials(self, batch: Expansion, sources: Sources, change: Floats | None = None) -> Mesh:
        return self.convolved(batch, [self.charges(batch, sources, change)])

    def gather(self, batch: Expansion, mesh: Mesh, sources: Sources, wanted: int, out: Floats) -> None:
        for channels, runs, target in self._targets(batch, mesh):
            self._pool.run_tasks(transfer.gather, len(runs.spans), runs, channels, sources, target, wanted, out)

    def _targets(self, batch: Expansion, mesh: Mesh) -> Iterator[tuple[Channels, Runs, Target]]:
        first = 0
        for channels in batch.sets:
            kind = int(channels.in_core)
            yield channels, self._runs[kind], Target(mesh.level, self._patches[kind], mesh.values, first)
            first += channels.width

    def _smooth(self, batch: Expansion, mesh: Mesh) -> None:
        for channels, _, target in self._targets(batch, mesh):
            if channels.low_order:
                low_order = target.first_channel + channels.high_order, target.first_channel + channels.width
                hierarchy.smooth(mesh, low_order, LOW_ORDER, self._pool)
