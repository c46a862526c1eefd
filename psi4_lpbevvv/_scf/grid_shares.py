"""The shares of the semilocal part and of the nonlocal term in a nuclear Hessian."""

from .._nonlocal.plan import Plan
from .._semilocal import integral
from .._semilocal.curvature import curvature
from .._semilocal.kernel import Limits, SemilocalKernel
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .part import Electrons, Job, in_all_directions
from .shares import Advance, DisplacedShare, Path

_ROUGH_FUNCTION_VALUE = 1e-5


class SemilocalShare(DisplacedShare):
    """The curvature is analytic, on the SCF's grid. What steers the equations comes from the coarse grid."""

    step = 2e-3

    def __init__(self, job: Job, occupied: Floats, memory: float) -> None:
        self._job, self._functional, pool = job, job.functionals[job.spins], job.pool()
        limits, grid = Limits(_ROUGH_FUNCTION_VALUE, job.kernel_cutoff, memory), job.coarse_layout.assembled(pool).grid
        kernel = SemilocalKernel(job.basis, grid, occupied.swapaxes(0, 1), self._functional, limits, pool)
        super().__init__(job.basis.centres, self._on_coarse_grid, in_all_directions(kernel.applied))

    def curvature(self, path: Path, advance: Advance) -> Floats:
        job = self._job
        assert job.layout is not None
        return curvature(self._functional, job.basis, job.layout, path.occupied, path.changes, job.pool(), advance)

    def _on_coarse_grid(self, centres: Floats, occupied: Floats, _with_gradient: bool) -> tuple[Floats, None]:
        job, pool = self._job, self._job.pool()
        basis, grid = job.basis.moved(centres), job.coarse_layout.moved(centres).assembled(pool).grid
        coarse = integral.SemilocalIntegral(self._functional, basis, grid, integral.COARSE, pool, incremental=False)
        return coarse.build(Electrons.of(occupied).matrices).fock, None


class NonlocalShare(DisplacedShare):
    """The term is displaced with its own grid. Only its constant potential steers the equations."""

    def __init__(self, plan: Plan, job: Job) -> None:
        super().__init__(job.basis.centres, self._of_term, None)
        self._plan, self._job = plan, job

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        return self._job.request.parameters.compensation * path.overlap_slopes

    def _of_term(self, centres: Floats, occupied: Floats, _with_gradient: bool) -> tuple[Floats, Floats]:
        term, matrix = (
            self._plan.moved(centres).term(self._job.pool(), Stopwatch()),
            Electrons.of(occupied).matrices.sum(axis=0),
        )
        return term.build(matrix).fock, term.gradient(matrix)
