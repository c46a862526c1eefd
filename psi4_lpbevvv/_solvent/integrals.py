"""The integrals (μν|k) between pairs of basis functions and the Gaussian charges of a cavity.

Those that fit into the memory are kept, and the others are computed again at each use.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._exchange.metric import COULOMB
from .._exchange.moving_shells import slopes_of_charges
from .._exchange.pairs import ShellPairs
from .._exchange.slopes import add_hessian, completed
from .._exchange.three_centre import Densities, Derivative, FittingSide, add_gradient, add_integrals
from .._gaussians.shells import Basis, Shell
from .._support.arrays import Floats
from .._support.threads import ThreadPool
from .cavity import Cavity

WEAKEST_PAIR = 1e-10
_ROWS_PER_TASK, _MOST_ROWS_OF_A_TASK = 64, 128  # A task ends with a whole pair of shells.
Value = TypeVar("Value")
Run = tuple[int, int]


def least_bytes(pairs: ShellPairs, points: int, threads: int) -> int:
    """For the lists of the pairs, and for one task's integrals on each thread."""
    return 8 * (6 * pairs.rows + threads * _MOST_ROWS_OF_A_TASK * points)


class SurfaceIntegrals:
    """Density matrices and operators are (member, function, function), and values on the points (member, point)."""

    def __init__(self, pairs: ShellPairs, cavity: Cavity, memory: float, pool: ThreadPool) -> None:
        """`memory` is the bytes of the integrals that may be kept."""
        self._pairs, self._cavity, self._pool = pairs, cavity, pool
        unit_charges = [[Shell(0, (zeta**2,), ((zeta**2 / math.pi) ** 1.5,))] for zeta in cavity.zetas.tolist()]
        side = FittingSide.of(Basis(cavity.points, unit_charges))
        self._side = side._replace(lanes=side.lanes._replace(atoms=cavity.owners[side.lanes.atoms]))
        self._first, self._second, self._multiplicities = pairs.functions()
        self._runs, self._filled = pairs.runs(_ROWS_PER_TASK), set[Run]()
        self._kept = np.empty((int(min(pairs.rows, memory / (8 * cavity.size))), cavity.size))

    def potentials(self, matrices: Floats) -> Floats:
        """Σ_μν D_μν (μν|k), for matrices that need not be symmetric."""
        packed = self._packed(matrices)

        def of_thread(thread: int) -> Floats:  # Each has its own runs, so that the sum is reproducible.
            total = np.zeros((len(matrices), self._cavity.size))
            for run in self._runs[thread :: self._pool.size]:
                total += packed[:, self._rows(run)] @ self._integrals(run)
            return total

        return np.sum(self._pool.map(of_thread, range(self._pool.size)), axis=0)  # type: ignore[no-any-return]

    def operators(self, charges: Floats) -> Floats:
        """Σ_k q_k (μν|k)."""
        packed = np.hstack(self._over_runs(lambda run: charges @ self._integrals(run).T))
        size = self._pairs.shells.first_function[-1]
        out = np.zeros((len(charges), size, size))
        out[:, self._first, self._second] = out[:, self._second, self._first] = packed
        return out

    def gradient(self, matrix: Floats, charges: Floats) -> Floats:
        """The derivative of Σ D_μν q_k (μν|k) in the atoms, (atom, 3). Functions and points move with them."""
        return self._differentiated(matrix, charges, Derivative(add_gradient, self._cavity.centres.shape))

    def hessian(self, matrix: Floats, charges: Floats) -> Floats:
        """Its second derivatives, (3 atoms, 3 atoms)."""
        return completed(self._differentiated(matrix, charges, Derivative(add_hessian, 2 * self._cavity.centres.shape)))

    def slopes(self, occupied: Floats, charges: Floats) -> tuple[Floats, Floats]:
        """The derivatives of potentials() and of operators() times the orbitals, as slopes_of_charges() gives them."""
        on_atoms = np.eye(len(self._cavity.centres))[self._cavity.owners]
        return slopes_of_charges(self._pairs, self._side, on_atoms, charges, occupied, self._pool)

    def _differentiated(self, matrix: Floats, charges: Floats, derivative: Derivative) -> Floats:
        lanes, of_rows = self._side.lanes, matrix[self._first, self._second]
        of_columns, nothing = charges[lanes.functions], np.zeros((1, 1, len(lanes.functions)))

        def of_run(run: Run) -> Floats:
            own, out = of_rows[self._rows(run)], np.zeros(derivative.shape)
            given = Densities(nothing, np.zeros(len(own), dtype=np.int64), own, of_columns)
            derivative.add(self._pairs, (*run, 0, len(lanes.filled)), self._side, COULOMB, given, out)
            return out

        return sum(self._over_runs(of_run))  # type: ignore[return-value]

    def _packed(self, matrices: Floats) -> Floats:
        both = matrices[:, self._first, self._second] + matrices[:, self._second, self._first]
        return 0.5 * self._multiplicities * both  # type: ignore[no-any-return]

    def _over_runs(self, function: Callable[[Run], Value]) -> list[Value]:
        return self._pool.map(function, self._runs)

    def _rows(self, run: Run) -> slice:
        return slice(self._pairs.first_row[run[0]], self._pairs.first_row[run[1]])

    def _integrals(self, run: Run) -> Floats:
        """(row, point)"""
        rows = self._rows(run)
        is_kept = rows.stop <= len(self._kept)
        out = self._kept[rows] if is_kept else np.empty((rows.stop - rows.start, self._cavity.size))
        if run not in self._filled:
            out.fill(0.0)
            add_integrals(self._pairs, *run, self._side, COULOMB, out[None])
        if is_kept:
            self._filled.add(run)
        return out
