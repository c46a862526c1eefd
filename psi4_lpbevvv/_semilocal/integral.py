"""A semilocal functional on one grid: from density matrices to the energy, the Fock matrices and the gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._gaussians.shells import Basis
from .._grid.blocks import Grid
from .._grid.density import FIELDS, RHO, Batch, DensityMatrices
from .._grid.quadrature import Accuracy, BasisQuadrature, Potential
from .._support.arrays import Floats
from .._support.matrices import add_multiple, distance
from .._support.threads import ThreadPool, serial_blas
from .functional import META_GGA, SemilocalFunctional, fill_potential, fill_variables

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


class SemilocalIntegral:
    """Density matrices are (spin, function, function): the total one, or those of both spins.

    An `incremental` one keeps its last potential and integrates only the change from it. That change is small, so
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
        self._functional, self._weights, self._pool = functional, grid.weights, pool
        self._quadrature = BasisQuadrature(basis, grid, accuracy, pool, with_tau=functional.family == META_GGA)
        self._potential = pool.zeros(functional.spins, FIELDS, grid.size) if incremental else None
        self._last: tuple[Floats, Floats] | None = None  # The density matrices and Fock matrices of that potential.

    @serial_blas()
    def build(self, matrices: Floats) -> SemilocalBuild:
        """The density matrices must not be changed afterwards."""
        last, self._last, stored = self._last, None, self._potential
        state, energies = self._quadrature.state(matrices), np.empty(len(self._weights))
        electrons: dict[int, Floats] = {}

        def changes() -> Potential:
            evaluate = self._evaluator(state, energies, electrons)

            def change(points: slice, batch: Batch) -> Floats:
                potential = evaluate(points, batch)
                if stored is None:
                    return potential
                difference, stored[..., points] = potential - stored[..., points] if last else potential, potential
                return difference

            return change

        # A tight SCF needs even the smallest change to a share of its size.
        scale = min(1.0, 1e3 * distance(matrices, last[0], self._pool)) if last else 1.0
        fock = self._quadrature.integrated(len(matrices), changes, scale)
        if last:
            for new, old in zip(fock, last[1], strict=True):
                add_multiple(new, 1.0, old, self._pool)
        if stored is not None:
            self._last = matrices, fock
        return SemilocalBuild(float(energies.sum()), fock, sum(electrons.values(), np.zeros(len(matrices))))

    @serial_blas()
    def gradient(self, matrices: Floats, motion: Callable[[Floats, Floats], Floats] | None) -> Floats:
        """The derivative in the nuclei at fixed density matrices, (atom, 3).

        `motion` turns the derivatives in the points and in the logarithms of the weights into a nuclear gradient.
        Without it the grid is held still.
        """
        state, energies = self._quadrature.state(matrices), np.empty(len(self._weights))
        on_points = self._pool.zeros(3, len(energies))
        on_centres = self._quadrature.differentiated(state, lambda: self._evaluator(state, energies, {}), on_points)
        return on_centres + motion(on_points, energies) if motion else on_centres

    def _evaluator(self, state: DensityMatrices, energies: Floats, electrons: dict[int, Floats]) -> Potential:
        """One thread's way to the potential. It notes the energy of each point, and the electrons of each batch."""
        functional = self._functional
        evaluate = functional.evaluator(self._quadrature.points_at_once)

        def on_points(points: slice, batch: Batch) -> Floats:
            weights, density = self._weights[points], self._quadrature.on_batch(state, points, batch)
            variables, potential = np.empty((functional.variables, len(weights))), np.empty(density.shape)
            derivatives = np.zeros((1 + functional.variables, len(weights)))
            fill_variables(density, variables)
            evaluate(variables, derivatives)
            fill_potential(density, derivatives, weights, potential)
            energies[points], electrons[points.start] = weights * derivatives[0], density[:, RHO] @ weights
            return potential

        return on_points


def bytes_needed(points: int, functions: int, spins: int, threads: int, incremental: bool) -> int:
    """A bound on the arrays of a build or a gradient, without the grid."""
    stored_potential = FIELDS * spins if incremental else 0
    arrays = 8 * ((4 + stored_potential) * points + 3 * spins * functions**2)
    return arrays + EXACT.bytes_needed(min(functions, 2000), functions, threads, spins)
