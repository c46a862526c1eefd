"""Becke's partition of space among the atoms, and its derivative.

Atom i has the cell function Π_j s(ν_ij), where μ = (r_i − r_j)/R_ij, ν = μ + a_ij (1 − μ²), and s is a step
made of three nested cubics. A point of atom i gets that atom's share of the sum of all cell functions.
"""

import math

import numpy as np

from .._support.arrays import Floats, Ints
from .._support.jit import compiled, inlined
from .._support.threads import Team

_CHUNK = 128
_POINTS_PER_TASK = 8192


def size_adjustments(sizes: Floats) -> Floats:
    """Becke's a_ij, which moves each boundary so that the cells have these relative sizes."""
    ratio = sizes[:, None] / sizes[None, :]
    return np.clip((1.0 - ratio**2) / (4.0 * ratio), -0.5, 0.5)  # type: ignore[no-any-return]


def shares(points: Floats, owners: Ints, centres: Floats, adjustments: Floats, team: Team) -> Floats:
    """The share of each point's own atom."""
    out = np.empty(len(owners))
    team.over_ranges(
        lambda start, stop: _shares(start, stop, points, owners, centres, adjustments, out),
        len(owners),
        _POINTS_PER_TASK,
    )
    return out


def forces(
    points: Floats, owners: Ints, centres: Floats, adjustments: Floats, energies: Floats, team: Team
) -> tuple[Floats, Floats]:
    """Derivatives of Σ energies · ln(share): in the points, (3, point), and in the centres, (atom, 3)."""
    on_points = np.zeros_like(points)
    on_centres = team.over_ranges(
        lambda start, stop: _forces(start, stop, points, owners, centres, adjustments, energies, on_points),
        len(owners),
        _POINTS_PER_TASK,
    )
    return on_points, np.sum(on_centres, axis=0)


@inlined
def _step(mu: float, a: float) -> tuple[float, float]:
    """s, and ds/dμ."""
    x, slope = mu + a * (1.0 - mu * mu), 1.0 - 2.0 * a * mu
    for _ in range(3):
        x, slope = x * (1.5 - 0.5 * x * x), slope * 1.5 * (1.0 - x * x)
    return 0.5 - 0.5 * x, -0.5 * slope


@inlined
def _length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)


@inlined
def _distance(at: Floats, i: int, j: int) -> float:
    return _length(at[i, 0] - at[j, 0], at[i, 1] - at[j, 1], at[i, 2] - at[j, 2])


@compiled
def _cells(points: Floats, start: int, count: int, centres: Floats, a: Floats, r: Floats, cell: Floats) -> None:
    """Distances to all atoms and the shares of all atoms, both (atom, point), for one chunk."""
    x, y, z = points[0, start:], points[1, start:], points[2, start:]
    total = np.zeros(_CHUNK)
    for i in range(len(centres)):
        own, cx, cy, cz = cell[i], centres[i, 0], centres[i, 1], centres[i, 2]
        for p in range(count):
            r[i, p], own[p] = _length(x[p] - cx, y[p] - cy, z[p] - cz), 1.0
        for j in range(i):
            inverse = 1.0 / _distance(centres, i, j)
            adjustment, other = a[i, j], cell[j]
            for p in range(count):
                s = _step((r[i, p] - r[j, p]) * inverse, adjustment)[0]
                own[p] = own[p] * s if own[p] > 1e-200 else 0.0  # Denormal products are slow.
                other[p] = other[p] * (1.0 - s) if other[p] > 1e-200 else 0.0
    for i in range(len(centres)):
        for p in range(count):
            total[p] += cell[i, p]
    for i in range(len(centres)):
        for p in range(count):
            cell[i, p] /= total[p]


@compiled
def _shares(start: int, stop: int, points: Floats, owners: Ints, centres: Floats, a: Floats, out: Floats) -> None:
    r, cell = np.empty((len(centres), _CHUNK)), np.empty((len(centres), _CHUNK))
    for first in range(start, stop, _CHUNK):
        count = min(_CHUNK, stop - first)
        _cells(points, first, count, centres, a, r, cell)
        for p in range(count):
            out[first + p] = cell[owners[first + p], p]


@compiled
def _forces(
    start: int, stop: int, points: Floats, owners: Ints, centres: Floats, a: Floats, energies: Floats, out: Floats
) -> Floats:
    """Reverse-mode differentiation: from each ln(cell), through the pairs, to the distances r_i and R_ij."""
    atoms = len(centres)
    on_centres = np.zeros((atoms, 3))
    r, by_cell, by_r = np.empty((atoms, _CHUNK)), np.empty((atoms, _CHUNK)), np.empty((atoms, _CHUNK))
    for first in range(start, stop, _CHUNK):
        count = min(_CHUNK, stop - first)
        _cells(points, first, count, centres, a, r, by_cell)
        for i in range(atoms):
            for p in range(count):
                by_cell[i, p] = energies[first + p] * ((owners[first + p] == i) - by_cell[i, p])
                by_r[i, p] = 0.0
            for j in range(i):
                inverse = 1.0 / _distance(centres, i, j)
                adjustment, own, other, by_length = a[i, j], by_r[i], by_r[j], 0.0
                for p in range(count):
                    mu = (r[i, p] - r[j, p]) * inverse
                    s, slope = _step(mu, adjustment)
                    pull = by_cell[i, p] / max(s, 1e-15) - by_cell[j, p] / max(1.0 - s, 1e-15)
                    pull *= slope * inverse
                    own[p] += pull
                    other[p] -= pull
                    by_length -= pull * mu
                for axis in range(3):
                    force = by_length * inverse * (centres[i, axis] - centres[j, axis])
                    on_centres[i, axis] += force
                    on_centres[j, axis] -= force
        for i in range(atoms):
            for axis in range(3):
                x, pushed, centre, total = points[axis, first:], out[axis, first:], centres[i, axis], 0.0
                for p in range(count):
                    force = by_r[i, p] * (x[p] - centre) / max(r[i, p], 1e-100)
                    pushed[p] += force
                    total += force
                on_centres[i, axis] -= total
    return on_centres
