"""Multilevel summation on B-spline meshes: the O(N) algorithm that the options call fmm.

The kernel is a sum of Gaussians (bands). The points are spread on the occupied parts of a mesh (patches,
transfer), and each Gaussian is applied on the coarsest mesh that resolves it (hierarchy). The kernels are smooth,
so there is no near field. Every step has its transpose on the way back, so the potentials are the exact
derivatives of the computed energy.
"""

import numpy as np

from ..._model.parameters import Parameters
from ..._support.arrays import Floats, Ints
from ..._support.threads import Team
from ..interface import Forces, occupied
from . import pairs, separable
from .bands import Band
from .mesh import Mesh


class MultilevelSum:
    """The sum for all four kernels, to a relative tolerance. `points` is (3, point)."""

    def __init__(self, parameters: Parameters, points: Floats, tolerance: float, team: Team) -> None:
        self._points, self._team = np.ascontiguousarray(points.T), team
        self._beta, self._tolerance = parameters.beta, tolerance
        if parameters.separable:
            self._bands: tuple[Band, ...] = (separable.band(parameters.beta, tolerance),)
        else:
            self._bands = pairs.bands(parameters.kernel, parameters.b, parameters.c, tolerance)
        self._last = np.zeros(0), np.zeros((4, 0))

    def potentials(self, weights: Floats, fields: Floats) -> Floats:
        self._last = weights, fields
        return self._potentials(self._bands, weights, fields)

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        out, active = np.zeros((3, len(weights))), occupied(fields)
        for band in self._bands if len(active) else ():
            self._mesh(band, active).add_forces(band, weights, fields, out)
        return Forces(out)

    def parts(self) -> Floats:
        weights, fields = self._last
        bands = (separable.band(self._beta, self._tolerance, (n,)) for n in range(3))
        return np.array([0.5 * np.vdot(weights * fields, self._potentials((b,), weights, fields)) for b in bands])

    def _potentials(self, bands: tuple[Band, ...], weights: Floats, fields: Floats) -> Floats:
        out, active = np.zeros(fields.shape), occupied(fields)
        for band in bands if len(active) else ():
            self._mesh(band, active).add_potentials(band, weights, fields, out)
        return out

    def _mesh(self, band: Band, active: Ints) -> Mesh:
        return Mesh(band.spacing, self._points, active, self._team)
