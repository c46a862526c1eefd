"""The conductor-like continuum, C-PCM: the charges that a molecule induces on its cavity, and their energy.

With v_k for the potential of the nuclei and the electrons on the Gaussian k, S for the Coulomb energies between the
Gaussians, and f = 1 − 1/ε,

    q = −f S⁻¹ v        E = ½ qᵀv

E is the minimum of qᵀv + qᵀSq/2f, so its derivatives in the density and in the nuclei need none of q.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from .._support.arrays import Floats
from .._support.threads import ThreadPool
from .cavity import Cavity
from .charges import Charges, fields, interactions
from .integrals import SurfaceIntegrals


class ReactionField:
    """Density matrices are the total ones. The `nuclear_charges` are less the electrons that ECPs stand for."""

    def __init__(
        self,
        cavity: Cavity,
        integrals: SurfaceIntegrals,
        nuclear_charges: Floats,
        permittivity: float,
        pool: ThreadPool,
    ) -> None:
        self._cavity, self._integrals, self._nuclear_charges, self._pool = cavity, integrals, nuclear_charges, pool
        self._screening = 1.0 - 1.0 / permittivity
        self._surface = Charges(np.ascontiguousarray(cavity.points.T), cavity.zetas**-2.0)
        self._nuclei = Charges(np.ascontiguousarray(cavity.centres.T), np.zeros(len(cavity.centres)))
        self._of_nuclei = nuclear_charges @ interactions(self._nuclei, self._surface, pool)

    def energy_and_fock(self, matrix: Floats) -> tuple[float, Floats]:
        """E, and ∂E/∂D_μν = −Σ_k q_k (μν|k)."""
        potential = self._potential(matrix)
        charges = -self._screening * self._solved(potential)
        return 0.5 * float(charges @ potential), -self._integrals.operators(charges[None])[0]

    def response(self, changes: Floats, permittivity: float) -> Floats:
        """The changes in the Fock matrix for changes in the density matrix, both (trial, function, function)."""
        potentials = -self._integrals.potentials(changes)
        charges = -(1.0 - 1.0 / permittivity) * self._solved(potentials.T).T
        return -self._integrals.operators(charges)

    def gradient(self, matrix: Floats) -> Floats:
        """qᵀv' + qᵀS'q/2f at a fixed density matrix, (atom, 3)."""
        cavity, pool = self._cavity, self._pool
        in_conductor = -self._solved(self._potential(matrix))  # q/f
        charges = self._screening * in_conductor
        gradient = -self._integrals.gradient(matrix, charges)
        gradient += self._nuclear_charges[:, None] * fields(self._nuclei, self._surface, charges, pool)
        on_points = fields(self._surface, self._nuclei, self._nuclear_charges, pool)
        on_points += fields(self._surface, self._surface, in_conductor, pool)
        np.add.at(gradient, cavity.owners, charges[:, None] * on_points)
        # S_kk goes as 1/F_k.
        return gradient + cavity.gradient_of_switches(-0.5 * charges * in_conductor * cavity.self_energies)

    def _potential(self, matrix: Floats) -> Floats:
        return self._of_nuclei - self._integrals.potentials(matrix[None])[0]  # type: ignore[no-any-return]

    def _solved(self, potentials: Floats) -> Floats:
        return cho_solve(self._factor, potentials, check_finite=False)  # type: ignore[no-any-return]

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        """Cholesky's, of S."""
        matrix = interactions(self._surface, self._surface, self._pool)
        np.fill_diagonal(matrix, self._cavity.self_energies)
        return cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)  # type: ignore[no-any-return]
