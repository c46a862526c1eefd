"""The choice of algorithm for a molecule, and its memory. Every host asks here.

The choice rests on the atoms, the bases, the options and the memory, and never on the geometry. So it is the same at
each step of an optimisation and at each displacement of a frequency. The density matters in one way: a separable kernel
gets a richer grid and fit while there is a loosely bound electron.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from .._gaussians.shells import Basis
from .._grid.atomic import has_separate_cores
from .._grid.collocation import packed_basis
from .._grid.quadrature import BasisQuadrature
from .._grid.symmetry import images_within
from .._support.arrays import Floats
from .._support.memory import MIB
from .._support.stopwatch import Stopwatch
from .._support.threads import ThreadPool
from .fitted_density import CoulombFit, FittedOnGrid
from .loose_electrons import Tails, has_loose_electron, require_no_collapse, tails_of
from .model.parameters import Parameters
from .summation import fitting, multilevel, obstacle_to_mesh
from .summation.direct import direct_sum
from .summation.interface import Summation
from .summation.multilevel.layout import MeshLayout
from .term import ACCURACY, Build, NonlocalTerm, Quadrature, Sampling

LARGEST_FIT = 30
"""In atoms. Beyond it, fmm catches up with df, whose cost grows faster."""
_LARGEST_DIRECT = 30_000  # In points, for a kernel that is not separable.
_DOUBLES_PER_POINT, _DOUBLES_PER_TRIAL, _DOUBLES_FOR_RESPONSE = 34, 20, 16
_MATRICES = 7  # Of the size of the density matrix, those that a host's adapter holds included.
_MOST_TRIALS = 8
_SPARE_FOR_TAILS = 0.25  # Of the memory. They are seldom needed, so none is reserved, and the host leaves so much over.
_EDGE = 3e-4  # A molecule's density falls below the usual cut-off about where its functions fall below this.


class Request(NamedTuple):
    """What the user asks for. An empty algorithm leaves the choice to us, and without a fit the density is exact."""

    parameters: Parameters
    algorithm: str
    tolerance: float
    density_fit: CoulombFit | None = None


class Host(Protocol):
    """What a plan needs of the host program. To name an auxiliary basis is to ask for df, where that can be had."""

    names_fitting_basis: bool
    atomic_numbers: Sequence[int]

    def quadrature(self, fitted: bool, thin: bool, tails: Tails) -> Quadrature:
        """The grid for a sum over a fit or over the points. With `thin`, the host's own is thinned in the cores."""

    def fitting_basis(self, tails: Tails) -> Basis:
        """The auxiliary basis, or a ValueError if it lacks an element."""


class ShortOfMemoryError(MemoryError):
    """The host words it, in terms of its own options."""

    def __init__(self, algorithm: str, bytes_needed: int) -> None:
        super().__init__(algorithm, bytes_needed)
        self.algorithm, self.bytes_needed = algorithm, bytes_needed


