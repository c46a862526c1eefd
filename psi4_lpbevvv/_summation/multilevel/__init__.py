"""Multilevel summation on B-spline meshes: the O(N) algorithm that the options call fmm.

The kernel is a sum of Gaussians (expansion). The points are spread on the occupied parts of a mesh (patches,
transfer), and each Gaussian is applied on the coarsest mesh that resolves it (hierarchy). The separable kernels are
smooth, so there is no near field. Every step has its transpose on the way back, so the potentials are the exact
derivatives of the computed energy.
"""

from collections.abc import Callable

import numpy as np

from ..._model.parameters import Parameters
from ..._support.arrays import Floats, Ints, accumulator
from ..._support.threads import Team
from ..direct.pairs import PairSum
from ..interface import Forces, occupied
from . import hierarchy, pairs, separable
from .expansion import Expansion
from .mesh import CHARGES_PER_STEP, LONGEST_PATCH, Mesh
from .patches import tighter_axes
from .splines import ORDER

_REACH, _SOFT_REACH = 10.0, 13.0  # In bohr: how far from the atoms the density stays above the cut-off.


def bytes_needed(parameters: Parameters, tolerance: float, centres: Floats, threads: int, soft: bool = False) -> int:
    """An estimate for a molecule: three copies of its meshes, and for each thread a patch and its neighbours.

    The density of a `soft` molecule, one with an alkali metal or the like, reaches further.
    """
    expansion = _expansion(parameters, tolerance)
    side = 2.0 * (_SOFT_REACH if soft else _REACH) + ORDER * expansion.spacing
    box = (np.ptp(centres, axis=0) + side) / expansion.spacing
    nodes = min(np.prod(box), len(centres) * (side / expansion.spacing) ** 3)
    channels, patch = expansion.channels.count, float(LONGEST_PATCH + ORDER) ** 3
    rows = hierarchy.BATCH * max(len(gaussian.strengths) for gaussian in expansion.levels(side)[0]) + 2
    halo = (channels + rows / 2) * min(nodes, 4 * patch) if box.max() > LONGEST_PATCH else 0.0
    return int(8 * (3 * channels * nodes + threads * (rows * min(nodes, patch) + halo + 2 * CHARGES_PER_STEP)))


def _expansion(parameters: Parameters, tolerance: float) -> Expansion:
    if parameters.separable:
        return separable.expansion(parameters.beta, tolerance)
    return pairs.expansion(parameters.kernel, parameters.b, parameters.c, tolerance)


class MultilevelSum:
    """The sum for all four kernels, to a tolerance. `points` is (3, point)."""

    def __init__(self, parameters: Parameters, points: Floats, tolerance: float, team: Team) -> None:
        self._team, self._axes = team, tighter_axes(points)
        self._points = np.ascontiguousarray(points.T if self._axes is None else points.T @ self._axes)
        self._parameters, self._tolerance = parameters, tolerance
        self._cores = PairSum(parameters, self._points.T, team)
        self._expansion = _expansion(parameters, tolerance)
        self._last = np.zeros(0), np.zeros((4, 0))

    def potentials(self, weights: Floats, fields: Floats) -> Floats:
        self._last = weights, fields
        out = accumulator(*fields.shape)
        self._add(Mesh.add_potentials, self._cores.add_potentials, weights, fields, out)
        return out

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        out = accumulator(3, len(weights))
        self._add(Mesh.add_forces, self._cores.add_forces, weights, fields, out)
        return Forces(out if self._axes is None else self._axes @ out)

    def parts(self) -> Floats:
        weights, fields = self._last
        potentials, active = np.zeros((3, *fields.shape)), occupied(fields)
        if len(active):
            mesh = self._mesh(active)
            for n, out in enumerate(potentials):
                expansion = separable.expansion(self._parameters.beta, self._tolerance, (n,))
                mesh.add_potentials(expansion, weights, fields, out)
        return 0.5 * np.tensordot(potentials, weights * fields, 2)

    def _add(
        self, on_mesh: Callable[..., None], directly: Callable[..., None], weights: Floats, fields: Floats, out: Floats
    ) -> None:
        """Pairs of smooth points go through the mesh. Only vv10 and rvv10 have other points, in atomic cores."""
        smooth = active = occupied(fields)
        if not self._parameters.separable:
            in_core = pairs.in_core(self._expansion.spacing, fields[:, active])
            core, smooth = active[in_core], active[~in_core]
            if len(core):
                directly(weights, fields, core, smooth, out)
        if len(smooth):
            on_mesh(self._mesh(smooth), self._expansion, weights, fields, out)

    def _mesh(self, active: Ints) -> Mesh:
        return Mesh(self._expansion.spacing, self._points, active, self._team)
