"""Every pair of points, for the separable kernels."""

from collections.abc import Callable

import numpy as np

from ...._support.arrays import Floats, aligned
from ...._support.jit import compiled
from ...._support.threads import ThreadPool
from ...model.kernels import COUPLINGS
from ..interface import CHARGE, Forces, Sources

_TASK = 512
_TILE = 256  # Sources that stay in the first-level cache.
# The products u_n q_j that the couplings use, in the order of _separable_sums.
_N, _J = np.array([0, 1, 1, 2, 2, 2, 2]), np.array([0, 0, 1, 0, 1, 2, 3])
_COUPLING = COUPLINGS[_N, :, _J]


class SeparableSum:
    def __init__(self, beta: float, points: Floats, pool: ThreadPool) -> None:
        self._beta, self._points, self._pool = beta, points, pool

    def potentials(self, sources: Sources) -> Floats:
        self._sources, self._active = sources, np.flatnonzero(sources.fields[CHARGE])
        out, self._parts = self._applied(sources.fields)
        return out

    def response(self, changes: Floats) -> Floats:
        return np.array([self._applied(change)[0] for change in changes])

    def forces(self) -> Forces:
        out, rows = np.zeros(self._points.shape), self._rows(self._sources.fields)
        coupled = np.einsum("ki,ip->kp", _COUPLING, rows[3:], order="C")
        out[:, self._active] = self._run(_separable_forces, rows, 3, coupled)
        return Forces(out)

    def parts(self) -> Floats:
        return self._parts

    def _applied(self, fields: Floats) -> tuple[Floats, Floats]:
        """The potentials of some fields, and the three parts of their energy."""
        out, rows = np.zeros_like(fields), self._rows(fields)
        sums = self._run(_separable_sums, rows, len(_N))
        out[:, self._active] = 2.0 * np.einsum("ki,kp->ip", _COUPLING, sums)
        return out, np.bincount(_N, np.einsum("ki,ip,kp->k", _COUPLING, rows[3:], sums)).astype(float)

    def _rows(self, fields: Floats) -> Floats:
        """x, y, z and the weighted q."""
        active = self._active
        return np.array([*self._points[:, active], *self._sources.weights[active] * fields[:, active]])

    def _run(self, loop: Callable[..., None], rows: Floats, sums: int, *extra: Floats) -> Floats:
        tiles, out = _tiled(rows), np.zeros((sums, rows.shape[1]))
        self._pool.over_ranges(
            lambda start, stop: loop(start, stop, rows, tiles, out, self._beta, *extra), rows.shape[1], _TASK
        )
        return out


def _tiled(rows: Floats) -> Floats:
    """(row, point) as (tile, row, point), filled up with zeros.

    Compiled code must take the tiles by index: iterating over them makes LLVM gather the rows, at five times the cost.
    """
    count = -(-rows.shape[1] // _TILE)
    tiles = aligned(count, len(rows), _TILE)
    tiles[:] = np.pad(rows, ((0, 0), (0, -rows.shape[1] % _TILE))).reshape(len(rows), count, _TILE).transpose(1, 0, 2)
    return tiles


@compiled
def _separable_sums(start: int, stop: int, targets: Floats, tiles: Floats, out: Floats, beta: float) -> None:
    """Add Σ_sources u_n(s) w q_j to `out`, (product, point), at a range of targets.

    The rows of `targets`, (7, point), and of `tiles`, (tile, 7, source), are x, y, z and the four w q. The sum of each
    product is named after its n and j, and t is 1/(s + β).
    """
    for index in range(len(tiles)):
        tile = tiles[index]
        for i in range(start, stop):
            s00 = s10 = s11 = s20 = s21 = s22 = s23 = 0.0
            for j in range(_TILE):
                dx, dy, dz = targets[0, i] - tile[0, j], targets[1, i] - tile[1, j], targets[2, i] - tile[2, j]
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
def _separable_forces(
    start: int, stop: int, targets: Floats, tiles: Floats, out: Floats, beta: float, coupled: Floats
) -> None:
    """Add 4 Σ_sources (r − r_source) Σ_nj coupled_nj u_n′(s) w q_j, the derivative of E6 in a target r, to `out`.

    `out` is (3, point). `coupled`, (product, point), is Σ_i M_nij w q_i at the targets. The other shapes are those of
    _separable_sums().
    """
    for index in range(len(tiles)):
        tile = tiles[index]
        for i in range(start, stop):
            fx = fy = fz = 0.0
            for j in range(_TILE):
                dx, dy, dz = targets[0, i] - tile[0, j], targets[1, i] - tile[1, j], targets[2, i] - tile[2, j]
                s = dx * dx + dy * dy + dz * dz
                t = 1.0 / (s + beta)
                c0 = coupled[0, i] * tile[3, j]
                c1 = coupled[1, i] * tile[3, j] + coupled[2, i] * tile[4, j]
                c2 = (
                    coupled[3, i] * tile[3, j]
                    + coupled[4, i] * tile[4, j]
                    + coupled[5, i] * tile[5, j]
                    + coupled[6, i] * tile[6, j]
                )
                slope = (t * t) * (t * t) * (3.0 * c0 + beta * t * (4.0 * c1 + beta * t * 5.0 * c2))
                fx += slope * dx
                fy += slope * dy
                fz += slope * dz
            for k, value in enumerate((fx, fy, fz)):
                out[k, i] -= 4.0 * value
