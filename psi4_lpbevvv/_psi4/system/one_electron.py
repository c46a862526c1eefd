"""The derivatives of E_nuclei + tr Dh − tr WS, which need neither two-electron integrals nor a grid.

h has the ECPs, and any field or external charges.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from psi4 import core

from ..._support.arrays import Floats
from .matrices import density_matrices, energy_weighted_density
from .moving import Movable

_STEP = 3e-4  # In bohr.


class SecondOrder(NamedTuple):
    """The directions are 3 · atom + axis, and then the three components of an electric field."""

    slopes: Floats  # Of h, times the occupied orbitals: (direction, spin, function, orbital).
    overlap_slopes: Floats
    hessian: Floats  # (direction of an atom, direction)


def one_electron_gradient(wavefunction: Any) -> Floats:
    """(atom, 3), with that of an empirical dispersion."""
    core.prepare_options_for_module("SCF")
    total = _gradient(wavefunction, wavefunction.basisset(), *_densities(wavefunction))
    return total + wavefunction.variable("-D Gradient").np if wavefunction.has_variable("-D Gradient") else total  # type: ignore[no-any-return]


def second_order(wavefunction: Any, occupied: Floats, advance: Callable[[float], object]) -> SecondOrder:
    """By central differences at fixed D and W. Psi4's own second derivatives are slower, and end at f functions."""
    movable, (density, weighted) = Movable(wavefunction), _densities(wavefunction)
    (basis,), molecule, external = movable.bases, movable.molecule, wavefunction.external_pot()

    def values(atom: int, axis: int, length: float) -> tuple[Floats, Floats, Floats]:
        with movable.displaced(atom, axis, length):
            integrals = core.MintsHelper(basis)
            hamiltonian = np.array(integrals.so_kinetic()) + np.array(integrals.so_potential())
            if external:
                hamiltonian += external.computePotentialMatrix(basis).np
            gradient = _gradient(wavefunction, basis, density, weighted).ravel()
            return hamiltonian @ occupied, np.array(integrals.ao_overlap()) @ occupied, gradient

    moving = 3 * molecule.natom()
    slopes, overlap_slopes = np.zeros((2, moving + 3, *occupied.shape))
    hessian = np.empty((moving, moving + 3))
    for x in range(moving):
        ahead, behind = (values(*divmod(x, 3), length) for length in (_STEP, -_STEP))
        slopes[x], overlap_slopes[x], hessian[x, :moving] = (
            (first - second) / (2.0 * _STEP) for first, second in zip(ahead, behind, strict=True)
        )
        advance(1.0 / moving)
    # A field adds −μ·F to the energy.
    integrals, charges = core.MintsHelper(wavefunction.basisset()), [molecule.Z(atom) for atom in range(moving // 3)]
    slopes[moving:] = [-np.array(dipole) @ occupied for dipole in integrals.ao_dipole()]
    hessian[:, moving:] = -np.array(integrals.dipole_grad(density)) - np.kron(np.c_[charges], np.eye(3))
    return SecondOrder(slopes, overlap_slopes, hessian)


def _densities(wavefunction: Any) -> tuple[Any, Any]:
    """D and W."""
    density, weighted = density_matrices(wavefunction).sum(axis=0), energy_weighted_density(wavefunction)
    return core.Matrix.from_array(density), core.Matrix.from_array(weighted)


def _gradient(wavefunction: Any, basis: Any, density: Any, weighted: Any) -> Floats:
    integrals = core.MintsHelper(basis)
    total = np.array(basis.molecule().nuclear_repulsion_energy_deriv1(wavefunction.get_dipole_field_strength()))
    total += integrals.core_hamiltonian_grad(density).np - integrals.overlap_grad(weighted).np
    if external := wavefunction.external_pot():
        total += external.computePotentialGradients(basis, density).np
    return total
