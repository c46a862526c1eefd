"""The share of Psi4's SCF gradient that needs neither two-electron integrals nor a grid."""

from typing import Any

import numpy as np
from psi4 import core

from ..._support.arrays import Floats
from .matrices import density_matrices, energy_weighted_density


def one_electron_gradient(wavefunction: Any) -> Floats:
    """The derivative of E_nuclei + tr Dh − tr WS + E_dispersion, (atom, 3). h has the ECPs, fields and charges."""
    core.prepare_options_for_module("SCF")
    molecule, integrals = wavefunction.molecule(), core.MintsHelper(basis := wavefunction.basisset())
    density = core.Matrix.from_array(density_matrices(wavefunction).sum(axis=0))
    weighted = core.Matrix.from_array(energy_weighted_density(wavefunction))
    total = np.array(molecule.nuclear_repulsion_energy_deriv1(wavefunction.get_dipole_field_strength()))
    total += integrals.core_hamiltonian_grad(density).np - integrals.overlap_grad(weighted).np
    if external := wavefunction.external_pot():
        total += external.computePotentialGradients(basis, density).np
    if wavefunction.has_variable("-D Gradient"):
        total += wavefunction.variable("-D Gradient").np
    return total
