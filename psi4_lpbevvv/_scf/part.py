"""The two interfaces of an SCF: a part that is added to the host's Fock matrix, and a source of Coulomb and exchange.

Density matrices are (spin, function, function): the total one for a closed shell, or those of both spins.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._gaussians.shells import Basis
from .._grid.blocks import Grid
from .._grid.molecular import Layout
from .._nonlocal.plan import Host, Request
from .._semilocal.functional import SemilocalFunctional
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .._support.threads import ThreadPool
from .estimates import Estimates


class Job(Host, Protocol):
    """What the parts may ask of a host. Only `host_integrates` and `host_grid` need the SCF to exist."""

    basis: Basis
    spins: int
    stopwatch: Stopwatch
    request: Request
    post_scf: bool
    fitting_basis_name: str
    memory: float
    """The most that the parts may take together."""
    functionals: dict[int, SemilocalFunctional]
    """All of the semilocal part, for one spin and for two. Hartree-Fock has none."""
    kernel_cutoff: float
    """The density below which the semilocal kernel is dropped."""
    layout: Layout | None
    """The host's semilocal grid, while we integrate on it. Otherwise `reason_for_host` says why the host does."""
    reason_for_host: str
    coarse_layout: Layout
    symmetry: Floats

    @property
    def missing_exchange(self) -> SemilocalFunctional | None:
        """The share of the semilocal part that the host cannot evaluate."""

    def pool(self) -> ThreadPool: ...

    def host_grid(self) -> Grid: ...

    def host_integrates(self) -> bool:
        """Whether the host's own quadrature is in its Fock matrix by now."""


Applied = Callable[[Floats, Floats | None], Floats]
"""From changes χ of the occupied orbitals, (function, trial, spin, orbital), to the change in the potential.

That is applied to the occupied orbitals, or else to those that are given, (function, spin, any number).
"""


class Response(NamedTuple):
    """A part's share of the orbital Hessian. Solvers iterate on the `rough` one, which may be the exact one or none."""

    exact: Applied
    rough: Applied | None = None


class Report(NamedTuple):
    """A part's lines in the output, and its variables."""

    citations: list[str]
    settings: dict[str, object]
    energies: dict[str, float]
    variables: dict[str, float]


class Part:
    """A term of the energy that we compute. A subclass has at least a `name`, build() and gradient().

    A *build* has an `energy`, and as `fock` its derivative in what argument() gives.
    """

    name: str
    energy_name = "XC"
    """Among which of the host's energies it counts: "XC" or "VV10"."""
    bytes_needed = 0

    def __init__(self, job: Job) -> None:
        """Whatever cannot be done is refused here, before the SCF. Large arrays wait until they are needed."""
        self.job = job

    @property
    def is_in_fock(self) -> bool:
        return True

    def keep_within(self, memory: float) -> None:
        """Set `bytes_needed` for the fastest way within some bytes, or for the leanest."""

    def give_way(self, missing_bytes: float) -> None:
        """Even the leanest way does not fit. Leave the work to the host, if it can do it."""

    def notes(self) -> list[str]:
        """What the user should be told of the plan."""
        return []

    def argument(self, matrices: Floats) -> Floats:
        return matrices

    def build(self, argument: Floats) -> Any:
        raise NotImplementedError

    def estimates(self) -> Estimates:
        """For the cheap steps of one SCF."""
        return Estimates(self.build)

    def settle(self, built: Floats, final: Floats) -> None:
        """The SCF has gone one step, within its threshold, beyond the density matrices of its last build."""

    def finish(self, matrices: Floats) -> Report:
        """At the end of the SCF. A part may join the Fock matrix only now."""
        return Report([], {}, {}, {})

    def response(self, matrices: Floats, occupied: Floats, singlet: bool, memory: float) -> Response | None:
        """At some occupied orbitals, (function, spin, orbital). A closed shell's change may be a triplet."""
        raise NotImplementedError

    def gradient(self, matrices: Floats) -> Floats | None:
        """In the nuclei at fixed density matrices, (atom, 3). Only its totally symmetric part need be right."""
        raise NotImplementedError

    def release(self) -> None:
        """Free the large arrays. They are built again if they are needed."""


class Source(Protocol):
    """Coulomb and exchange matrices, which take the place of the host's work instead of adding to it."""

    has_exchange: bool
    keeps_symmetry: bool

    def matrices(self, occupied: Floats, changes: Floats) -> tuple[Floats, Floats]:
        """J and the functional's share of K, both (trial, spin, function, function), of the densities ψ χᵀ.

        `occupied` holds the ψ as (function, spin, orbital), and `changes` the χ as (function, trial, spin, orbital).
        """
