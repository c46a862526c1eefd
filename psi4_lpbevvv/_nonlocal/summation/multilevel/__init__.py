"""Multilevel summation on B-spline meshes: the O(N) algorithm that the options call fmm.

In go the points and their fields, and out come the potentials, their response and the forces.

1. The kernel is written as a sum of Gaussians in the distance, with a few functions of each point as their
   charges (expansion, channels; separable_expansion and tabulated_expansion make them for each kind of kernel).
2. The charges are spread on the occupied parts of a mesh (cells, patches, transfer).
3. Each Gaussian is applied on the coarsest mesh that resolves it (hierarchy, stencils).
4. The potentials are gathered at the points again.

The separable kernels are smooth, so that is all. The others are narrow in atomic cores, and the near pairs of
those points are summed directly (cores). Every step has its transpose on the way back, so the potentials are the
exact derivatives of the computed energy.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...._support.arrays import Floats
from ...._support.jit import compiled
from ...._support.threads import ThreadPool
from ...model.parameters import Parameters
from ..direct.pair_loops import NO_SWITCH, Switch
from ..direct.pair_sum import Pairs, add_own_response
from ..interface import CHARGE, KAPPA, OMEGA, Forces, Sources
from . import separable_expansion, tabulated_expansion, transfer
from .cells import CORE, EMPTY, SMOOTH, Cells, Kinds
from .channels import SECOND_DERIVATIVES, add_local_response
from .cores import CORE_DENSITY, RESOLVED_MU, switch_range
from .expansion import Expansion
from .layout import MeshLayout
from .mesh import MeshSum
from .patches import tighter_axes
from .stencils import Mesh
from .transfer import GATHER_FORCES, GATHER_POTENTIALS, GATHER_SECOND_DERIVATIVES

_POINTS_PER_TASK = 1 << 15
_HYSTERESIS = 1.02  # A point changes between core and smooth only once it is past the border by this factor.
_SAMPLE = 4096  # Points from which the number of near pairs is estimated.


def kernel_expansion(parameters: Parameters, tolerance: float, refinement: float = 1.0) -> tuple[Expansion, Switch]:
    """The part of a kernel that goes through the mesh, and the switch on the pairs with a core point, if it has any."""
    if parameters.separable:
        return separable_expansion.expansion(parameters.beta, tolerance), NO_SWITCH
    return tabulated_expansion.expansion(parameters.kernel, parameters.b, parameters.c, tolerance, refinement)


class Spheres(NamedTuple):
    """Where a molecule is expected to have density."""

    centres: Floats
    radii: Floats


def expected_layout(
    parameters: Parameters, tolerance: float, points: Floats, spheres: Spheres, threads: int
) -> MeshLayout:
    """The meshes of a sum over some points, before their density is known."""
    expansion, axes = kernel_expansion(parameters, tolerance)[0], tighter_axes(points)
    centres = spheres.centres if axes is None else spheres.centres @ axes
    corners = centres[:, None] + spheres.radii[:, None, None] * np.array([[-1.0], [1.0]])
    turned = points if axes is None else axes.T @ points
    corners = corners.clip(turned.min(axis=1), turned.max(axis=1))  # A very diffuse function reaches beyond the grid.
    return MeshLayout(expansion, np.floor(corners / expansion.spacing).astype(np.int64) + np.array([[0], [1]]), threads)


def near_pairs(parameters: Parameters, tolerance: float, refinement: float, points: Floats, sources: Sources) -> float:
    """An estimate, from a sample of the points, of the pairs that are left to the direct sum."""
    if parameters.separable:
        return 0.0
    spacing, count = tabulated_expansion.usual_spacing(parameters.b, parameters.c, tolerance), points.shape[1]
    sample = np.random.default_rng(0).integers(count, size=_SAMPLE)
    kinds = np.full(_SAMPLE, EMPTY, dtype=np.int8)
    own = Sources(sources.weights[sample], sources.fields.take(sample, axis=1), sources.rho[sample])
    _classify(0, _SAMPLE, own, RESOLVED_MU * (spacing / refinement) ** 2, kinds)
    cores, occupied = (KDTree(points.T[sample[chosen]]) for chosen in (kinds == CORE, kinds != EMPTY))
    found = cores.count_neighbors(occupied, switch_range(spacing) / refinement) - cores.n
    return float(found) * (count / _SAMPLE) ** 2


def bytes_per_thread(parameters: Parameters, tolerance: float) -> int:
    """For spreading and gathering, and for the products that mix the channels."""
    channels = kernel_expansion(parameters, tolerance)[0].sets[0]
    return transfer.bytes_per_thread(channels, _cube_side(parameters)) + (1 << 20)


def _cube_side(parameters: Parameters) -> int:
    """In cells: as large as lets the nodes around a run stay in the second-level cache."""
    return 16 if parameters.separable else 8


class MultilevelSum:
    """The sum for all kernels, to a tolerance. `points` is (3, point). The meshes keep within `memory` if they can."""

    def __init__(
        self,
        parameters: Parameters,
        points: Floats,
        tolerance: float,
        pool: ThreadPool,
        memory: float = math.inf,
        refinement: float = 1.0,
    ) -> None:
        self._parameters, self._tolerance, self._pool, self._memory = parameters, tolerance, pool, memory
        self._axes = tighter_axes(points)
        self._points = np.ascontiguousarray(points if self._axes is None else self._axes.T @ points)
        self._expansion, self._switch = kernel_expansion(parameters, tolerance, refinement)
        self._cells = Cells(self._points, self._expansion.spacing, _cube_side(parameters), pool)
        self._kinds = np.full(points.shape[1], EMPTY, dtype=np.int8)
        self._mesh: MeshSum | None = None
        self._has_cores = False
        self._near: Pairs | None = None
        self._kept: Mesh | None = None  # The last potentials on the mesh, which the forces use again.
        self._second_derivatives: Floats | None = None

    def layout(self, sources: Sources) -> MeshLayout | None:
        """Lay out the meshes for some sources, without allocating them. There are none if all points are empty."""
        largest_mu = 0.0 if self._parameters.separable else RESOLVED_MU * self._expansion.spacing**2
        changed = self._pool.over_ranges(
            lambda start, stop: _classify(start, stop, sources, largest_mu, self._kinds),
            len(self._kinds),
            _POINTS_PER_TASK,
        )
        if any(changed):
            runs = self._cells.runs(self._kinds)
            occupied = any(len(own.spans) for own in runs)
            self._mesh = MeshSum(self._expansion, runs, self._memory, self._pool) if occupied else None
            self._near, self._has_cores = None, len(runs[1].spans) > 0
        return self._mesh.layout if self._mesh else None

    def potentials(self, sources: Sources) -> Floats:
        self._sources, self._kept, self._second_derivatives = sources, None, None
        self._potentials = out = self._pool.zeros(*sources.fields.shape)
        if self.layout(sources) and self._has_cores:
            if self._near is None:
                core, smooth = self._pool.map(lambda kind: np.flatnonzero(self._kinds == kind), (CORE, SMOOTH))
                self._near = Pairs(self._points, core, smooth, self._switch, self._pool)
            self._near.add_potentials(sources, out)
        self._gather(GATHER_POTENTIALS, out)
        return out

    def response(self, changes: Floats) -> Floats:
        out = self._pool.zeros(*changes.shape)
        if self._mesh is None:
            return out
        if not self._parameters.separable:
            self._add_local_response(changes, out)
        self._kept = None  # Its memory is needed.
        for change, result in zip(changes, out, strict=True):
            for batch in self._mesh.batches:
                on_mesh = self._mesh.potentials(batch, self._sources, change)
                self._mesh.gather(batch, on_mesh, self._sources, GATHER_POTENTIALS, result)
                del on_mesh  # The next batch needs its memory.
        return out

    def forces(self) -> Forces:
        out = self._pool.zeros(*self._points.shape)
        if self._near:
            self._near.add_forces(self._sources, out)
        self._gather(GATHER_FORCES, out)
        return Forces(out if self._axes is None else self._axes @ out)

    def parts(self) -> Floats:
        """The r⁻⁶ and r⁻⁸ parts are summed on the mesh, with no gathering. The r⁻¹⁰ part is the rest of E6."""
        weights, fields, _ = self._sources
        total = 0.5 * float(np.einsum("p,ip,ip->", weights, fields, self._potentials))
        parts = [0.0, 0.0]
        if self._mesh:
            charges = self._mesh.charges(self._expansion, self._sources)
            for n in range(2):
                own = separable_expansion.expansion(self._parameters.beta, self._tolerance, (n,))
                parts[n] = 0.5 * float(np.vdot(charges.values, self._mesh.convolved(own, [charges]).values))
        return np.array([*parts, total - sum(parts)])

    def _gather(self, wanted: int, out: Floats) -> None:
        """Add what the mesh gives for the last sources."""
        if self._mesh is None:
            return
        batches = self._mesh.batches
        if len(batches) == 1 and self._kept is None:
            self._kept = self._mesh.potentials(batches[0], self._sources)
        for batch in batches:
            on_mesh = self._kept or self._mesh.potentials(batch, self._sources)
            self._mesh.gather(batch, on_mesh, self._sources, wanted, out)
            del on_mesh  # The next batch needs its memory.

    def _add_local_response(self, changes: Floats, out: Floats) -> None:
        """Add the part of the response that needs no new mesh."""
        count = changes.shape[2]
        if self._second_derivatives is None:
            self._second_derivatives = self._pool.zeros(SECOND_DERIVATIVES, count)
            self._gather(GATHER_SECOND_DERIVATIVES, self._second_derivatives)
        for change, result in zip(changes, out, strict=True):
            kernel = partial(add_local_response, self._second_derivatives, change, result)
            self._pool.over_ranges(kernel, count, _POINTS_PER_TASK)
        if self._near:
            self._near.add_response(self._sources, changes, out)
        add_own_response(self._sources, self._potentials, changes, out, self._pool)


@compiled
def _classify(start: int, stop: int, sources: Sources, largest_mu: float, kinds: Kinds) -> bool:
    """Tell empty, smooth and core points apart, and say whether any has changed its kind.

    A point just at the edge of a core keeps its kind, so that the energy is smooth as an SCF converges.

    `kinds` is (point,). A point is in a core if μ = κ/ω is below `largest_mu` and ρ is above CORE_DENSITY.
    """
    changed = False
    for k in range(start, stop):
        margin = _HYSTERESIS if kinds[k] == CORE else 1.0 / _HYSTERESIS if kinds[k] == SMOOTH else 1.0
        narrow = sources.fields[KAPPA, k] < margin * largest_mu * sources.fields[OMEGA, k]
        in_core = narrow and margin * sources.rho[k] > CORE_DENSITY
        kind = EMPTY if sources.fields[CHARGE, k] == 0.0 else CORE if in_core else SMOOTH
        changed |= kind != kinds[k]
        kinds[k] = kind
    return changed
