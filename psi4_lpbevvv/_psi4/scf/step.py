"""The record of one SCF step, and the check that an SCF's result is that of its last step."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from psi4 import core

from ..._scf.part import Electrons
from ..._scf.steps import Builds
from ..._support.arrays import Floats
from ..system.matrices import for_each_spin, over_functions

ENERGY_NAMES = "Two-Electron", "XC", "VV10", "PCM Polarization"
"""Psi4's names for the energies that our builds count towards."""
_SAME_ENERGY = 1e-11  # As a share of the one-electron energy.
_MARGIN_OF_THRESHOLD = 10.0
_ERROR_OF_COSX = 1e-3  # Its last step is on another grid, and is not iterated.


@dataclass
class Step:
    """All that we know of Psi4's last form_G(). Lists hold one of Psi4's matrices for each spin."""

    electrons: Electrons = field(default_factory=lambda: Electrons(np.zeros((0, 0, 0))))
    builds: Builds = field(default_factory=dict)
    psi4s_potential: list[Any] = field(default_factory=list)
    """What Psi4's own quadrature has given. It is zero while we integrate."""
    psi4_integrated: bool = True
    added_to_fock: list[Any] = field(default_factory=list)
    """What the Fock matrix of Psi4's own form_F() lacks."""
    fock_and_density: list[tuple[Any, Any]] = field(default_factory=list)
    """Copies from the end of form_F(), since DIIS and the next orbitals change Psi4's."""

    def energy(self, name: str) -> float:
        return float(sum(build.energy for owner, build in self.builds.items() if owner.energy_name == name))


def total_fock(builds: Builds, size: int) -> Floats:
    return sum((build.fock for build in builds.values()), np.zeros((size, size)))


def is_result_of(step: Step, wavefunction: Any, threshold: float) -> bool:
    """Whether a wavefunction's energy is that of a step's density with our builds, and that density is stationary.

    Psi4's one-electron energy, tr Dh, tells which density its total belongs to. `threshold` is the SCF's.
    """
    if not step.fock_and_density:
        return False
    one_electron = np.vdot(step.electrons.matrices.sum(axis=0), over_functions(wavefunction, [wavefunction.H()])[0])
    if not np.isclose(wavefunction.get_energies("One-Electron"), one_electron, rtol=_SAME_ENERGY, atol=1e-9):
        return False
    if wavefunction.get_energies("VV10") != step.energy("VV10"):
        return False
    if not step.psi4_integrated and wavefunction.get_energies("XC") != step.energy("XC"):
        return False
    largest_error = _MARGIN_OF_THRESHOLD * threshold
    if "COSX" in core.get_global_option("SCF_TYPE"):
        largest_error = max(largest_error, _ERROR_OF_COSX)
    return all(wavefunction.form_FDSmSDF(*pair).rms() <= largest_error for pair in step.fock_and_density)


def copies(wavefunction: Any, letter: str) -> list[Any]:
    return [matrix.clone() for matrix in for_each_spin(wavefunction, letter)]
