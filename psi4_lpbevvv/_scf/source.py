"""A source of Coulomb and exchange. It takes the place of the host's work, where a part adds to it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from .._exchange.fitted import Exchange
from .._gaussians.shells import Basis
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .part import Contribution, Electrons


class Transitions(Protocol):
    """Coulomb and exchange matrices of transition densities."""

    has_exchange: bool
    keeps_symmetry: bool

    def matrices(self, occupied: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """J and the functional's share of K, both (trial, spin, function, function), of the densities ψ χᵀ.

        `occupied` holds the ψ as (function, spin, orbital), and `changes` the χ as (function, trial, spin, orbital).
        """


class Source(Contribution):
    """A subclass has at least a `description`, build(), response() and gradient().

    For each spin, a build holds J of the total density less the functional's share of K of that spin.
    """

    name, energy_name = "Coulomb and Exchange", "Two-Electron"

    @property
    def description(self) -> str:
        """For the output: who does the work, and how."""
        raise NotImplementedError

    def argument(self, electrons: Electrons) -> Electrons:
        return electrons

    def response(self, is_symmetric: bool) -> Transitions:
        """With `is_symmetric`, only the symmetric part of exchange is needed."""
        raise NotImplementedError

    def fits_gradient(self, electrons: Electrons, memory: float) -> bool:
        """Make ready to take the gradient within some bytes, and say whether that can be done."""
        return True


class Integrals(NamedTuple):
    """What a host asks of a source. Eigenvalues of the metric below `condition` times the largest are dropped."""

    basis: Basis
    fitting_basis: Basis
    exchange: Exchange
    condition: float
    most_orbitals: int  # Of one spin.
    takes_cheap_steps: bool
    threads: Callable[[], int]
    stopwatch: Stopwatch
    scratch_folder: str | None = None
