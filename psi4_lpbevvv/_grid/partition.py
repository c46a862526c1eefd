"""Becke's partition of space among the atoms, made local, and its derivative.

Becke gives atom i the cell function Π_j s(ν_ij), where μ = (r_i − r_j)/R_ij, ν = μ + a_ij (1 − μ²), and s is a
step made of three nested cubics. A point of atom i gets that atom's share of the sum of all cell functions.

Every atom is in every product, so that costs N³. Here an atom fades out as it gets further from the point than
the nearest atom is:

    cell_i = t_i Π_j (1 − t_j (1 − s_ij))      t_j = fade((r_j − d) / reach)      d = −τ ln Σ_j exp(−r_j/τ)

This is smooth in the geometry, and with an infinite reach it is Becke's. Most cells are negligible after their
first few factors, and are given up there.
"""

import math
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats, Ints, scratch
from .._support.atomics import tasks_from
from .._support.exponential import exp_minus
from .._support.jit import compiled, inlined
from .._support.threads import ThreadPool
from .blocks import BLOCK, enclosing_box, smallest, squared_gap, task_count, task_range

_SOFTNESS = 0.4  # τ, in bohr.
_FADING = 0.4  # The last part of the reach, over which t falls from 1 to 0.


class Atoms(NamedTuple):
    """Centres, (atom, 3), the relative sizes of their cells, the reach in bohr, and the share that counts as none."""

    centres: Floats
    sizes: Floats
    reach: float
    negligible: float = 1e-9


class OwnedPoints(NamedTuple):
    """Points in compact blocks, (3, point), the blocks' bounding boxes, and the atom that each point belongs to."""

    points: Floats
    boxes: Floats
    owners: Ints


class _Near(NamedTuple):
    """The atoms that matter to one block, nearest first, and their values, (atom, point)."""

    atoms: Ints
    distances: Floats
    softmin_weights: Floats  # ∂d/∂r_j
    fades: Floats
    fade_slopes: Floats


def shares(grid: OwnedPoints, atoms: Atoms, pool: ThreadPool) -> Floats:
    """The share of each point's own atom."""
    out = np.empty(len(grid.owners))
    pool.run_tasks(_shares, task_count(grid.boxes), grid, atoms, out)
    return out


def forces(grid: OwnedPoints, atoms: Atoms, energies: Floats, on_points: Floats, pool: ThreadPool) -> Floats:
    """The derivatives of Σ energies · ln(share). Add those in the points, and return those in the centres."""
    on_centres = pool.run_tasks(_forces, task_count(grid.boxes), grid, atoms, energies, on_points)
    return np.sum(on_centres, axis=0)  # type: ignore[no-any-return]


@inlined
def _step(mu: float, adjustment: float) -> tuple[float, float]:
    """1 − s, and ds/dμ."""
    x, slope = mu + adjustment * (1.0 - mu * mu), 1.0 - 2.0 * adjustment * mu
    for _ in range(3):
        x, slope = x * (1.5 - 0.5 * x * x), slope * 1.5 * (1.0 - x * x)
    return 0.5 + 0.5 * x, -0.5 * slope


@inlined
def of_pair(at: Floats, sizes: Floats, i: int, j: int) -> tuple[float, float]:
    """1/R_ij, and Becke's a_ij, which moves the boundary so that the cells have their relative sizes."""
    squared = (at[i, 0] - at[j, 0]) ** 2 + (at[i, 1] - at[j, 1]) ** 2 + (at[i, 2] - at[j, 2]) ** 2
    adjustment = (sizes[j] ** 2 - sizes[i] ** 2) / (4.0 * sizes[i] * sizes[j])
    return 1.0 / math.sqrt(squared), min(max(adjustment, -0.5), 0.5)


@compiled
def _within_reach(atoms: Atoms, boxes: Floats, box: int, candidates: Ints) -> Ints:
    """The candidates that may be within reach of some point of a box.

    `boxes` is (box, low or high, 3). The candidates and the result are numbers of atoms.
    """
    at, nearest = atoms.centres, math.inf  # No point of the box has its nearest atom further away.
    for j in candidates:
        farthest = 0.0
        for axis in range(3):
            farthest += max(at[j, axis] - boxes[box, 0, axis], boxes[box, 1, axis] - at[j, axis]) ** 2
        nearest = min(nearest, farthest)
    limit, found, count = (math.sqrt(nearest) + atoms.reach) ** 2, np.empty_like(candidates), 0
    for j in candidates:
        found[count] = j
        count += squared_gap(boxes, box, at[j, 0], at[j, 1], at[j, 2]) < limit
    return found[:count]


