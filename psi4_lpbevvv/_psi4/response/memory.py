"""How the response of one wavefunction shares Psi4's memory with Psi4's integrals."""

from collections.abc import Callable
from typing import Any

from psi4 import core

from ..._support.memory import MIB
from .. import versions
from . import subspace
from .products import SHARE_OF_SOLVER
from .rotations import spins

# These are shares of the memory that the nonlocal term and the semilocal part leave.
_OF_INTEGRALS, _OF_RESPONSE = 0.75, 0.2
_OF_EXPECTED_STATES, _OF_STATES = 0.5, 0.65  # The margin spares a job its refusal after the SCF.
# Psi4 stores four eigenvectors of each state under eight names, on the wavefunction and again among its globals.
_COPIES_OF_A_STATE = 2 * 4 * 8 + 2


class Budget:
    """The SCF's own parts keep `reserved()` bytes. Many excited states take what they need from Psi4's integrals."""

    def __init__(self, reserved: Callable[[], int]) -> None:
        self.reserved = reserved
        self.set_aside = 0.0
        """The bytes that the solver has beyond its usual share."""

    @property
    def of_response(self) -> float:
        return _OF_RESPONSE * self._available

    def before_scf(self, wavefunction: Any) -> int:
        """The bytes to hide from Psi4's SCF, so that its integrals leave what TDSCF_STATES will need."""
        if needed := _bytes_of_excited_states(wavefunction):
            self.set_aside = max(self._missing(needed, _OF_EXPECTED_STATES), 0.0)
        return int(self.set_aside / _OF_INTEGRALS)

    def after_scf(self, needed: int, held: int) -> int:
        """Of the doubles that the integrals have, those that they may keep if the states need so many bytes."""
        missing = self._missing(needed, _OF_STATES)
        if missing <= self.set_aside:
            return held
        self.set_aside = missing
        return min(held, int((_OF_INTEGRALS * self._available - missing) / 8))

    @property
    def _available(self) -> float:
        return float(core.get_memory() - self.reserved())

    def _missing(self, needed: int, largest_share: float) -> float:
        """What the states need beyond the solver's usual share."""
        if needed > largest_share * self._available:
            raise MemoryError(
                f"psi4_lpbevvv: the vectors of so many excited states need {needed / MIB:.0f} MiB. Raise the memory "
                f"to at least {(needed / largest_share + self.reserved()) / MIB + 1:.0f} MiB, or lower TDSCF_STATES."
            )
        return needed - SHARE_OF_SOLVER * self.of_response


def bytes_of_results(wavefunction: Any, states: int) -> int:
    """What Psi4's variables of so many excited states take, once the solver has gone."""
    pairs = _pairs(wavefunction)
    per_vector = pairs // (wavefunction.nirrep() * len(spins(wavefunction)))
    return 8 * _COPIES_OF_A_STATE * min(states, 2 * pairs) * per_vector


def _bytes_of_excited_states(wavefunction: Any) -> int:
    """The least that TDSCF_STATES will need, as far as can be told before the SCF."""
    states, irreps = list(versions.option("SCF", "TDSCF_STATES", ())), wavefunction.nirrep()
    if sum(states) < 1:
        return 0
    results, pairs = bytes_of_results(wavefunction, sum(states)), _pairs(wavefunction)
    if len(states) == 1:  # Psi4 shares them out among the irreps.
        states = irreps * [-(-states[0] // irreps)]
    size = min(pairs, 2 * pairs // irreps)  # An irrep seldom has twice its even share.
    matrices = 1 if core.get_option("SCF", "TDSCF_TDA") else 2
    return max(results, sum(subspace.bytes_needed(size, min(size, count), matrices) for count in states))


def _pairs(wavefunction: Any) -> int:
    """Those of an occupied and a virtual orbital, in all irreps."""
    occupied = (wavefunction.nalpha(), wavefunction.nbeta())[: len(spins(wavefunction))]
    return int(sum(count * (wavefunction.basisset().nbf() - count) for count in occupied))
