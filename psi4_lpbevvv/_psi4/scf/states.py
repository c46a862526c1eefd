"""The memory that Psi4's excited states take."""

from typing import Any

from psi4 import core

from ..._scf import subspace
from ..system.matrices import spins

# Psi4 stores four eigenvectors of each state under eight names, on the wavefunction and again among its globals.
_COPIES_OF_A_STATE = 2 * 4 * 8 + 2


def bytes_of_results(wavefunction: Any, states: int) -> int:
    """What Psi4's variables of so many excited states take, once the solver has gone."""
    pairs = _pairs(wavefunction)
    per_vector = pairs // (wavefunction.nirrep() * len(spins(wavefunction)))
    return 8 * _COPIES_OF_A_STATE * min(states, 2 * pairs) * per_vector


def bytes_ahead(wavefunction: Any) -> int:
    """The least that TDSCF_STATES will need, as far as can be told before the SCF."""
    states, irreps = list(core.get_option("SCF", "TDSCF_STATES")), wavefunction.nirrep()
    if sum(states) < 1:
        return 0
    results, pairs = bytes_of_results(wavefunction, sum(states)), _pairs(wavefunction)
    if len(states) == 1:  # Psi4 shares them out among the irreps.
        states = irreps * [-(-states[0] // irreps)]
    size = min(pairs, 2 * pairs // irreps)  # An irrep seldom has twice its even share.
    matrices = 1 if core.get_option("SCF", "TDSCF_TDA") else 2
    return max(results, sum(subspace.bytes_needed(size, min(size, count), matrices) for count in states))


def _pairs(wavefunction: Any) -> int:
    """The number of pairs of an occupied and a virtual orbital, in all irreps."""
    occupied = (wavefunction.nalpha(), wavefunction.nbeta())[: len(spins(wavefunction))]
    return int(sum(count * (wavefunction.basisset().nbf() - count) for count in occupied))