@compiled
def near_atoms(grid: OwnedPoints, block: int, atoms: Atoms, candidates: Ints) -> _Near:
    """The candidates that are within reach of a block, with their distances r_j and fades t_j, (atom, BLOCK)."""
    found = _within_reach(atoms, grid.boxes, block, candidates)
    x, y, z = grid.points[0, block * BLOCK :], grid.points[1, block * BLOCK :], grid.points[2, block * BLOCK :]
    r, nearest = scratch(len(found) * BLOCK).reshape(-1, BLOCK), np.full(BLOCK, math.inf)
    for j in range(len(found)):
        cx, cy, cz = atoms.centres[found[j], 0], atoms.centres[found[j], 1], atoms.centres[found[j], 2]
        for p in range(BLOCK):
            r[j, p] = math.sqrt((x[p] - cx) ** 2 + (y[p] - cy) ** 2 + (z[p] - cz) ** 2)
            nearest[p] = min(nearest[p], r[j, p])
    excess, least = np.empty((1, BLOCK)), np.empty(len(found))
    for j in range(len(found)):
        for p in range(BLOCK):
            excess[0, p] = r[j, p] - nearest[p]
        least[j] = smallest(excess, 0)
    order = np.argsort(least)[: (least < atoms.reach).sum()]
    rows = scratch(4 * len(order) * BLOCK).reshape(4, -1, BLOCK)
    near = _Near(found[order], rows[0], rows[1], rows[2], rows[3])
    for j in range(len(order)):
        for p in range(BLOCK):
            rows[0, j, p] = r[order[j], p]
    _fade(near, nearest, atoms.reach)
    return near


@compiled
def _fade(near: _Near, nearest: Floats, reach: float) -> None:
    """Fill in t_j = 10u³ − 15u⁴ + 6u⁵, its derivative in r_j, and ∂d/∂r_j, each (atom, BLOCK).

    u = (d + reach − r_j) / (_FADING · reach), clipped to lie between 0 and 1. `nearest` is the least r_j, (BLOCK,).
    """
    _, r, weights, fades, slopes = near
    if reach == math.inf:
        weights[:], fades[:], slopes[:] = 0.0, 1.0, 0.0
        return
    total, rate = np.zeros(BLOCK), 1.0 / (_FADING * reach)
    for j in range(len(r)):
        for p in range(BLOCK):
            weights[j, p] = exp_minus((r[j, p] - nearest[p]) / _SOFTNESS)
            total[p] += weights[j, p]
    end = nearest - _SOFTNESS * np.log(total) + reach
    for j in range(len(r)):
        for p in range(BLOCK):
            u = min(max((end[p] - r[j, p]) * rate, 0.0), 1.0)
            weights[j, p] /= total[p]
            fades[j, p] = u * u * u * (10.0 + u * (6.0 * u - 15.0))
            slopes[j, p] = -30.0 * rate * (u * (1.0 - u)) ** 2


@compiled
def live_cells(near: _Near, atoms: Atoms) -> tuple[Ints, Floats]:
    """The near atoms that have a share in the block, and their shares, (atom, point).

    The share of atom i is cell_i / Σ_j cell_j, with cell_i = t_i Π_j (1 − t_j (1 − s_ij)). The atoms are returned as
    indices into `near`.
    """
    r, fades, count = near.distances, near.fades, len(near.atoms)
    cells, live, alive = scratch(count * BLOCK).reshape(-1, BLOCK), np.empty(count, dtype=np.int64), 0
    total = np.zeros(BLOCK)
    for i in range(count):
        cell, above = cells[alive], 1
        for p in range(BLOCK):
            cell[p] = fades[i, p]
        for j in range(count):
            if j != i:
                inverse, adjustment = of_pair(atoms.centres, atoms.sizes, near.atoms[i], near.atoms[j])
                for p in range(BLOCK):
                    cell[p] *= 1.0 - fades[j, p] * _step((r[i, p] - r[j, p]) * inverse, adjustment)[0]
            if j % 4 == 2:
                above = 0
                for p in range(BLOCK):
                    above += cell[p] > atoms.negligible * total[p]
                    cell[p] = cell[p] if cell[p] > 1e-200 else 0.0  # Denormal products are slow.
                if not above:
                    break
        if above:
            live[alive] = i
            alive += 1
            for p in range(BLOCK):
                total[p] += cell[p]
    for i in range(alive):
        for p in range(BLOCK):
            cells[i, p] /= max(total[p], 1e-250)
    return live[:alive], cells


