"""The semilocal part on one grid: from density matrices to the energy, the Fock matrices and the gradient.

A thread takes a batch of blocks all the way: functions → density → functional → Fock matrices. So the functions are
evaluated once, and while one thread is in the host's functional, which may hold the GIL, the others go on.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._grid.blocks import BLOCK, Grid
from .._grid.neighbours import basis_on_grid
from .._integrals.shells import Basis
from .._support.arrays import Floats
from .._support.atomics import new_locks
from .._support.matrices import add_multiple, add_transpose, distance
from .._support.threads import ThreadPool, serial_blas
from .density import Batch, DensityMatrices, collocate_batch, factorised, fill_density, new_batch
from .fock import add_half_fock
from .forces import add_forces
from .functional import FIELDS, SemilocalFunctional, fill_potential, fill_variables

_BYTES_OF_A_BATCH = 6 * 2**20  # It should stay in the processor's cache.
_FEWEST_BLOCKS, _MOST_BLOCKS = 2, 16
_LARGEST_OWN_MATRIX = 1000  # In functions. Up to here each thread adds to Fock matrices of its own.


class Accuracy(NamedTuple):
    """Where a basis function counts as zero, and the error that one block may add to an element of a Fock matrix."""

    of_functions: float
    of_elements: float


# In a triple-zeta basis with diffuse shells, the highest orbital energies magnify an error in an element a millionfold.
EXACT = Accuracy(1e-9, 1e-14)
# What screening drops varies erratically from step to step, so an earlier exact build cannot correct for it.
COARSE = Accuracy(1e-5, 1e-12)


@dataclass(frozen=True, eq=False)
class SemilocalBuild:
    """The energy, its derivatives in the density matrices, (spin, function, function), and the grid's electrons."""

    energy: float
    fock: Floats
    electrons: Floats


class _Evaluated(NamedTuple):
    """The functional on one batch. `points` says where that lies in the grid."""

    points: slice
    batch: Batch
    energies: Floats
    electrons: Floats
    potential: Floats


