"""Psi4's SCF gradient without its two-electron part, which `scfgrad` cannot leave out."""

from typing import Any

import numpy as np
from psi4 import core

from ..scf.job import Psi4Job
from ..system.matrices import density_matrices, energy_weighted_density, for_each_spin


def all_but_two_electron(wavefunction: Any, job: Psi4Job) -> Any:
    """(atom, 3). The core Hamiltonian's has the ECPs and the field."""
    core.prepare_options_for_module("SCF")
    molecule, integrals = wavefunction.molecule(), core.MintsHelper(basis := wavefunction.basisset())
    density = core.Matrix.from_array(density_matrices(wavefunction).sum(axis=0))
    weighted = core.Matrix.from_array(energy_weighted_density(wavefunction))
    total = np.array(molecule.nuclear_repulsion_energy_deriv1(wavefunction.get_dipole_field_strength()))
    total += integrals.core_hamiltonian_grad(density).np - integrals.overlap_grad(weighted).np
    if external := wavefunction.external_pot():
        total += external.computePotentialGradients(basis, density).np
    if job.host and not job.layout:
        job.host.as_it_is.set_D(for_each_spin(wavefunction, "D"))
        total += job.host.as_it_is.compute_gradient().np
    if wavefunction.has_variable("-D Gradient"):
        total += wavefunction.variable("-D Gradient").np
    return total
