"""The nonlocal term of one molecule: from a density matrix to the energy, Fock matrix, response and gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._gaussians.shells import Basis
from .._grid.blocks import Grid
from .._grid.molecular import Layout
from .._grid.quadrature import Accuracy, BasisQuadrature
from .._support import matrices
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .._support.threads import ThreadPool, serial_blas
from . import two_centre
from .evaluation import Dispersion
from .fitted_density import FittedOnGrid
from .loose_electrons import Flatness
from .model.fields import LocalFields
from .model.parameters import Parameters
from .summation.interface import Summation

ACCURACY = Accuracy(1e-7, 1e-13, batch_bytes=2**20)
_POINTS_PER_TASK = 8192


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A grid and the way it is used.

    `motion` turns derivatives in the points and in the logarithms of the weights into a nuclear gradient; without
    it the grid is held fixed. With `counts_electrons` the compensation term is integrated on the grid, as Psi4
    does. Otherwise it is exact, tr(DS), which lets a coarser grid do. The `nominal_size` bounds the number of
    points at any geometry. `fault` says why the grid will not do for the tails that it was asked for, if it will not.
    """

    grid: Grid
    motion: Callable[[Floats, Floats], Floats] | None
    counts_electrons: bool
    description: str
    nominal_size: int
    fault: str = ""
    layout: Layout | None = None

    @classmethod
    def of(cls, layout: Layout, counts_electrons: bool, description: str, pool: ThreadPool) -> "Quadrature":
        """A grid that follows the nuclei."""
        grid = layout.assembled(pool)
        return cls(grid.grid, grid.nuclear_forces, counts_electrons, description, grid.nominal_size, layout=layout)


@dataclass(frozen=True, eq=False)
class Build:
    """The term at one density. `fock` is the derivative of the energy in the total density matrix."""

    energy: float
    e6: float
    c6: float
    fock: Floats
    flatness: Flatness


class Sampling(NamedTuple):
    """An orbital basis, the grid, and the way from density matrices in the one to densities on the other."""

    basis: Basis
    quadrature: Quadrature
    orbitals: BasisQuadrature | FittedOnGrid


class Adapter(Protocol):
    """The choice of a term's grid and summation, where that follows the density."""

    def adapts_to(self, rho: Floats, sigma: Floats) -> bool:
        """Choose again if a density on the present grid calls for it, and say whether it did."""

    def made(self, pool: ThreadPool) -> tuple[Sampling, Summation]:
        """The large arrays of the present choice."""


class _Evaluation(NamedTuple):
    matrix: Floats
    density: Floats
    dispersion: Dispersion


