"""The one way from density matrices to a grid and back: densities, Fock matrices, and nuclear derivatives.

A *density* has the fields ρ, ∇ρ and τ. A *potential* holds the derivatives of the energy in those, weights included.
Both come in stacks, for the spins or for trial vectors, whose members share the values of the functions.

A thread takes a batch of blocks all the way. So a potential that depends only on the density at its own point needs
the functions once, and while one thread is in a host's functional, which may hold the GIL, the others go on.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from .._gaussians.shells import Basis
from .._support.arrays import Floats
from .._support.atomics import new_locks
from .._support.matrices import add_multiple, add_transpose
from .._support.threads import ThreadPool
from .blocks import BLOCK, Grid
from .density import FIELDS, Batch, DensityMatrices, collocate_batch, factorised, fill_density, new_batch
from .fock import add_half_fock
from .forces import add_forces
from .neighbours import basis_on_grid

_FEWEST_BLOCKS, _MOST_BLOCKS = 1, 16
_LARGEST_OWN_MATRIX = 1000  # In functions. Up to here each thread adds to Fock matrices of its own.
Value = TypeVar("Value")
Potential = Callable[[slice, Batch], Floats]
"""From some points of the grid and the functions on them to a potential, (member, field, point)."""


class Accuracy(NamedTuple):
    """Where a basis function counts as zero, and the error that one block may add to an element of a Fock matrix.

    `batch_bytes` is for the functions of one batch, which should stay in the processor's cache.
    """

    of_functions: float
    of_elements: float
    batch_bytes: int = 6 * 2**20

    def blocks(self, functions: int) -> int:
        return int(np.clip(self.batch_bytes // (8 * 4 * BLOCK * functions), _FEWEST_BLOCKS, _MOST_BLOCKS))

    def bytes_needed(self, most_functions: int, size: int, threads: int, members: int = 1) -> int:
        """The memory for the batches, and for the Fock matrices beyond the one that is returned."""
        per_thread = BLOCK * (10 * self.blocks(most_functions) + 12) * most_functions + most_functions**2
        return 8 * (threads * per_thread + members * (_copies(size, threads) - 1) * size**2)


class BasisQuadrature:
    """An orbital basis on a grid. Each block uses only the functions that reach it."""

    def __init__(self, basis: Basis, grid: Grid, accuracy: Accuracy, pool: ThreadPool, with_tau: bool = False) -> None:
        self._size, self._grid, self._accuracy, self._pool, self._with_tau = basis.size, grid, accuracy, pool, with_tau
        on_grid = basis_on_grid(basis, accuracy.of_functions, grid, pool)
        usual_count = on_grid.counts.sum() / max(len(on_grid.counts), 1)
        # While the blocks see much of the molecule, its occupied orbitals save work. Beyond that, screening does.
        self._basis = on_grid._replace(screens_pairs=bool(basis.size > 2 * usual_count))
        self._uses_orbitals = bool(basis.size < 6 * usual_count)
        self.most_functions = max(int(on_grid.counts.max(initial=0)), 1)
        """On any one block."""
        self.points_at_once = BLOCK * accuracy.blocks(self.most_functions)

    def state(self, matrices: Floats) -> DensityMatrices:
        return factorised(matrices, self._uses_orbitals)

    def on_batch(self, state: DensityMatrices, points: slice, batch: Batch) -> Floats:
        """The density there, (member, field, point)."""
        out = np.empty((len(state.matrices), FIELDS, points.stop - points.start))
        fill_density(batch, state, self._with_tau, out)
        return out

    def integrated(self, members: int, potential: Callable[[], Potential], scale: float = 1.0) -> Floats:
        """The Fock matrices of a potential, to the accuracy times `scale`. Each thread calls `potential` once."""
        pool, locks, tolerance = self._pool, new_locks(), scale * self._accuracy.of_elements
        copies = [pool.zeros(members, self._size, self._size) for _ in range(_copies(self._size, pool.size))]

        def integrate(thread: int, batches: Iterator[tuple[slice, Batch]]) -> None:
            on_points = potential()
            for points, batch in batches:
                for own, half in zip(on_points(points, batch), copies[thread % len(copies)], strict=True):
                    add_half_fock(batch, own, self._with_tau, tolerance, half, locks)

        self._on_each_thread(integrate, order=1)
        for member, half in enumerate(copies[0]):
            for other in copies[1:]:
                add_multiple(half, 1.0, other[member], pool)
            add_transpose(half, 1.0, pool)
        return copies[0]

    def differentiated(self, state: DensityMatrices, potential: Callable[[], Potential], on_points: Floats) -> Floats:
        """The derivatives of the energy through the density. Add those in the points, and return the centres'."""

        def differentiate(_thread: int, batches: Iterator[tuple[slice, Batch]]) -> Floats:
            own, on_centres = potential(), np.zeros(self._basis.functions.centres.shape)
            for points, batch in batches:
                found = np.zeros((3, points.stop - points.start))
                add_forces(batch, state, own(points, batch), self._basis.function_atoms, found, on_centres)
                on_points[:, points] += found
            return on_centres

        return np.sum(self._on_each_thread(differentiate, order=2), axis=0)  # type: ignore[no-any-return]

    def densities(self, matrices: Floats, of_orbitals: bool = False) -> Floats:
        """ρ and ∇ρ on the whole grid, (member, 4, point). Matrices `of_orbitals` may have a low rank."""
        state = factorised(matrices, of_orbitals and self._uses_orbitals)
        out = np.empty((len(matrices), 4, self._grid.size))

        def fill(_thread: int, batches: Iterator[tuple[slice, Batch]]) -> None:
            for points, batch in batches:
                out[..., points] = self.on_batch(state, points, batch)[:, :4]

        self._on_each_thread(fill, order=1)
        return out

    def fock(self, potentials: Floats) -> Floats:
        """The transpose of densities(). The potentials of trial vectors may be tiny, and lose no accuracy."""
        scale = min(min(float(np.linalg.norm(potential)), 1.0) or 1.0 for potential in potentials)
        return self.integrated(len(potentials), lambda: _stored(potentials), scale)

    def forces(self, matrix: Floats, potential: Floats, on_points: Floats) -> Floats:
        """differentiated(), for one potential on the whole grid, (4, point)."""
        return self.differentiated(self.state(matrix[None]), lambda: _stored(potential[None]), on_points)

    def _on_each_thread(self, work: Callable[[int, Iterator[tuple[slice, Batch]]], Value], order: int) -> list[Value]:
        """Each thread's `work` gets the batches that no other has taken, with derivatives up to an order."""
        blocks, size = len(self._grid.boxes), self.points_at_once // BLOCK
        firsts = list(range(0, blocks, size))[::-1]

        def batches() -> Iterator[tuple[slice, Batch]]:
            batch = new_batch(size, self.most_functions, order)
            while True:
                try:
                    first = firsts.pop()
                except IndexError:
                    return
                last = min(first + size, blocks)
                collocate_batch(self._basis, first, last, batch)
                yield slice(first * BLOCK, last * BLOCK), batch

        def run(thread: int) -> Value:
            try:
                return work(thread, batches())
            finally:
                firsts.clear()  # After an error or an interrupt, the other threads stop too.

        return self._pool.map(run, range(self._pool.size))


def _stored(potentials: Floats) -> Potential:
    def on_points(points: slice, _batch: Batch) -> Floats:
        out = np.zeros((len(potentials), FIELDS, points.stop - points.start))
        out[:, :4] = potentials[..., points]
        return out

    return on_points


def _copies(functions: int, threads: int) -> int:
    """Threads that add to one small matrix would keep taking it out of each other's caches."""
    return threads if functions <= _LARGEST_OWN_MATRIX else 1
