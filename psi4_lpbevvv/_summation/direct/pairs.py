"""Every pair of points, for vv10 and rvv10. A pair is visited once and serves both of its points.

A tile is flat, so that LLVM can tell its rows apart: x, y, z, wρ, κ, ω, and the three sums that its points collect.
The other kernels are vv10 with another ω.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._model.kernels import PAIR_PREFACTOR, effective_omega
from ..._model.parameters import Parameters
from ..._support.arrays import Floats, Ints, aligned
from ..._support.jit import compiled
from ..._support.threads import Team
from ..interface import Forces, occupied
from .tiles import TILE, tiled

_X, _Y, _Z, _CHARGE, _KAPPA, _OMEGA, _FIRST, _SECOND, _THIRD = range(0, 9 * TILE, TILE)
_EMPTY_POINT = (0.0, 0.0, 0.0, 0.0, 1.0, 1.0, 0.0, 0.0, 0.0)
_TARGETS, _SOURCES = 16, 8  # The tiles of one task.
_Loop = Callable[[Floats, Floats, Floats], None]


class PairSum:
    def __init__(self, parameters: Parameters, points: Floats, team: Team) -> None:
        self._kernel, self._points, self._team = parameters.kernel, points, team

    def potentials(self, weights: Floats, fields: Floats) -> Floats:
        out, active = np.zeros_like(fields), occupied(fields)
        self.add_potentials(weights, fields, active, active[:0], out)
        return out

    def forces(self, weights: Floats, fields: Floats) -> Forces:
        out, active = np.zeros(self._points.shape), occupied(fields)
        self.add_forces(weights, fields, active, active[:0], out)
        return Forces(out)

    def parts(self) -> Floats:
        raise ValueError("Only a separable kernel has parts.")

    def add_potentials(self, weights: Floats, fields: Floats, chosen: Ints, others: Ints, out: Floats) -> None:
        """Add the potentials of every pair of these points, except the pairs of two `others`."""
        members = np.concatenate([chosen, others])
        rows = self._rows(weights, fields, members)
        eta, mu, omega = fields[0, members], fields[1, members], rows[5]
        sums = self._sums(_potential_loop, rows, len(chosen))
        plain, by_kappa, by_omega = 2.0 * PAIR_PREFACTOR * omega * np.sqrt(omega) * sums
        out[0, members] += plain
        out[1, members] -= eta * omega * by_kappa
        through_omega = eta * (1.5 * plain / omega - by_omega - mu * by_kappa)
        if self._kernel == "vv10":
            out[2, members] += through_omega
        elif self._kernel == "rvv10":
            out[1, members] -= through_omega / mu**2

    def add_forces(self, weights: Floats, fields: Floats, chosen: Ints, others: Ints, out: Floats) -> None:
        """Add the derivatives, in the points, of the energy of the same pairs."""
        members = np.concatenate([chosen, others])
        rows = self._rows(weights, fields, members)
        out[:, members] -= 4.0 * PAIR_PREFACTOR * self._sums(_force_loop, rows, len(chosen))

    def _rows(self, weights: Floats, fields: Floats, members: Ints) -> Floats:
        eta, mu, omega = fields[:, members]
        omega = effective_omega(self._kernel, mu, omega)
        return np.array([*self._points[:, members], weights[members] * eta * omega * np.sqrt(omega), mu * omega, omega])

    def _sums(self, loop: _Loop, rows: Floats, chosen: int) -> Floats:
        """The three sums of each point, over the pairs that have one of the first `chosen` points."""
        groups = [tiled(group, _EMPTY_POINT) for group in (rows[:, :chosen], rows[:, chosen:])]
        targets, count = len(groups[0]), sum(map(len, groups))
        tiles = np.concatenate(groups, out=aligned(count, len(_EMPTY_POINT), TILE))
        del groups
        for first in range(0, targets, _TARGETS):
            block = range(first, min(first + _TARGETS, targets))
            task = partial(_task, loop, tiles.reshape(count, -1), block)
            for collected in self._team.map(task, range(first, count, _SOURCES)):
                tiles[first : block.stop, 6:] += collected
        sums = tiles[:, 6:].transpose(1, 0, 2).reshape(3, -1)
        return np.hstack([sums[:, :chosen], sums[:, targets * TILE :][:, : rows.shape[1] - chosen]])


def _task(loop: _Loop, tiles: Floats, targets: range, start: int) -> Floats:
    """Some source tiles, which are this task's alone, with the targets up to them. Returns the targets' sums."""
    collected = np.zeros((len(targets) + 1, 3, TILE))
    for source in range(start, min(start + _SOURCES, len(tiles))):
        before = min(source, targets.stop) - targets.start
        loop(tiles[targets.start : targets.start + before], tiles[source], collected)
        if source in targets:  # Within a tile, each pair comes twice, so one side is thrown away.
            loop(tiles[source : source + 1], tiles[source], collected[-1:])
    return collected[:-1]


@compiled
def _potential_loop(targets: Floats, tile: Floats, out: Floats) -> None:
    """Σ wρ₂ / (g₁g₂(g₁ + g₂)) with g = ωs + κ, and minus its derivatives in κ₁ and ω₁."""
    for index in range(len(targets)):
        for i in range(TILE):
            x, y, z = targets[index, _X + i], targets[index, _Y + i], targets[index, _Z + i]
            charge, kappa, omega = targets[index, _CHARGE + i], targets[index, _KAPPA + i], targets[index, _OMEGA + i]
            plain = by_kappa = by_omega = 0.0
            for j in range(TILE):
                dx, dy, dz = x - tile[_X + j], y - tile[_Y + j], z - tile[_Z + j]
                s = dx * dx + dy * dy + dz * dz
                g1, g2 = omega * s + kappa, tile[_OMEGA + j] * s + tile[_KAPPA + j]
                total, product = g1 + g2, g1 * g2
                inverse = 1.0 / (product * total)
                term1, term2 = tile[_CHARGE + j] * inverse, charge * inverse
                slope1, slope2 = term1 * inverse * (g2 * total + product), term2 * inverse * (g1 * total + product)
                plain += term1
                by_kappa += slope1
                by_omega += slope1 * s
                tile[_FIRST + j] += term2
                tile[_SECOND + j] += slope2
                tile[_THIRD + j] += slope2 * s
            for k, value in enumerate((plain, by_kappa, by_omega)):
                out[index, k, i] += value


@compiled
def _force_loop(targets: Floats, tile: Floats, out: Floats) -> None:
    """Minus half the derivative of Σ wρ₁ wρ₂ / (g₁g₂(g₁ + g₂)) in the position of point 1."""
    for index in range(len(targets)):
        for i in range(TILE):
            x, y, z = targets[index, _X + i], targets[index, _Y + i], targets[index, _Z + i]
            charge, kappa, omega = targets[index, _CHARGE + i], targets[index, _KAPPA + i], targets[index, _OMEGA + i]
            fx = fy = fz = 0.0
            for j in range(TILE):
                dx, dy, dz = x - tile[_X + j], y - tile[_Y + j], z - tile[_Z + j]
                s = dx * dx + dy * dy + dz * dz
                g1, g2 = omega * s + kappa, tile[_OMEGA + j] * s + tile[_KAPPA + j]
                inverse = 1.0 / (g1 * g2 * (g1 + g2))
                growth = omega * g2 * (2.0 * g1 + g2) + tile[_OMEGA + j] * g1 * (g1 + 2.0 * g2)
                slope = charge * tile[_CHARGE + j] * inverse * inverse * growth
                fx += slope * dx
                fy += slope * dy
                fz += slope * dz
                tile[_FIRST + j] -= slope * dx
                tile[_SECOND + j] -= slope * dy
                tile[_THIRD + j] -= slope * dz
            for k, value in enumerate((fx, fy, fz)):
                out[index, k, i] += value