@compiled
def _shares(queue: Ints, grid: OwnedPoints, atoms: Atoms, out: Floats) -> None:
    """out = cell_i / Σ_j cell_j, (point,), where i is the atom that the point belongs to."""
    everyone = np.arange(len(atoms.centres))
    for task in tasks_from(queue):
        first, last = task_range(grid.boxes, task)
        candidates = _within_reach(atoms, enclosing_box(grid.boxes, first, last), 0, everyone)
        for block in range(first, last):
            near = near_atoms(grid, block, atoms, candidates)
            live, cells = live_cells(near, atoms)
            owners, own = grid.owners[block * BLOCK :], out[block * BLOCK :]
            own[:BLOCK] = 0.0
            for row in range(len(live)):
                atom = near.atoms[live[row]]
                for p in range(BLOCK):
                    own[p] += cells[row, p] if owners[p] == atom else 0.0


@compiled
def _forces(queue: Ints, grid: OwnedPoints, atoms: Atoms, energies: Floats, on_points: Floats) -> Floats:
    """Differentiate Σ energies · ln(share): add to `on_points`, (3, point), and return the centres' part, (atom, 3).

    `energies` is (point,). The differentiation runs in reverse mode: from each ln(cell), through the pairs and fades,
    to the distances.
    """
    on_centres, everyone = np.zeros(atoms.centres.shape), np.arange(len(atoms.centres))
    for task in tasks_from(queue):
        first, last = task_range(grid.boxes, task)
        candidates = _within_reach(atoms, enclosing_box(grid.boxes, first, last), 0, everyone)
        for block in range(first, last):
            near, start = near_atoms(grid, block, atoms, candidates), block * BLOCK
            live, by_cell = live_cells(near, atoms)
            owners, own_energies = grid.owners[start:], energies[start:]
            for row in range(len(live)):
                atom = near.atoms[live[row]]
                for p in range(BLOCK):
                    delta = 1.0 if owners[p] == atom else 0.0
                    by_cell[row, p] = own_energies[p] * (delta - by_cell[row, p])
            by_distance = _through_cells(near, atoms, live, by_cell, on_centres)
            for j in range(len(near.atoms)):
                for axis in range(3):
                    x, point_forces, total = grid.points[axis, start:], on_points[axis, start:], 0.0
                    centre = atoms.centres[near.atoms[j], axis]
                    for p in range(BLOCK):
                        force = by_distance[j, p] * (x[p] - centre)
                        point_forces[p] += force
                        total += force
                    on_centres[near.atoms[j], axis] -= total
    return on_centres


@compiled
def _through_cells(near: _Near, atoms: Atoms, live: Ints, by_cell: Floats, on_centres: Floats) -> Floats:
    """From the derivatives in ln(cell), add those through R_ij to the centres. Return those in r_j, over r_j.

    `by_cell` is (row of `live`, BLOCK), `on_centres` is (atom, 3), and the result is (near atom, BLOCK).
    """
    r, fades, count = near.distances, near.fades, len(near.atoms)
    by_r, by_fade, by_own = np.zeros((count, BLOCK)), np.zeros((count, BLOCK)), np.empty(BLOCK)
    for row, i in enumerate(live):
        by_own[:] = 0.0
        for j in range(count):
            if j == i:
                continue
            inverse, adjustment = of_pair(atoms.centres, atoms.sizes, near.atoms[i], near.atoms[j])
            by_length, by_other, by_its_fade = 0.0, by_r[j], by_fade[j]
            for p in range(BLOCK):
                mu = (r[i, p] - r[j, p]) * inverse
                loss, slope = _step(mu, adjustment)
                by_factor = by_cell[row, p] / max(1.0 - fades[j, p] * loss, 1e-15)
                by_difference = by_factor * fades[j, p] * slope * inverse
                by_its_fade[p] -= by_factor * loss
                by_own[p] += by_difference
                by_other[p] -= by_difference
                by_length -= by_difference * mu
            for axis in range(3):
                force = by_length * inverse * (atoms.centres[near.atoms[i], axis] - atoms.centres[near.atoms[j], axis])
                on_centres[near.atoms[i], axis] += force
                on_centres[near.atoms[j], axis] -= force
        for p in range(BLOCK):
            by_r[i, p] += by_own[p]
            by_fade[i, p] += by_cell[row, p] / max(fades[i, p], 1e-30)
    by_softmin = np.zeros(BLOCK)
    for j in range(count):
        for p in range(BLOCK):
            by_r[j, p] += by_fade[j, p] * near.fade_slopes[j, p]
            by_softmin[p] -= by_fade[j, p] * near.fade_slopes[j, p]
    for j in range(count):
        for p in range(BLOCK):
            by_r[j, p] = (by_r[j, p] + by_softmin[p] * near.softmin_weights[j, p]) / max(r[j, p], 1e-100)
    return by_r
