"""Direct cubature: every pair of points. It is exact on its grid, and the reference for the faster sums.

Each loop runs over a tile of sources that stays in the first-level cache, with scalar sums that vectorise.
Using the symmetry of a pair would save a quarter of the arithmetic and pay for it in stores. The tiles are
taken by index, since iterating over the array makes LLVM gather its rows, at five times the cost.
"""

from collections.abc import Callable

import numpy as np

from .._model.kernels import COUPLINGS, PAIR_PREFACTOR
from .._model.parameters import Parameters
from .._support.arrays import Floats, Ints, aligned
from .._support.jit import compiled
from .._support.threads import Team
from .interface import Forces, occupied

_TILE = 384
_TASK = 512
# The products u_n q_j that the couplings use, in the order of _separable_sums.
_N, _J = np.array([0, 1, 1, 2, 2, 2, 2]), np.array([0, 0, 1, 0, 1, 2, 3])


class DirectSum:
    """The O(N²) sum, for all four kernels. `points` is (3, point)."""

    def __init__(self, parameters: Parameters, points: Floats, team: Team) -> None:
        self._parameters, self._points, self._team = parameters, points, team
        self._parts = np.zeros(3)

    def potentials(self, weights: Floats, fields: Floats) -> Floats:
        out, active = np.zeros_like(fields), occupied(fields)
        self.add_potentials(weights, fields, active, active, out)
        return out

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        out, active = np.zeros(self._points.shape), occupied(fields)
        self.add_forces(weights, fields, active, active, out)
        return Forces(out)

    def add_potentials(self, weights: Floats, fields: Floats, targets: Ints, sources: Ints, out: Floats) -> None:
        """Add the potentials that some points feel from some others."""
        here, there = self._rows(weights, fields, targets), self._rows(weights, fields, sources)
        if self._parameters.separable:
            sums = self._run(_separable_sums, here, there, len(_N), self._parameters.beta)
            coupling = COUPLINGS[_N, :, _J]
            self._parts[:] = np.bincount(_N, np.einsum("ki,ip,kp->k", coupling, here[3:], sums))
            out[:, targets] += 2.0 * np.einsum("ki,kp->ip", coupling, sums)
            return
        eta, mu, omega = fields[0, targets], here[4] / here[5], here[5]
        sums = self._run(_pair_sums, here, there, 3)
        plain, by_kappa, by_omega = 2.0 * PAIR_PREFACTOR * omega * np.sqrt(omega) * sums
        out[0, targets] += plain
        out[1, targets] -= eta * omega * by_kappa
        if self._parameters.kernel == "vv10":
            out[2, targets] += eta * (1.5 * plain / omega - by_omega - mu * by_kappa)

    def add_forces(self, weights: Floats, fields: Floats, targets: Ints, sources: Ints, out: Floats) -> None:
        """Add the derivatives in some points of their interaction with some others."""
        here, there = self._rows(weights, fields, targets), self._rows(weights, fields, sources)
        if self._parameters.separable:
            mixed = np.einsum("ki,ip->kp", COUPLINGS[_N, :, _J], here[3:], order="C")
            out[:, targets] += self._run(_separable_forces, here, there, 3, self._parameters.beta, mixed)
        else:
            out[:, targets] += PAIR_PREFACTOR * here[3] * self._run(_pair_forces, here, there, 3)

    def parts(self) -> Floats:
        return self._parts

    def _rows(self, weights: Floats, fields: Floats, active: Ints) -> Floats:
        """Rows x, y, z, and then the weighted q, or wρ, κ and ω. rvv10 is vv10 with ω = 1, ρ = η and κ = μ."""
        if self._parameters.separable:
            rows = list(weights[active] * fields[:, active])
        else:
            eta, mu, omega = fields[:, active]
            if self._parameters.kernel == "rvv10":
                omega = np.ones_like(omega)
            rows = [weights[active] * eta * omega * np.sqrt(omega), mu * omega, omega]
        return np.array([*self._points[:, active], *rows])

    def _run(self, loop: Callable[..., None], here: Floats, sources: Floats, sums: int, *extra: object) -> Floats:
        count = sources.shape[1]
        tiles = -(-count // _TILE)
        padded = np.ones((len(sources), tiles * _TILE))
        padded[:, :count] = sources
        padded[3 : 7 if self._parameters.separable else 4, count:] = 0.0
        tiled = aligned(tiles, len(sources), _TILE)
        tiled[:] = padded.reshape(len(sources), tiles, _TILE).transpose(1, 0, 2)
        out = np.zeros((sums, here.shape[1]))
        self._team.over_ranges(lambda start, stop: loop(start, stop, here, tiled, out, *extra), here.shape[1], _TASK)
        return out


@compiled
def _separable_sums(start: int, stop: int, a: Floats, tiles: Floats, out: Floats, beta: float) -> None:
    for index in range(len(tiles)):
        tile = tiles[index]
        for i in range(start, stop):
            s00 = s10 = s11 = s20 = s21 = s22 = s23 = 0.0
            for j in range(_TILE):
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
            for j in range(_TILE):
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


@compiled
def _pair_sums(start: int, stop: int, a: Floats, tiles: Floats, out: Floats) -> None:
    """Σ wρ₂ / (g₁g₂(g₁ + g₂)) with g = ωs + κ, and minus its derivatives in κ₁ and ω₁."""
    for index in range(len(tiles)):
        tile = tiles[index]
        for i in range(start, stop):
            plain = by_kappa = by_omega = 0.0
            for j in range(_TILE):
                dx, dy, dz = a[0, i] - tile[0, j], a[1, i] - tile[1, j], a[2, i] - tile[2, j]
                s = dx * dx + dy * dy + dz * dz
                g1, g2 = a[5, i] * s + a[4, i], tile[5, j] * s + tile[4, j]
                both = g2 * (g1 + g2)
                inverse = 1.0 / (g1 * both)
                term = tile[3, j] * inverse
                slope = term * inverse * (both + g1 * g2)
                plain += term
                by_kappa += slope
                by_omega += slope * s
            for k, value in enumerate((plain, by_kappa, by_omega)):
                out[k, i] += value


@compiled
def _pair_forces(start: int, stop: int, a: Floats, tiles: Floats, out: Floats) -> None:
    for index in range(len(tiles)):
        tile = tiles[index]
        for i in range(start, stop):
            fx = fy = fz = 0.0
            for j in range(_TILE):
                dx, dy, dz = a[0, i] - tile[0, j], a[1, i] - tile[1, j], a[2, i] - tile[2, j]
                s = dx * dx + dy * dy + dz * dz
                g1, g2 = a[5, i] * s + a[4, i], tile[5, j] * s + tile[4, j]
                inverse = 1.0 / (g1 * g2 * (g1 + g2))
                growth = a[5, i] * g2 * (2.0 * g1 + g2) + tile[5, j] * g1 * (g1 + 2.0 * g2)
                slope = tile[3, j] * inverse * inverse * growth
                fx += slope * dx
                fy += slope * dy
                fz += slope * dz
            for k, value in enumerate((fx, fy, fz)):
                out[k, i] -= 4.0 * value
