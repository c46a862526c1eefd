"""The nonlocal term of one molecule: from a density matrix to the energy, the Fock matrix and the gradient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter

import numpy as np

from ._evaluation import Dispersion, dispersion
from ._grid.blocks import BLOCK, Grid
from ._grid.orbitals import OrbitalsOnGrid
from ._integrals import two_centre
from ._integrals.shells import Basis
from ._model.parameters import Parameters
from ._summation.interface import Summation
from ._support.arrays import Floats
from ._support.threads import Team, serial_blas


class Stopwatch(dict[str, float]):
    """Seconds spent in each stage."""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        start = perf_counter()
        yield
        self[name] = self.get(name, 0.0) + perf_counter() - start


@dataclass(frozen=True, eq=False)
class Quadrature:
    """A grid and the way it is used.

    `response` turns derivatives in the points and weights into a nuclear gradient; without it the grid is
    held fixed. With `counts_electrons` the compensation term is integrated on the grid, as Psi4 does.
    Otherwise it is exact, tr(DS), which lets a coarser grid do.
    """

    grid: Grid
    response: Callable[[Floats, Floats], Floats] | None
    counts_electrons: bool
    description: str


@dataclass(frozen=True, eq=False)
class Build:
    """The term at one density. `fock` is the derivative of the energy in the total density matrix."""

    energy: float
    e6: float
    c6: float
    fock: Floats


class NonlocalTerm:
    """E6 plus the compensation term, as a function of the total density matrix and of the nuclei."""

    def __init__(
        self, parameters: Parameters, basis: Basis, quadrature: Quadrature, summation: Summation, team: Team,
        stopwatch: Stopwatch,
    ) -> None:  # fmt: skip
        self.parameters, self.quadrature, self.summation = parameters, quadrature, summation
        self._basis, self._team, self._stopwatch = basis, team, stopwatch
        self._orbitals = OrbitalsOnGrid(basis, quadrature.grid, team)
        self.overlap = two_centre.overlap(basis, team)

    @serial_blas()
    def build(self, matrix: Floats) -> Build:
        density, result = self._evaluate(matrix)
        with self._stopwatch.stage("Fock matrix"):
            fock = self._orbitals.fock(self._response(density, result))
        if self.quadrature.counts_electrons:
            electrons = self.quadrature.grid.weights @ density[0]
        else:
            electrons = np.vdot(matrix, self.overlap)
            fock += self.parameters.compensation * self.overlap
        return Build(result.e6 + self.parameters.compensation * float(electrons), result.e6, result.c6, fock)

    @serial_blas()
    def gradient(self, matrix: Floats) -> Floats:
        """The derivative in the nuclei at a fixed density matrix, (atom, 3)."""
        density, result = self._evaluate(matrix)
        on_points, gradient = self._orbitals.forces(matrix, self._response(density, result))
        explicit = self.summation.forces(self.quadrature.grid.weights, result.fields)
        if explicit.nuclei is not None:
            gradient += explicit.nuclei
        on_weights = result.on_weights
        if self.quadrature.counts_electrons:
            on_weights = on_weights + self.parameters.compensation * density[0]
        else:
            identity = self.parameters.compensation * np.eye(len(matrix))
            gradient += two_centre.gradient(self._basis, None, matrix[None], identity[None], self._team)
        if self.quadrature.response:
            gradient += self.quadrature.response(on_points + explicit.points, on_weights)
        return gradient

    def _evaluate(self, matrix: Floats) -> tuple[Floats, Dispersion]:
        with self._stopwatch.stage("density"):
            density = self._orbitals.density(matrix)
            sigma = np.einsum("ip,ip->p", density[1:], density[1:])
        with self._stopwatch.stage("summation"):
            weights = self.quadrature.grid.weights
            return density, dispersion(self.parameters, self.summation, weights, density[0], sigma, self._team)

    def _response(self, density: Floats, result: Dispersion) -> Floats:
        weights = self.quadrature.grid.weights
        response = density * (2.0 * weights * result.v_sigma)
        response[0] = weights * (result.v_rho + self.parameters.compensation * self.quadrature.counts_electrons)
        return response


def bytes_needed(points: int, functions: int, threads: int) -> int:
    """An upper bound on the arrays of a build or a gradient, without those of a fit."""
    return 8 * (80 * points + (8 + 2 * threads) * functions**2 + 14 * BLOCK * functions * threads)
