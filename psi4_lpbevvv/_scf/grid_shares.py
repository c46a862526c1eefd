"""The shares of the semilocal part and of the nonlocal term in a nuclear Hessian.

For a host that solves the equations itself, both have explicit(): the derivatives at fixed density matrices in some
directions. Those are the Fock matrices' first, times some vectors, and the energy's second, (direction, any direction).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._gaussians.shells import Basis
from .._grid.molecular import Layout
from .._nonlocal.plan import Plan
from .._semilocal.curvature import LIMITS, bytes_needed, derivatives, layout_for_hessians
from .._semilocal.functional import SemilocalFunctional
from .._semilocal.kernel import Limits, SemilocalKernel
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .._support.threads import ThreadPool
from .part import Electrons, in_all_directions
from .shares import Advance, CostlyShare, DisplacedShare, Path

_ROUGH_FUNCTION_VALUE = 1e-5


class Semilocal(NamedTuple):
    """A functional on the SCF's grid and on a coarse one. Below the density `kernel_cutoff`, its kernel is dropped."""

    functional: SemilocalFunctional
    basis: Basis
    layout: Layout
    coarse_layout: Layout
    kernel_cutoff: float


class SemilocalShare(CostlyShare):
    """All is analytic. What steers the equations comes from the coarse grid, and the rest from the SCF's."""

    def __init__(self, part: Semilocal, occupied: Floats, memory: float, pool: ThreadPool) -> None:
        self._part, self._occupied, self._memory, self._pool = part, occupied, memory, pool
        self._fine = layout_for_hessians(part.layout)
        self._rough = self._kernel(
            part.coarse_layout, Limits(_ROUGH_FUNCTION_VALUE, part.kernel_cutoff, memory, np.float32)
        )
        self._start: tuple[Floats, Floats] | None = None  # The first changes of the orbitals, and their slopes.

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        if self._start:
            return self._start[1] + self.response(path.changes - self._start[0])
        self._start = path.changes, self._on(self._part.coarse_layout, path, advance)[0]
        return self._start[1]

    def response(self, changes: Floats) -> Floats:
        return self._rough(changes)

    def error_of_response(self, changes: Floats) -> Floats:
        return self._kernel(replace(self._fine, reach=math.inf), LIMITS)(changes) - self._rough(changes)

    def exact(self, path: Path, advance: Advance) -> tuple[Floats, Floats]:
        return self._on(self._fine, path, advance)

    def explicit(self, directions: Sequence[int], vectors: Floats) -> tuple[Floats, Floats]:
        path, count = Path.of_nuclei(self._part.basis.centres, self._occupied), self._occupied.shape[2]
        passes = int(bytes_needed(len(path.changes), vectors, self._pool.size) // self._memory) + 1
        applied = []
        for some in np.array_split(vectors, np.clip(vectors.shape[2] // count, 1, passes), axis=2):
            slopes, curvature = self._on(self._fine, path, float, some)
            applied.append(slopes[directions, ..., count:])
        return np.concatenate(applied, axis=3), curvature[directions]

    def _kernel(self, layout: Layout, limits: Limits) -> Callable[[Floats], Floats]:
        (functional, basis, *_), grid = self._part, layout.assembled(self._pool).grid
        kernel = SemilocalKernel(basis, grid, self._occupied.swapaxes(0, 1), functional, limits, self._pool)
        return in_all_directions(kernel.applied)

    def _on(self, layout: Layout, path: Path, advance: Advance, vectors: Floats | None = None) -> tuple[Floats, Floats]:
        functional, basis, *_ = self._part
        return derivatives(functional, basis, layout, path.occupied, path.changes, self._pool, advance, vectors)


class NonlocalShare(DisplacedShare):
    """The term is displaced with its own grid, without symmetry. Until then, only its constant potential is counted."""

    def __init__(self, plan: Plan, occupied: Floats, pool: ThreadPool) -> None:
        def displaced(centres: Floats, occupied: Floats) -> tuple[Floats, Floats]:
            term, matrix = plan.moved(centres).term(pool, Stopwatch()), Electrons.of(occupied).matrices.sum(axis=0)
            return term.build(matrix).fock, term.gradient(matrix)

        super().__init__(plan.basis.centres, occupied, displaced, None)
        self._compensation = plan.request.parameters.compensation

    def fock_slopes(self, path: Path, advance: Advance) -> Floats:
        return self._compensation * path.overlap_slopes

    def explicit(self, directions: Sequence[int], vectors: Floats) -> tuple[Floats, Floats]:
        differences = self._differences(Path.of_nuclei(self._centres, self._occupied), directions)
        applied, curvature = zip(*((fock @ vectors, gradient) for fock, gradient in differences), strict=True)
        return np.array(applied), np.array(curvature)
