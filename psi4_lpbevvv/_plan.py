"""The choice of algorithm for a molecule, and its memory. Every host asks here.

The choice rests on the atoms, the bases, the options and the memory, and never on the geometry or the density. So
it is the same at each step of an optimisation and at each displacement of a frequency.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ._grid.collocation import laid_out
from ._grid.orbitals import OrbitalsOnGrid, bytes_per_thread
from ._integrals.shells import Basis
from ._model.parameters import Parameters
from ._summation import fitting, multilevel, obstacle_to_mesh
from ._summation.direct import direct_sum
from ._summation.interface import Summation
from ._support.threads import Team
from ._term import NonlocalTerm, Quadrature, Stopwatch

LARGEST_FIT = 30
"""In atoms. Beyond it, fmm is clearly faster than df."""
_LARGEST_DIRECT = 30_000  # In points, for a kernel that is not separable.
_DOUBLES_PER_POINT, _DOUBLES_PER_TRIAL, _DOUBLES_FOR_RESPONSE = 34, 20, 16
_MATRICES = 7  # Of the size of the density matrix, those that a host's adapter holds included.
_MOST_TRIALS = 8
_EDGE = 3e-4  # A molecule's density falls below the usual cut-off about where its functions fall below this.


class Request(NamedTuple):
    """What the user asks for. An empty algorithm leaves the choice to us."""

    parameters: Parameters
    algorithm: str
    tolerance: float


class Host(Protocol):
    """What a plan needs of the host program."""

    def quadrature(self, fitted: bool, every_point: bool) -> Quadrature:
        """The grid for a sum over a fit or over the points. Unless `every_point` is wanted, it may be thinned."""

    def fitting_basis(self) -> Basis:
        """The auxiliary basis, or a ValueError if it lacks an element."""


class ShortOfMemoryError(MemoryError):
    """The host words it, in terms of its own options."""

    def __init__(self, algorithm: str, bytes_needed: int) -> None:
        super().__init__(algorithm, bytes_needed)
        self.algorithm, self.bytes_needed = algorithm, bytes_needed


class Plan:
    """How a term will be computed within `memory` bytes. It holds only the small parts."""

    def __init__(self, request: Request, basis: Basis, host: Host, memory: float, team: Team) -> None:
        self._request, self._basis, self._memory, self._team = request, basis, memory, team
        self.notes: list[str] = []
        """What the user should be told of the choice."""
        self.fitting_basis: Basis | None = None
        self._mesh_memory = 0
        if not self._took_fit(host):
            self._take_points(host)
        if self.bytes_needed > memory:
            raise ShortOfMemoryError(self.algorithm, self.bytes_needed)
        self._reserve_for_response()

    def term(self, team: Team, stopwatch: Stopwatch) -> NonlocalTerm:
        """Build the large parts."""
        (parameters, _, tolerance), grid = self._request, self.quadrature.grid
        summation: Summation
        if self.fitting_basis:
            summation = fitting.FittedSum(parameters.beta, self.fitting_basis, grid, team)
        elif self.algorithm == "fmm":
            summation = multilevel.MultilevelSum(parameters, grid.points, tolerance, team, self._mesh_memory)
        else:
            summation = direct_sum(parameters, grid.points, team)
        return NonlocalTerm(parameters, self._basis, self.quadrature, summation, team, stopwatch, self._trials)

    def _took_fit(self, host: Host) -> bool:
        parameters, asked, _ = self._request
        if asked not in ("", "df") or not parameters.separable:
            return False
        if not asked and len(self._basis.atoms) > LARGEST_FIT:
            self.notes.append(f"Taking fmm, which is faster than df beyond {LARGEST_FIT} atoms.")
            return False
        try:
            basis = host.fitting_basis()
        except ValueError:
            if asked:
                raise
            self.notes.append("Taking fmm, because the auxiliary basis of df lacks one of the elements.")
            return False
        self.quadrature = host.quadrature(fitted=True, every_point=False)
        self.bytes_needed = self._base_bytes(self.quadrature.nominal_size, self._basis.size)
        self.bytes_needed += fitting.bytes_needed(basis, self._team.size)
        if not asked and self.bytes_needed > self._memory:
            self.notes.append("Taking fmm, because df does not fit into the memory.")
            return False
        self.algorithm, self.fitting_basis = "df", basis
        return True

    def _take_points(self, host: Host) -> None:
        parameters, asked, tolerance = self._request
        obstacle = asked != "direct" and obstacle_to_mesh(parameters, tolerance)
        if obstacle:
            self.notes.append(f"Summing every pair of points, because {obstacle}.")
        every_point = asked == "direct" or bool(obstacle)
        self.quadrature = quadrature = host.quadrature(fitted=False, every_point=every_point)
        few_points = not (asked or parameters.separable) and quadrature.nominal_size <= _LARGEST_DIRECT
        self.algorithm = "direct" if every_point or few_points else "fmm"
        most_functions = OrbitalsOnGrid(self._basis, quadrature.grid, self._team).most_functions
        self.bytes_needed = self._base_bytes(quadrature.grid.size, most_functions)
        if self.algorithm == "direct":
            self.bytes_needed += 8 * 20 * quadrature.grid.size  # Its tiles.
            return
        reaches = np.sqrt(laid_out(self._basis, _EDGE).atom_reach)
        spheres = multilevel.Spheres(self._basis.centres, reaches)
        layout = multilevel.expected_layout(parameters, tolerance, quadrature.grid.points, spheres, self._team.size)
        self.bytes_needed += multilevel.bytes_per_thread(parameters, tolerance) * self._team.size
        self._mesh_memory = int(max(layout.least_bytes, min(layout.most_bytes, self._memory - self.bytes_needed)))
        self.bytes_needed += self._mesh_memory
        if layout.fitting(self._mesh_memory)[0] < layout.fitting(np.inf)[0]:
            missing = (layout.most_bytes - self._mesh_memory) / 2**20
            self.notes.append(f"fmm may work in batches. It would be fastest with {missing:.0f} MiB more for the term.")

    def _base_bytes(self, points: int, most_functions: int) -> int:
        """A bound on the arrays of a build or a gradient, without those of the summation."""
        size = self._basis.size
        per_thread = bytes_per_thread(most_functions, size)
        return 8 * (_DOUBLES_PER_POINT * points + _MATRICES * size**2) + self._team.size * per_thread

    def _reserve_for_response(self) -> None:
        """Most jobs have no response, so batches of trial vectors get memory only where there is plenty."""
        points, size = self.quadrature.grid.size, self._basis.size
        fixed = 8 * _DOUBLES_FOR_RESPONSE * points
        per_trial = 8 * (_DOUBLES_PER_TRIAL * points + (1 + self._team.size) * size**2)
        self._trials = int(np.clip((self._memory / 4 - self.bytes_needed - fixed) // per_trial, 1, _MOST_TRIALS))
        self.bytes_needed = int(min(self.bytes_needed + fixed + self._trials * per_trial, self._memory))
