"""The one memory budget: how the parts, the integrals and the response share what a host allows."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._grid.quadrature import Accuracy
from .._support.memory import MIB
from .part import Part

OF_PARTS = 0.75
"""The most that the parts take. The host's SCF can work from disk, and needs the rest."""
_OF_INTEGRALS_AT_LEAST = 0.65  # Of the memory that the host's SCF is shown: a little less than it gives to them.
_LEFT_BEHIND = 0.25  # Of the parts' memory, once it is released: the grid, BLAS's buffers and gaps in the heap.
_OF_THREADS, _MOST_FUNCTIONS_ON_A_BLOCK = 0.35, 2000
# These are shares of the memory that the parts leave.
_OF_INTEGRALS, _OF_RESPONSE = 0.75, 0.2
_OF_EXPECTED_STATES, _OF_STATES = 0.5, 0.65  # The margin spares a job its refusal after the SCF.
_OF_SOLVER, _OF_BATCHES, _OF_KERNELS = 0.5, 0.25, 0.25  # Of the response's memory.


def most_threads(functions: int, spins: int, memory: float) -> int:
    """So many that their own arrays, on the semilocal and the nonlocal grid, leave most of the memory to the rest."""
    batches = Accuracy(0.0, 0.0).bytes_needed(min(functions, _MOST_FUNCTIONS_ON_A_BLOCK), functions, threads=1)
    fock_matrices = 8 * (spins + 1) * functions**2
    return max(int(_OF_THREADS * memory / (2 * batches + fock_matrices)), 2)


class _OfPyscf(NamedTuple):
    """Shares of max_memory. PySCF sizes its own blocks by what the process has left."""

    term: float = 0.5
    coarse_term: float = 0.25
    hessian: float = 0.2
    values_in_a_cell: float = 0.4
    block_in_a_cell: float = 0.05


OF_PYSCF = _OfPyscf()


class OfResponse(NamedTuple):
    """Bytes for a solver's vectors, for one batch of trial vectors, and for what the parts keep between batches."""

    solver: float
    batches: float
    kernels: float


class Budget:
    """`memory()` is the host's setting, in bytes. Many excited states take what they need from the integrals."""

    def __init__(self, parts: Sequence[Part], memory: Callable[[], int]) -> None:
        self._parts, self._memory = parts, memory
        self._set_aside = 0.0  # What the solver has beyond its usual share.
        self._share_out(OF_PARTS * memory())

    @property
    def reserved(self) -> int:
        return sum(part.bytes_needed for part in self._parts)

    @property
    def of_response(self) -> OfResponse:
        whole = _OF_RESPONSE * self._available
        return OfResponse(_OF_SOLVER * whole + self._set_aside, _OF_BATCHES * whole, _OF_KERNELS * whole)

    @property
    def left_for_gradient(self) -> float:
        """The share of the memory that the host's gradient may budget from, once the parts are released."""
        return 1.0 - _LEFT_BEHIND * min(self.reserved / self._memory(), 1.0)

    def before_scf(self, least_of_integrals: int, of_states: int) -> int:
        """Make room for the least that the integrals and the excited states need. Return what the host may see."""
        memory = self._memory()
        self._share_out(min(OF_PARTS * memory, memory - least_of_integrals))
        self._set_aside = max(self._missing(of_states, _OF_EXPECTED_STATES), 0.0) if of_states else 0.0
        left = memory - self.reserved - int(self._set_aside / _OF_INTEGRALS)
        return max(left, min(int(least_of_integrals / _OF_INTEGRALS_AT_LEAST), memory))

    def make_room(self, of_integrals: float) -> int:
        """Leave so many bytes to the integrals, if the parts' leanest ways allow. Return what they have then."""
        free = self._memory() - self._set_aside / _OF_INTEGRALS
        for part in self._parts:
            part.keep_within(0)
        self._share_out(free - of_integrals if self.reserved + of_integrals <= free else self._of_parts)
        return int(free - self.reserved)

    def after_scf(self, of_states: int) -> float:
        """The most bytes that the integrals may keep, if the states need so many."""
        missing = self._missing(of_states, _OF_STATES)
        if missing <= self._set_aside:
            return float("inf")
        self._set_aside = missing
        return _OF_INTEGRALS * self._available - missing

    @property
    def _available(self) -> float:
        return float(self._memory() - self.reserved)

    def _share_out(self, memory: float) -> None:
        self._of_parts = memory
        for part in self._parts:
            part.keep_within(0)
        for part in self._parts:
            part.keep_within(memory - self.reserved + part.bytes_needed)
            if self.reserved > memory:
                part.give_way((self.reserved - memory) / OF_PARTS)

    def _missing(self, needed: int, largest_share: float) -> float:
        """What the states need beyond the solver's usual share."""
        if needed > largest_share * self._available:
            raise MemoryError(
                f"psi4_lpbevvv: the vectors of so many excited states need {needed / MIB:.0f} MiB. Raise the memory "
                f"to at least {(needed / largest_share + self.reserved) / MIB + 1:.0f} MiB, or lower TDSCF_STATES."
            )
        return needed - _OF_SOLVER * _OF_RESPONSE * self._available