class Plan:
    """How a term will be computed within `memory` bytes. It holds only the small parts."""

    def __init__(self, request: Request, basis: Basis, host: Host, memory: float, pool: ThreadPool) -> None:
        self.request, self.basis, self._host, self._pool = request, basis, host, pool
        self._spare = _SPARE_FOR_TAILS * memory
        self._symmetry: Floats | None = None
        self._usual_memory = memory, memory  # What the usual choice was made for, and what it was then given.
        self._possible_tails = tails_of(basis, host.atomic_numbers) if request.parameters.separable else {}
        self._choose({}, memory)

    def adapts_to(self, rho: Floats, sigma: Floats) -> bool:
        """Take the richer grid and fit, or the usual ones again, if a density calls for it. Say whether it did."""
        if not self._possible_tails:
            return False
        counts = [number in self._possible_tails for number in self._host.atomic_numbers]
        was_loose = bool(self._tails)
        if has_loose_electron(rho, sigma, self.quadrature.grid, self.basis.centres, counts, was_loose) == was_loose:
            return False
        if was_loose:
            memory, allowed = self._usual_memory
            self._choose({}, memory)
            self.keep_within(allowed)
            return True
        self._usual_memory = self._memory, self.bytes_needed
        try:
            self._choose(self._possible_tails, self.bytes_needed + self._spare)
        except ShortOfMemoryError as error:
            self._choose({}, self._usual_memory[0])
            raise MemoryError(
                f"psi4_lpbevvv: a loosely bound electron needs a finer nonlocal grid, of {error.bytes_needed / MIB:.0f}"
                " MiB. Give the job eight times that memory, or use lpbevv."
            ) from None
        return True

    def require_sound(self, build: Build, is_self_consistent: bool) -> None:
        """Refuse the term's last build, at the end of an SCF, unless it is the functional's value."""
        if is_self_consistent:
            require_no_collapse(build.flatness, len(self.basis.atoms))
        if self.quadrature.fault:
            raise ValueError(self.quadrature.fault)

    def keep_within(self, memory: float) -> None:
        """Size the meshes and the batches for some bytes, or as near to them as the algorithm can come."""
        self._mesh_memory, self._missing_bytes = 0, 0
        if layout := self._layout:
            self._mesh_memory = int(np.clip(memory - self._fixed_bytes, layout.least_bytes, layout.most_bytes))
            if layout.fitting(self._mesh_memory)[0] < layout.fitting(np.inf)[0]:
                self._missing_bytes = layout.most_bytes - self._mesh_memory
        # Most jobs have no response, so batches of trial vectors get memory only where there is plenty.
        needed, points = self._fixed_bytes + self._mesh_memory, self.quadrature.grid.size
        shared = 8 * _DOUBLES_FOR_RESPONSE * points
        per_trial = 8 * (_DOUBLES_PER_TRIAL * points + (1 + self._pool.size) * self.basis.size**2)
        self._trials = int(np.clip((memory / 4 - needed - shared) // per_trial, 1, _MOST_TRIALS))
        self.bytes_needed: int = int(max(needed, min(needed + shared + self._trials * per_trial, memory)))

    @property
    def notes(self) -> list[str]:
        """What the user should be told of the choice."""
        notes = list(self._reasons)
        if self._missing_bytes > 0:
            notes.append(f"fmm may work in batches. It would be fastest with {self._missing_bytes / MIB:.0f} MiB more.")
        return notes

    @property
    def has_tails(self) -> bool:
        return bool(self._tails)

    def moved(self, centres: Floats) -> "Plan":
        """The same choices for nuclei that have moved a little. The grid keeps its axes, and no longer adapts."""
        out, (layout, counts_electrons) = copy(self), (self.quadrature.layout, self.quadrature.counts_electrons)
        assert layout is not None
        out.quadrature = Quadrature.of(layout.moved(centres), counts_electrons, "", self._pool)
        out.basis, out._possible_tails = self.basis.moved(centres), {}
        out.fitting_basis = self.fitting_basis and self.fitting_basis.moved(centres)
        return out

    def term(self, pool: ThreadPool, stopwatch: Stopwatch, symmetry: Floats | None = None) -> NonlocalTerm:
        """Build the large parts. `symmetry` has the operations of the host's point group, if it uses one."""
        self._symmetry = symmetry
        return NonlocalTerm(self.request.parameters, *self.made(pool), pool, stopwatch, self._trials, adapter=self)

    def made(self, pool: ThreadPool) -> tuple[Sampling, Summation]:
        (parameters, _, tolerance, fit), grid = self.request, self.quadrature.grid
        summation: Summation
        if self.fitting_basis:
            summation = fitting.FittedSum(parameters.beta, self.fitting_basis, grid, pool)
        elif self.algorithm == "fmm":
            summation = multilevel.MultilevelSum(parameters, grid.points, tolerance, pool, self._mesh_memory)
        else:
            images = None if self._symmetry is None else images_within(grid, self._symmetry)
            summation = direct_sum(parameters, grid.points, pool, images)
        if fit:  # It does not conserve the number of electrons, so the compensation term takes that from tr(DS).
            quadrature = replace(self.quadrature, counts_electrons=False)
            return Sampling(self.basis, quadrature, FittedOnGrid(fit, grid, pool)), summation
        return Sampling(self.basis, self.quadrature, BasisQuadrature(self.basis, grid, ACCURACY, pool)), summation

    def _choose(self, tails: Tails, memory: float) -> None:
        self._tails, self._memory = tails, memory
        self._reasons: list[str] = []
        self.fitting_basis: Basis | None = None
        self._layout: MeshLayout | None = None
        if not self._took_fit(self._host):
            self._take_points(self._host)
        self.keep_within(memory)
        if self.bytes_needed > memory:
            raise ShortOfMemoryError(self.algorithm, self.bytes_needed)

    def _took_fit(self, host: Host) -> bool:
        parameters, asked, *_ = self.request
        asked = asked or ("df" if host.names_fitting_basis else "")
        if asked not in ("", "df") or not parameters.separable:
            return False
        if not asked and len(self.basis.atoms) > LARGEST_FIT:
            self._reasons.append(f"Taking fmm, which is faster than df beyond {LARGEST_FIT} atoms.")
            return False
        if self._tails and not asked:
            self._reasons.append("Taking fmm, because a fit is less accurate for a loosely bound electron.")
            return False
        try:
            basis = host.fitting_basis(self._tails)
        except ValueError:
            if asked:
                raise
            self._reasons.append("Taking fmm, because the auxiliary basis of df lacks one of the elements.")
            return False
        self.quadrature = host.quadrature(fitted=True, thin=False, tails=self._tails)
        self._fixed_bytes = self._base_bytes(self.quadrature.nominal_size, self.basis.size)
        self._fixed_bytes += fitting.bytes_needed(basis, self._pool.size)
        if not asked and self._fixed_bytes > self._memory:
            self._reasons.append("Taking fmm, because df does not fit into the memory.")
            return False
        self.algorithm, self.fitting_basis = "df", basis
        return True

    def _take_points(self, host: Host) -> None:
        parameters, asked, tolerance, _ = self.request
        obstacle = asked != "direct" and obstacle_to_mesh(parameters, tolerance)
        if obstacle:
            self._reasons.append(f"Summing every pair of points, because {obstacle}.")
        every_point = asked == "direct" or bool(obstacle)
        thin = not (every_point or parameters.separable) and has_separate_cores(self.basis.centres)
        self.quadrature = quadrature = host.quadrature(fitted=False, thin=thin, tails=self._tails)
        few_points = not (asked or parameters.separable) and quadrature.nominal_size <= _LARGEST_DIRECT
        self.algorithm = "direct" if every_point or few_points else "fmm"
        most_functions = BasisQuadrature(self.basis, quadrature.grid, ACCURACY, self._pool).most_functions
        self._fixed_bytes = self._base_bytes(quadrature.grid.size, most_functions)
        if self.algorithm == "direct":
            self._fixed_bytes += 8 * 28 * quadrature.grid.size  # Its tiles and mirror images.
            return
        reaches = np.sqrt(packed_basis(self.basis, _EDGE).squared_atom_reach)
        spheres = multilevel.Spheres(self.basis.centres, reaches)
        layout = multilevel.expected_layout(parameters, tolerance, quadrature.grid.points, spheres, self._pool.size)
        self._fixed_bytes += multilevel.bytes_per_thread(parameters, tolerance) * self._pool.size
        self._layout = layout

    def _base_bytes(self, points: int, most_functions: int) -> int:
        """A bound on the arrays of a build or a gradient, without those of the summation."""
        size, threads, fit = self.basis.size, self._pool.size, self.request.density_fit
        for_density = fit.bytes_needed(size, threads) if fit else ACCURACY.bytes_needed(most_functions, size, threads)
        return 8 * (_DOUBLES_PER_POINT * points + _MATRICES * size**2) + for_density
