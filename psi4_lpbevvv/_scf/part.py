"""What an SCF asks of each contribution to its Fock matrix, and of a *part*, which is one that the host lacks.

Density matrices are (spin, function, function): the total one for a closed shell, or those of both spins.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._gaussians.shells import Basis
from .._grid.blocks import Grid
from .._grid.molecular import Layout
from .._nonlocal.plan import Host, Request
from .._semilocal.functional import SemilocalFunctional
from .._solvent.solvents import Solvent
from .._support.arrays import Floats
from .._support.stopwatch import Stopwatch
from .._support.threads import ThreadPool
from .estimates import Estimates
from .shares import DisplacedShare, Share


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
    """The whole semilocal functional, for one spin and for two. Hartree-Fock has none."""
    kernel_cutoff: float
    """The density below which the semilocal kernel is dropped."""
    layout: Layout | None
    """The host's semilocal grid, while we integrate on it. Otherwise `reason_for_host` says why the host does."""
    reason_for_host: str
    host_name: str
    coarse_layout: Layout
    symmetry: Floats
    nuclear_charges: Floats
    """Less the electrons that ECPs stand for. A ghost has none."""
    solvent: Solvent | None
    sphere_radii: Floats
    """Those of the solvent's cavity, in bohr."""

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


def of_total_density(potentials: Callable[[Floats], Floats], occupied: Floats) -> Applied:
    """The response of a part that sees only the total density, from its `potentials` for changes in that matrix."""

    def applied(changes: Floats, onto: Floats | None) -> Floats:
        densities = np.tensordot(changes.swapaxes(0, 1), occupied, ((2, 3), (1, 2)))
        orbitals = (occupied if onto is None else onto).swapaxes(0, 1)
        return (potentials(densities)[:, None] @ orbitals).transpose(2, 0, 1, 3)

    return applied


def in_all_directions(applied: Applied) -> Callable[[Floats], Floats]:
    """A response as a `Share` has it: for the whole change n (χ Cᵀ + C χᵀ), and with the direction first."""
    return lambda changes: 4.0 / changes.shape[1] * applied(changes.transpose(2, 0, 1, 3), None).transpose(1, 2, 0, 3)


class Response(NamedTuple):
    """A part's share of the orbital Hessian. Solvers iterate on the `rough` one, which may be the exact one or none."""

    exact: Applied
    rough: Applied | None = None


class Change(NamedTuple):
    """The kind of change that a response is to: a closed shell's may be a triplet, and an excitation's is sudden."""

    is_singlet: bool
    is_sudden: bool


class Report(NamedTuple):
    """A part's lines in the output, and its variables."""

    citations: list[str]
    settings: dict[str, object]
    energies: dict[str, float]
    variables: dict[str, float]


class Electrons(NamedTuple):
    """The density matrices of one SCF step, and the occupied orbitals of each spin, (function, orbital)."""

    matrices: Floats
    orbitals: Sequence[Floats] = ()

    @classmethod
    def of(cls, occupied: Floats) -> "Electrons":
        """From (spin, function, orbital)."""
        return cls(2.0 / len(occupied) * occupied @ occupied.swapaxes(1, 2), list(occupied))


@dataclass(frozen=True, eq=False)
class Build:
    """An energy, and as `fock` its derivative in the density matrices: one matrix for all spins, or one for each."""

    energy: float
    fock: Floats


class Contribution:
    """A share of the energy and of the Fock matrix: a `Part`, or the `Source` of Coulomb and exchange."""

    name: str
    energy_name: str
    """The host's name for the energy that this one counts towards."""
    bytes_needed = 0

    @property
    def is_in_fock(self) -> bool:
        return True

    def keep_within(self, memory: float) -> None:
        """Set `bytes_needed` for the fastest way within some bytes, or for the leanest."""

    def argument(self, electrons: Electrons) -> Any:
        """What of the electrons the energy depends on."""
        raise NotImplementedError

    def build(self, argument: Any) -> Any:
        """A `Build`, or a data class with its fields and more."""
        raise NotImplementedError

    def estimates(self) -> Estimates:
        """For the cheap steps of one SCF. By default every step is exact."""
        return Estimates(self.build)

    def gradient(self, argument: Any) -> Floats | None:
        """The derivative in the nuclei, (atom, 3), or None if the host has it.

        It is taken at fixed density matrices, and only its totally symmetric part need be right.
        """
        raise NotImplementedError

    def bytes_for_hessian(self, occupied: Floats) -> float:
        """The least memory of share(), or infinity if there is no share. `occupied` is (spin, function, orbital)."""
        return math.inf

    def share(self, occupied: Floats, memory: float) -> Share | None:
        """Its share of the nuclear Hessian, within some bytes, if it has one."""
        raise NotImplementedError

    def release(self) -> None:
        """Free the large arrays. They are built again if they are needed."""


class Part(Contribution):
    """A term that we add to the host's energy. A subclass has at least a `name`, build(), response() and gradient()."""

    energy_name = "XC"

    def __init__(self, job: Job) -> None:
        """Whatever cannot be done is refused here, before the SCF. Large arrays wait until they are needed."""
        self.job = job

    def give_way(self, missing_bytes: float) -> None:
        """Even the leanest way does not fit. Leave the work to the host, if it can do it."""

    def notes(self) -> list[str]:
        """What the user should be told of the plan."""
        return []

    def argument(self, electrons: Electrons) -> Floats:
        return electrons.matrices

    def watcher(self) -> Callable[[Any], None]:
        """A function that sees the build of each step of one SCF, and raises a ValueError to stop it."""
        return lambda _build: None

    def settle(self, built: Floats, final: Floats) -> None:
        """The SCF has gone one step, within its threshold, beyond the density matrices of its last build."""

    def finish(self, electrons: Electrons, is_converged: bool) -> Report:
        """At the end of the SCF. A part may join the Fock matrix only now, or refuse the result with a ValueError."""
        return Report([], {}, {}, {})

    def response(self, matrices: Floats, occupied: Floats, change: Change, memory: float) -> Response | None:
        """The part's share of the orbital Hessian, if it has one. `occupied` is (function, spin, orbital)."""
        raise NotImplementedError

    def bytes_for_hessian(self, occupied: Floats) -> float:
        return self.bytes_needed

    def share(self, occupied: Floats, memory: float) -> Share | None:
        """By default the part is displaced."""
        if not self.is_in_fock:
            return None
        matrices, change = Electrons.of(occupied).matrices, Change(is_singlet=True, is_sudden=False)
        response = self.response(matrices, occupied.swapaxes(0, 1), change, memory)
        applied = response and in_all_directions(response.exact)
        return DisplacedShare(self.job.basis.centres, occupied, self.displaced, applied)

    def displaced(self, centres: Floats, occupied: Floats) -> tuple[Floats, Floats]:
        """The Fock matrices and the gradient for other nuclei and orbitals. Only `job.basis` is moved."""
        job = copy(self.job)
        job.basis = job.basis.moved(centres)
        part = type(self)(job)
        argument = part.argument(Electrons.of(occupied))
        gradient = part.gradient(argument)
        return part.build(argument).fock, np.zeros(centres.shape) if gradient is None else gradient
