"""The shares of the semilocal part and of the nonlocal term in a nuclear Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._grid.molecular import Layout
from .._grid.quadrature import Accuracy
from .._semilocal.curvature import curvature, layout_for_hessians
from .._semilocal.integral import SemilocalIntegral
from .._semilocal.kernel import Limits, SemilocalKernel
from .._support.arrays import Floats
from .part import Electrons, Job, in_all_directions
from .shares import Advance, Displaced, DisplacedShare, Path, Share

_ROUGH_FUNCTION_VALUE = 1e-5
_TOLERATED = 2e-6  # In Eh/bohr², for the mean direction. Rough functionals such as SCAN have fifty times as much.


class _Differences(NamedTuple):
    step: float  # In bohr.
    accuracy: Accuracy


_COARSE, _FINE = _Differences(1e-3, Accuracy(1e-8, 1e-11)), _Differences(2e-4, Accuracy(1e-9, 1e-12))


class SemilocalShare(Share):
    """The curvature is analytic, on the SCF's grid. What steers the equations comes from the coarse grid."""

    def __init__(self, job: Job, occupied: Floats, memory: float) -> None:
        self._job, self._functional, pool = job, job.functionals[job.spins], job.pool()
        assert job.layout is not None
        self._fine = layout_for_hessians(job.layout)
        limits, grid = Limits(_ROUGH_FUNCTION_VALUE, job.kernel_cutoff, memory), job.coarse_layout.assembled(pool).grid
        self._kernel = SemilocalKernel(job.basis, grid, occupied.swapaxes(0, 1), self._functional, limits, pool)

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        every = np.eye(len(path.changes))
        self._start, self._rough = path, self._slopes(self._job.coarse_layout, _COARSE, path, every, advance)
        return self._rough

    def correction(self, path: Path, error_from: Callable[[Floats], float], advance: Advance) -> Floats:
        """The slopes on the SCF's grid, if one mixture of all directions shows that the coarse grid will not do."""

        def errors(mixtures: Floats, advance: Advance) -> Floats:
            rough = np.tensordot(mixtures, self._rough, 1)
            rough += self.response(np.tensordot(mixtures, path.changes - self._start.changes, 1))
            return self._slopes(self._fine, _FINE, path, mixtures, advance) - rough

        count = len(path.changes)
        mixture = np.random.default_rng(0).choice([-1.0, 1.0], size=(1, count)) / np.sqrt(count)
        if error_from(errors(mixture, lambda _: None)) < _TOLERATED:
            return np.zeros(path.changes.shape)
        return errors(np.eye(count), advance)

    def response(self, changes: Floats) -> Floats:
        return in_all_directions(self._kernel.applied)(changes)

    def curvature(self, path: Path, advance: Advance) -> Floats:
        job = self._job
        return curvature(self._functional, job.basis, self._fine, path.occupied, path.changes, job.pool(), advance)

    def _slopes(self, layout: Layout, way: _Differences, path: Path, mixtures: Floats, advance: Advance) -> Floats:
        """Those of the Fock matrices, times the occupied orbitals, along some mixtures of the directions."""
        basis, pool = self._job.basis, self._job.pool()

        def fock(steps: Floats) -> Floats:
            centres, occupied = path.displaced(basis.centres, steps)
            grid = layout.moved(centres).assembled(pool).grid
            integral = SemilocalIntegral(self._functional, basis.moved(centres), grid, way.accuracy, pool, False)
            advance(1.0 / (len(mixtures) + 1))
            return integral.build(Electrons.of(occupied).matrices).fock

        here = fock(np.zeros(len(path.changes)))
        return np.array([(fock(way.step * mixture) - here) / way.step @ path.occupied for mixture in mixtures])


class NonlocalShare(DisplacedShare):
    """The term is displaced with its own grid. Until then, only its constant potential is counted."""

    def __init__(self, centres: Floats, displaced: Displaced, compensation: float) -> None:
        super().__init__(centres, displaced, None)
        self._compensation = compensation

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        return self._compensation * path.overlap_slopes
