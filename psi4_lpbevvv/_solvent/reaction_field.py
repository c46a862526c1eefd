"""The conductor-like continuum, C-PCM: the charges that a molecule induces on its cavity, and their energy.

With v_k for the potential of the nuclei and the electrons on the Gaussian k, S for the Coulomb energies between the
Gaussians, and f = 1 − 1/ε,

    q = −f S⁻¹ v        E = ½ qᵀv

E is the minimum of qᵀv + qᵀSq/2f, so its derivatives in the density and in the nuclei need none of q.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve

from .._support.arrays import Floats
from .._support.threads import ThreadPool
from .cavity import Cavity
from .charges import Charges, fields, interactions
from .integrals import SurfaceIntegrals

_STEP = 1e-7  # In bohr.
Mask = NDArray[np.bool_]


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
        self._surface, nuclei = _charges_of(cavity)
        self._of_nuclei = nuclear_charges @ interactions(nuclei, self._surface, pool)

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
        in_conductor = -self._solved(self._potential(matrix))  # q/f
        of_electrons = -self._integrals.gradient(matrix, self._screening * in_conductor)
        everything = np.ones(self._cavity.size + len(self._nuclear_charges), dtype=bool)
        of_pairs = self._of_pairs(self._cavity, in_conductor, everything, everything)
        return of_electrons + of_pairs + self._of_switches(self._cavity, in_conductor)

    def second_order(self, occupied: Floats) -> tuple[Floats, Floats]:
        """At fixed orbitals, (spin, function, orbital): the derivatives of the Fock matrix times them, and the Hessian.

        qˣ = −f S⁻¹ rˣ        rˣ = vˣ + Sˣq/f        Eˣʸ = qᵀvˣʸ + qᵀSˣʸq/2f + rˣ·qʸ

        What has no integral over the basis is cheap, and is differenced.
        """
        matrix = 2.0 / len(occupied) * np.tensordot(occupied, occupied, ((0, 2), (0, 2)))
        cavity, in_conductor = self._cavity, -self._solved(self._potential(matrix))
        potentials, operators = self._integrals.slopes(occupied, self._screening * in_conductor)
        residuals, hessian = -potentials, -self._integrals.hessian(matrix, self._screening * in_conductor)
        for atom in range(len(cavity.centres)):
            before = self._around(atom, cavity, in_conductor)
            for axis in range(3):
                centres = cavity.centres.copy()
                centres[atom, axis] += _STEP
                potential, gradient = self._around(atom, cavity.moved(centres), in_conductor)
                residuals[3 * atom + axis] += (potential - before[0]) / _STEP
                hessian[3 * atom + axis] += (gradient - before[1]).ravel() / _STEP
        changes = -self._screening * self._solved(residuals.T).T
        return -operators - self._integrals.operators(changes)[:, None] @ occupied, hessian + residuals @ changes.T

    def _around(self, atom: int, cavity: Cavity, in_conductor: Floats) -> tuple[Floats, Floats]:
        """The terms of v + Sq/f and of the gradient that change as one atom moves, without those of the electrons."""
        (surface, nuclei), own = _charges_of(cavity), cavity.owners == atom
        inside, outside = _some(surface, own), _some(surface, ~own)
        between = interactions(inside, outside, self._pool)
        potential = self._nuclear_charges @ interactions(nuclei, surface, self._pool)
        potential += cavity.self_energies * in_conductor
        potential[own] += between @ in_conductor[~own]
        potential[~own] += in_conductor[own] @ between
        own = np.append(own, np.arange(len(cavity.centres)) == atom)
        of_pairs = self._of_pairs(cavity, in_conductor, ~own, own)
        of_pairs[atom] = -of_pairs.sum(axis=0)
        return potential, of_pairs + self._of_switches(cavity, in_conductor)

    def _of_pairs(self, cavity: Cavity, in_conductor: Floats, probes: Mask, sources: Mask) -> Floats:
        """The gradient on some charges from some others. The masks have the points, and then the nuclei."""
        (surface, nuclei), pool, count = _charges_of(cavity), self._pool, cavity.size
        points, atoms, charges = probes[:count], probes[count:], self._screening * in_conductor
        from_points, from_nuclei = _some(surface, sources[:count]), _some(nuclei, sources[count:])
        out = np.zeros(cavity.centres.shape)
        on_nuclei = fields(_some(nuclei, atoms), from_points, charges[sources[:count]], pool)
        out[atoms] = self._nuclear_charges[atoms, None] * on_nuclei
        on_points = fields(_some(surface, points), from_nuclei, self._nuclear_charges[sources[count:]], pool)
        on_points += fields(_some(surface, points), from_points, in_conductor[sources[:count]], pool)
        np.add.at(out, cavity.owners[points], charges[points, None] * on_points)
        return out

    def _of_switches(self, cavity: Cavity, in_conductor: Floats) -> Floats:
        """S_kk goes as 1/F_k."""
        return cavity.gradient_of_switches(-0.5 * self._screening * in_conductor**2 * cavity.self_energies)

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


def _charges_of(cavity: Cavity) -> tuple[Charges, Charges]:
    """Those of the surface, and the nuclei."""
    surface = Charges(np.ascontiguousarray(cavity.points.T), cavity.zetas**-2.0)
    return surface, Charges(np.ascontiguousarray(cavity.centres.T), np.zeros(len(cavity.centres)))


def _some(charges: Charges, chosen: Mask) -> Charges:
    return Charges(np.ascontiguousarray(charges.places[:, chosen]), charges.spreads[chosen])