class NonlocalTerm:
    """E6 plus the compensation term, as a function of the total density matrix and of the nuclei.

    The last evaluation is kept, and serves any further call with the same density matrix.
    """

    def __init__(
        self,
        parameters: Parameters,
        sampling: Sampling,
        summation: Summation,
        pool: ThreadPool,
        stopwatch: Stopwatch,
        trials_at_once: int = 8,
        adapter: Adapter | None = None,
    ) -> None:
        self.parameters, self._adapter = parameters, adapter
        self._pool, self._stopwatch, self._trials_at_once = pool, stopwatch, trials_at_once
        self._use(sampling, summation)
        self._last: _Evaluation | None = None
        self._last_build: Build | None = None
        self.overlap = two_centre.overlap(self._basis, pool)

    def _use(self, sampling: Sampling, summation: Summation) -> None:
        self._basis, self.quadrature, self._orbitals = sampling
        self.summation, self._weights = summation, self.quadrature.grid.weights
        self._compensation_on_grid = self.parameters.compensation if self.quadrature.counts_electrons else 0.0

    @serial_blas()
    def build(self, matrix: Floats) -> Build:
        matrix, density, result = self._evaluated(matrix)
        if self._last_build:
            return self._last_build
        with self._stopwatch.stage("Fock matrix"):
            fock = self._orbitals.fock(self._potential(density, result)[None])[0]
            if self.quadrature.counts_electrons:
                electrons = float(self._weights @ density[0])
            else:
                electrons = matrices.inner_product(matrix, self.overlap, self._pool)
                matrices.add_multiple(fock, self.parameters.compensation, self.overlap, self._pool)
        energy = result.e6 + self.parameters.compensation * electrons
        flatness = result.flatness(self._weights) if self.parameters.separable else Flatness()
        self._last_build = Build(energy, result.e6, result.c6, fock, flatness)
        return self._last_build

    @serial_blas()
    def response(self, matrix: Floats, changes: Floats) -> Floats:
        """The changes in the Fock matrix for changes in the density matrix, both (trial, function, function).

        Only the symmetric part of a change moves the density.
        """
        _, density, result = self._evaluated(matrix)
        out = np.empty(np.shape(changes))
        with self._stopwatch.stage("response"):
            for first in range(0, len(changes), self._trials_at_once):
                batch = out[first : first + self._trials_at_once]
                batch[:] = changes[first : first + len(batch)]
                for change in batch:
                    matrices.add_transpose(change, 0.5, self._pool)
                batch[:] = self._orbitals.fock(
                    self._potential_changes(density, result, self._orbitals.densities(batch))
                )
        return out

    @serial_blas()
    def gradient(self, matrix: Floats, moving_grid: bool = True) -> Floats:
        """The derivative in the nuclei at a fixed density matrix, (atom, 3)."""
        matrix, density, result = self._evaluated(matrix)
        explicit = self.summation.forces()
        gradient = self._orbitals.forces(matrix, self._potential(density, result), explicit.points)
        if explicit.nuclei is not None:
            gradient += explicit.nuclei
        if not self.quadrature.counts_electrons:
            gradient += self.parameters.compensation * two_centre.overlap_gradient(self._basis, matrix, self._pool)
        if moving_grid and self.quadrature.motion:
            energies = np.empty_like(self._weights)

            def fill(part: slice) -> None:
                energies[part] = self._weights[part] * (
                    result.on_weights(part) + self._compensation_on_grid * density[0, part]
                )

            self._in_pieces(fill)
            gradient += self.quadrature.motion(explicit.points, energies)
        return gradient

    def _evaluated(self, matrix: Floats) -> _Evaluation:
        if self._last is not None and matrices.are_equal(matrix, self._last.matrix, self._pool):
            return self._last
        self._last = self._last_build = None  # Its memory is needed.
        matrix = matrices.copied(matrix, self._pool)
        density, sigma = self._on_grid(matrix)
        with self._stopwatch.stage("set-up"):
            has_adapted = self._adapter is not None and self._adapter.adapts_to(density[0], sigma)
            if self._adapter and has_adapted:
                del self.summation, self._orbitals  # Their memory is needed.
                self._use(*self._adapter.made(self._pool))
        if has_adapted:
            density, sigma = self._on_grid(matrix)
        with self._stopwatch.stage("summation"):
            local = LocalFields(self.parameters, density[0], sigma, self._pool)
            result = Dispersion(self.parameters, self.summation, self._weights, local, self._pool)
        self._last = _Evaluation(matrix, density, result)
        return self._last

    def _on_grid(self, matrix: Floats) -> tuple[Floats, Floats]:
        """ρ and ∇ρ, (4, point), and σ."""
        with self._stopwatch.stage("density"):
            density, sigma = self._orbitals.densities(matrix[None], of_orbitals=True)[0], np.empty_like(self._weights)
            self._in_pieces(lambda part: np.einsum("ip,ip->p", density[1:, part], density[1:, part], out=sigma[part]))
        return density, sigma

    def _potential(self, density: Floats, result: Dispersion) -> Floats:
        out = np.empty_like(density)

        def fill(part: slice) -> None:
            out[0, part] = self._weights[part] * (result.v_rho[part] + self._compensation_on_grid)
            np.multiply(density[1:, part], 2.0 * self._weights[part] * result.v_sigma[part], out=out[1:, part])

        self._in_pieces(fill)
        return out

    def _potential_changes(self, density: Floats, result: Dispersion, changes: Floats) -> Floats:
        """For changes in ρ and ∇ρ, which they overwrite."""
        out, local = changes, np.empty((len(changes), 2, len(self._weights)))

        def before(part: slice) -> None:
            local[:, 0, part] = out[:, 0, part]
            local[:, 1, part] = 2.0 * np.einsum("ip,tip->tp", density[1:, part], out[:, 1:, part])

        def after(part: slice) -> None:
            weights = self._weights[part]
            out[:, 0, part] = weights * local[:, 0, part]
            out[:, 1:, part] *= 2.0 * weights * result.v_sigma[part]
            out[:, 1:, part] += 2.0 * weights * local[:, 1:, part] * density[1:, part]

        self._in_pieces(before)
        local = result.response(local)
        self._in_pieces(after)
        return out

    def _in_pieces(self, function: Callable[[slice], object]) -> None:
        self._pool.over_ranges(lambda start, stop: function(slice(start, stop)), len(self._weights), _POINTS_PER_TASK)
