"""The shares of the semilocal part and of the nonlocal term in a nuclear Hessian."""

import numpy as np

from .._grid.molecular import Layout
from .._semilocal.curvature import derivatives, layout_for_hessians
from .._semilocal.kernel import Limits, SemilocalKernel
from .._support.arrays import Floats
from .part import Job, in_all_directions
from .shares import Advance, CostlyShare, Displaced, DisplacedShare, Path

_ROUGH_FUNCTION_VALUE = 1e-5


class SemilocalShare(CostlyShare):
    """All is analytic. What steers the equations comes from the coarse grid, and the rest from the SCF's."""

    def __init__(self, job: Job, occupied: Floats, memory: float) -> None:
        self._job, self._functional, pool = job, job.functionals[job.spins], job.pool()
        limits = Limits(_ROUGH_FUNCTION_VALUE, job.kernel_cutoff, memory, np.float32)
        grid = job.coarse_layout.assembled(pool).grid
        self._kernel = SemilocalKernel(job.basis, grid, occupied.swapaxes(0, 1), self._functional, limits, pool)
        self._start: tuple[Floats, Floats] | None = None  # The first changes of the orbitals, and their slopes.

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        if self._start:
            return self._start[1] + self.response(path.changes - self._start[0])
        self._start = path.changes, self._on(self._job.coarse_layout, path, advance)[0]
        return self._start[1]

    def response(self, changes: Floats) -> Floats:
        return in_all_directions(self._kernel.applied)(changes)

    def exact(self, path: Path, advance: Advance) -> tuple[Floats, Floats]:
        assert self._job.layout is not None
        return self._on(layout_for_hessians(self._job.layout), path, advance)

    def _on(self, layout: Layout, path: Path, advance: Advance) -> tuple[Floats, Floats]:
        job = self._job
        return derivatives(self._functional, job.basis, layout, path.occupied, path.changes, job.pool(), advance)


class NonlocalShare(DisplacedShare):
    """The term is displaced with its own grid. Until then, only its constant potential is counted."""

    def __init__(self, centres: Floats, displaced: Displaced, compensation: float) -> None:
        super().__init__(centres, displaced, None)
        self._compensation = compensation

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        return self._compensation * path.overlap_slopes
