"""From points anywhere in a cell to its uniform mesh and back, as in the smooth particle-mesh Ewald method.

A mesh cannot integrate an all-electron density, but it can hold the kernel, which is far wider than a core. So each
point's charge is spread onto the nearest nodes by a B-spline along each axis, whose transform is then divided out.
"""

import numpy as np
from scipy.interpolate import BSpline

from ...._support.arrays import Floats, Ints
from ...._support.jit import compiled
from ...._support.threads import ThreadPool
from .lattice import Lattice

_ORDER = 6
_POINTS_PER_TASK = 4096


class Spreading:
    """For `points`, (3, point), which may lie in any image of the cell."""

    def __init__(self, lattice: Lattice, points: Floats, pool: ThreadPool) -> None:
        self._shape, self._pool = lattice.shape, pool
        in_steps = np.linalg.solve(lattice.cell.T, points).T * lattice.shape
        nodes = np.floor(in_steps)[..., None] + np.arange(1 - _ORDER // 2, 1 + _ORDER // 2)
        spline = BSpline.basis_element(np.arange(_ORDER + 1.0) - _ORDER // 2)
        self._splines = np.ascontiguousarray(spline(in_steps[..., None] - nodes))
        self._nodes = np.ascontiguousarray(nodes.astype(np.int64) % np.array(lattice.shape)[:, None])
        frequencies = *map(np.fft.fftfreq, lattice.shape[:2]), np.fft.rfftfreq(lattice.shape[2])
        self.deconvolution: Floats = np.einsum("i,j,k->ijk", *(np.sinc(own) ** -_ORDER for own in frequencies))
        """The factor for a real transform of the mesh, after to_mesh() and before from_mesh()."""

    def to_mesh(self, charges: Floats) -> Floats:
        """From (point, channel) to (n₁, n₂, n₃, channel). The sum of each channel is kept."""
        out = self._pool.zeros(*self._shape, charges.shape[1])
        _add_to_mesh(self._nodes, self._splines, np.ascontiguousarray(charges), out)
        return out

    def from_mesh(self, potentials: Floats) -> Floats:
        """The transpose of to_mesh()."""
        out = np.zeros((len(self._nodes), potentials.shape[3]))
        arguments = self._nodes, self._splines, np.ascontiguousarray(potentials), out
        self._pool.over_ranges(lambda start, stop: _interpolate(start, stop, *arguments), len(out), _POINTS_PER_TASK)
        return out


@compiled
def _add_to_mesh(nodes: Ints, splines: Floats, charges: Floats, mesh: Floats) -> None:
    """mesh[n_i, n_j, n_k, c] += Σ_p s_i s_j s_k charges[p, c]. The nodes n and splines s are (point, axis, order)."""
    for p in range(len(charges)):
        for i in range(_ORDER):
            for j in range(_ORDER):
                for k in range(_ORDER):
                    share = splines[p, 0, i] * splines[p, 1, j] * splines[p, 2, k]
                    x, y, z = nodes[p, 0, i], nodes[p, 1, j], nodes[p, 2, k]
                    for channel in range(charges.shape[1]):
                        mesh[x, y, z, channel] += share * charges[p, channel]


@compiled
def _interpolate(start: int, stop: int, nodes: Ints, splines: Floats, mesh: Floats, out: Floats) -> None:
    """out[p, c] += Σ_ijk s_i s_j s_k mesh[n_i, n_j, n_k, c] for some points, with the shapes of _add_to_mesh()."""
    for p in range(start, stop):
        for i in range(_ORDER):
            for j in range(_ORDER):
                for k in range(_ORDER):
                    share = splines[p, 0, i] * splines[p, 1, j] * splines[p, 2, k]
                    x, y, z = nodes[p, 0, i], nodes[p, 1, j], nodes[p, 2, k]
                    for channel in range(out.shape[1]):
                        out[p, channel] += share * mesh[x, y, z, channel]
