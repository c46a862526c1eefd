"""Every pair of points, for the separable kernels."""

from collections.abc import Callable

import numpy as np

from ..._model.kernels import COUPLINGS
from ..._support.arrays import Floats, Ints
from ..._support.jit import compiled
from ..._support.threads import Team
from ..interface import Forces, occupied
from .tiles import TILE, tiled

_TASK = 512
# The products u_n q_j that the couplings use, in the order of _separable_sums.
_N, _J = np.array([0, 1, 1, 2, 2, 2, 2]), np.array([0, 0, 1, 0, 1, 2, 3])
_COUPLING = COUPLINGS[_N, :, _J]


class SeparableSum:
    def __init__(self, beta: float, points: Floats, team: Team) -> None:
        self._beta, self._points, self._team = beta, points, team
        self._parts = np.zeros(3)

    def potentials(self, weights: Floats, fields: Floats) -> Floats:
        out, active = np.zeros_like(fields), occupied(fields)
        rows = self._rows(weights, fields, active)
        sums = self._run(_separable_sums, rows, len(_N))
        self._parts[:] = np.bincount(_N, np.einsum("ki,ip,kp->k", _COUPLING, rows[3:], sums))
        out[:, active] = 2.0 * np.einsum("ki,kp->ip", _COUPLING, sums)
        return out

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        out, active = np.zeros(self._points.shape), occupied(fields)
        rows = self._rows(weights, fields, active)
        out[:, active] = self._run(_separable_forces, rows, 3, np.einsum("ki,ip->kp", _COUPLING, rows[3:], order="C"))
        return Forces(out)

    def parts(self) -> Floats:
        return self._parts

    def _rows(self, weights: Floats, fields: Floats, active: Ints) -> Floats:
        """x, y, z and the weighted q."""
        return np.array([*self._points[:, active], *weights[active] * fields[:, active]])

    def _run(self, loop: Callable[..., None], rows: Floats, sums: int, *extra: Floats) -> Floats:
        tiles, out = tiled(rows, (0.0,) * len(rows)), np.zeros((sums, rows.shape[1]))
        self._team.over_ranges(
            lambda start, stop: loop(start, stop, rows, tiles, out, self._beta, *extra), rows.shape[1], _TASK
        )
        return out


@compiled
def _separable_sums(start: int, stop: int, a: Floats, tiles: Floats, out: Floats, beta: float) -> None:
    for index in range(len(tiles)):
        tile = tiles[index]
        for i in range(start, stop):
            s00 = s10 = s11 = s20 = s21 = s22 = s23 = 0.0
            for j in range(TILE):
                dx, dy, dz = a[0, i] - tile[0, j], a[1, i] - tile[1, j], a[2, i] - tile[2, j]
                t = 1.0 / (dx * dx + dy * dy + dz * dz + beta)
                u0 = t * t * t
                u1 = u0 * t
                u2 = u1 * t
                s00 += u0 * tile[3, j]
                s10 += u1 * tile[3, j]
                s11 += u1 * tile[4, j]
                s20 += u2 * tile[3, j]
                s21 += u2 * tile[4, j]
                s22 += u2 * tile[5, j]
                s23 += u2 * tile[6, j]
            b2 = beta * beta
            for k, value in enumerate((s00, beta * s10, beta * s11, b2 * s20, b2 * s21, b2 * s22, b2 * s23)):
                out[k, i] += value


@compiled
def _separable_forces(start: int, stop: int, a: Floats, tiles: Floats, out: Floats, beta: float, m: Floats) -> None:
    for index in range(len(tiles)):
        tile = tiles[index]
        for i in range(start, stop):
            fx = fy = fz = 0.0
            for j in range(TILE):
                dx, dy, dz = a[0, i] - tile[0, j], a[1, i] - tile[1, j], a[2, i] - tile[2, j]
                s = dx * dx + dy * dy + dz * dz
                t = 1.0 / (s + beta)
                c0 = m[0, i] * tile[3, j]
                c1 = m[1, i] * tile[3, j] + m[2, i] * tile[4, j]
                c2 = m[3, i] * tile[3, j] + m[4, i] * tile[4, j] + m[5, i] * tile[5, j] + m[6, i] * tile[6, j]
                slope = (t * t) * (t * t) * (3.0 * c0 + beta * t * (4.0 * c1 + beta * t * 5.0 * c2))
                fx += slope * dx
                fy += slope * dy
                fz += slope * dz
            for k, value in enumerate((fx, fy, fz)):
                out[k, i] -= 4.0 * value
