"""The shares of the semilocal part and of the nonlocal term in a nuclear Hessian."""

import numpy as np

from .._nonlocal.plan import Plan
from .._semilocal.integral import SemilocalIntegral
from .._grid.quadrature import Accuracy
from .._semilocal.curvature import curvature
from .._semilocal.kernel import Limits, SemilocalKernel
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .part import Electrons, Job, in_all_directions
from .shares import Advance, DisplacedShare, Path, Share

_ROUGH_FUNCTION_VALUE = 1e-5
_STEP, _FOR_DIFFERENCES = 1e-3, Accuracy(1e-8, 1e-11)  # The step is in bohr.


class SemilocalShare(Share):
    """The curvature is analytic, on the SCF's grid. What steers the equations comes from the coarse grid."""

    def __init__(self, job: Job, occupied: Floats, memory: float) -> None:
        self._job, self._functional, pool = job, job.functionals[job.spins], job.pool()
        limits, grid = Limits(_ROUGH_FUNCTION_VALUE, job.kernel_cutoff, memory), job.coarse_layout.assembled(pool).grid
        self._kernel = SemilocalKernel(job.basis, grid, occupied.swapaxes(0, 1), self._functional, limits, pool)

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        centres, out = self._job.basis.centres, np.zeros(path.changes.shape)
        here = self._coarse_fock(centres, path.occupied)
        for direction in range(centres.size):
            out[direction] = (
                (self._coarse_fock(*path.displaced(centres, direction, _STEP)) - here) / _STEP @ path.occupied
            )
            advance(1.0 / centres.size)
        return out

    def response(self, changes: Floats) -> Floats:
        return in_all_directions(self._kernel.applied)(changes)

    def curvature(self, path: Path, advance: Advance) -> Floats:
        job = self._job
        assert job.layout is not None
        return curvature(self._functional, job.basis, job.layout, path.occupied, path.changes, job.pool(), advance)

    def _coarse_fock(self, centres: Floats, occupied: Floats) -> Floats:
        job, pool = self._job, self._job.pool()
        basis, grid = job.basis.moved(centres), job.coarse_layout.moved(centres).assembled(pool).grid
        coarse = SemilocalIntegral(self._functional, basis, grid, _FOR_DIFFERENCES, pool, incremental=False)
        return coarse.build(Electrons.of(occupied).matrices).fock


class NonlocalShare(DisplacedShare):
    """The term is displaced with its own grid. Until then, only its constant potential is counted."""

    def __init__(self, plan: Plan, job: Job) -> None:
        super().__init__(job.basis.centres, self._of_term, None)
        self._plan, self._job = plan, job

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        return self._job.request.parameters.compensation * path.overlap_slopes

    def _of_term(self, centres: Floats, occupied: Floats) -> tuple[Floats, Floats]:
        term, matrix = (
            self._plan.moved(centres).term(self._job.pool(), Stopwatch()),
            Electrons.of(occupied).matrices.sum(axis=0),
        )
        return term.build(matrix).fock, term.gradient(matrix)