class SemilocalPart:
    """Density matrices are (spin, function, function): the total one, or those of both spins.

    An `incremental` part keeps its last potential and integrates only the change from it. That change is small, so
    fewer pairs of functions matter, and single precision does for all of them.
    """

    def __init__(
        self,
        functional: SemilocalFunctional,
        basis: Basis,
        grid: Grid,
        accuracy: Accuracy,
        pool: ThreadPool,
        incremental: bool,
    ) -> None:
        self._functional, self._grid, self._accuracy, self._pool = functional, grid, accuracy, pool
        on_grid = basis_on_grid(basis, accuracy.of_functions, grid, pool)
        usual_count = on_grid.counts.sum() / max(len(on_grid.counts), 1)
        self._basis = on_grid._replace(screens_pairs=bool(basis.size > 2 * usual_count))
        self._uses_orbitals = bool(basis.size < 6 * usual_count)
        self._most = max(int(on_grid.counts.max(initial=0)), 1)
        self._potential = pool.zeros(functional.spins, FIELDS, grid.size) if incremental else None
        self._last: tuple[Floats, Floats] | None = None  # The density matrices and Fock matrices of that potential.

    @serial_blas()
    def build(self, matrices: Floats) -> SemilocalBuild:
        """The density matrices must not be changed afterwards."""
        pool, locks, family = self._pool, new_locks(), self._functional.family
        last, self._last, stored = self._last, None, self._potential
        tolerance = self._accuracy.of_elements
        if last:  # A tight SCF needs even the smallest change to a share of its size.
            tolerance *= min(1.0, 1e3 * distance(matrices, last[0], pool))
        copies = [pool.zeros(*matrices.shape) for _ in range(_copies(matrices.shape[1], pool.size))]

        def integrate(thread: int, evaluated: Iterator[_Evaluated]) -> Floats:
            sums, halves = np.zeros(1 + len(matrices)), copies[thread % len(copies)]
            for points, batch, energies, electrons, potential in evaluated:
                sums += energies.sum(), *electrons
                change = potential - stored[..., points] if last and stored is not None else potential
                if stored is not None:
                    stored[..., points] = potential
                for spin, half in enumerate(halves):
                    add_half_fock(batch, change[spin], family, tolerance, half, locks)
            return sums

        sums, fock = np.sum(self._on_each_thread(integrate, self._state(matrices), order=1), axis=0), copies.pop()
        for spin, half in enumerate(fock):
            for other in copies:
                add_multiple(half, 1.0, other[spin], pool)
            add_transpose(half, 1.0, pool)
            if last:
                add_multiple(half, 1.0, last[1][spin], pool)
        if stored is not None:
            self._last = matrices, fock
        return SemilocalBuild(float(sums[0]), fock, sums[1:])

    @serial_blas()
    def gradient(self, matrices: Floats, motion: Callable[[Floats, Floats], Floats]) -> Floats:
        """The derivative in the nuclei at fixed density matrices, (atom, 3).

        `motion` turns the derivatives in the points and in the logarithms of the weights into a nuclear gradient.
        """
        state, on_points, all_energies = (
            self._state(matrices),
            np.empty((3, self._grid.size)),
            np.empty(self._grid.size),
        )

        def differentiate(_thread: int, evaluated: Iterator[_Evaluated]) -> Floats:
            on_centres = np.zeros(self._basis.functions.centres.shape)
            for points, batch, energies, _, potential in evaluated:
                point_forces = np.zeros((3, len(energies)))
                add_forces(batch, state, potential, self._basis.function_atoms, point_forces, on_centres)
                on_points[:, points], all_energies[points] = point_forces, energies
            return on_centres

        on_centres: Floats = np.sum(self._on_each_thread(differentiate, state, order=2), axis=0)
        return on_centres + motion(on_points, all_energies)

    def _state(self, matrices: Floats) -> DensityMatrices:
        return factorised(np.ascontiguousarray(matrices), self._uses_orbitals)

    def _on_each_thread(
        self, work: Callable[[int, Iterator[_Evaluated]], Floats], state: DensityMatrices, order: int
    ) -> list[Floats]:
        """Each thread's `work` gets the batches that no other has taken, with derivatives up to an order."""
        functional, blocks, size = self._functional, len(self._grid.boxes), _blocks_in_a_batch(self._most)
        firsts = list(range(0, blocks, size))[::-1]

        def evaluated() -> Iterator[_Evaluated]:
            batch, evaluate = new_batch(size, self._most, order), functional.evaluator(size * BLOCK)
            while True:
                try:
                    first = firsts.pop()
                except IndexError:
                    return
                last = min(first + size, blocks)
                points = slice(first * BLOCK, last * BLOCK)
                weights = self._grid.weights[points]
                density, potential = np.empty((2, functional.spins, FIELDS, len(weights)))
                variables = np.empty((functional.variables, len(weights)))
                derivatives = np.zeros((1 + functional.variables, len(weights)))
                collocate_batch(self._basis, first, last, batch)
                fill_density(batch, state, functional.family, density)
                fill_variables(density, variables)
                evaluate(variables, derivatives)
                fill_potential(density, derivatives, weights, potential)
                yield _Evaluated(points, batch, weights * derivatives[0], density[:, 0] @ weights, potential)

        def run(thread: int) -> Floats:
            try:
                return work(thread, evaluated())
            finally:
                firsts.clear()  # After an error or an interrupt, the other threads stop too.

        return self._pool.map(run, range(self._pool.size))


def bytes_needed(points: int, functions: int, spins: int, threads: int, incremental: bool) -> int:
    """A bound on the arrays of a build or a gradient, without the grid."""
    per_point = 4 + (FIELDS * spins if incremental else 0)
    rows = max(_FEWEST_BLOCKS * 10 * functions, min(_MOST_BLOCKS * 10 * functions, 10 * _BYTES_OF_A_BATCH // 4096))
    per_thread = BLOCK * (rows + 12 * functions) + min(functions, 2000) ** 2
    return 8 * (per_point * points + threads * per_thread + spins * (2 + _copies(functions, threads)) * functions**2)


def _blocks_in_a_batch(functions: int) -> int:
    return int(np.clip(_BYTES_OF_A_BATCH // (8 * 4 * BLOCK * functions), _FEWEST_BLOCKS, _MOST_BLOCKS))


def _copies(functions: int, threads: int) -> int:
    """Threads that add to one small matrix would keep taking it out of each other's caches."""
    return threads if functions <= _LARGEST_OWN_MATRIX else 1
