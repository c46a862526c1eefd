"""The first and second derivatives of Becke's weights in the nuclei, with the points held still.

A point of atom O has the share w = P_O / Σ_i P_i, where P_i = Π_j s(μ_ij). With g_i and h_i for the first and second
derivatives of ln P_i, and w_i for the share of atom i,

    ∂w/w = g_O − ḡ        ḡ = Σ_i w_i g_i        ∂²ln w = Σ_i (δ_iO − w_i) h_i − Σ_i w_i g_i g_iᵀ + ḡ ḡᵀ
"""

import numpy as np

from .._support.arrays import Floats
from .._support.jit import compiled, inlined
from .blocks import BLOCK
from .partition import Atoms, OwnedPoints, live_cells, near_atoms, of_pair


@compiled
def weight_derivatives(grid: OwnedPoints, first: int, atoms: Atoms, energies: Floats) -> tuple[Floats, Floats]:
    """∂w/w, (direction, point), and Σ energies · ∂²w/w, (direction, direction), on the blocks from `first` on.

    A direction is 3 · atom + axis. The reach of the `atoms` must be infinite, and each block must have one owner.
    """
    count = len(atoms.centres)
    slopes, hessian = np.empty((3 * count, len(energies))), np.zeros((3 * count, 3 * count))
    r, units = np.empty((count, BLOCK)), np.empty((3 * count, BLOCK))  # The distances, and their derivatives.
    for start in range(0, len(energies), BLOCK):
        block, own = first + start // BLOCK, energies[start : start + BLOCK]
        near, owner = near_atoms(grid, block, atoms, np.arange(count)), grid.owners[block * BLOCK]
        live, shares = live_cells(near, atoms)
        for place, atom in enumerate(near.atoms):
            for axis, p in np.ndindex(3, BLOCK):
                r[atom, p] = near.distances[place, p]
                units[3 * atom + axis, p] = (atoms.centres[atom, axis] - grid.points[axis, block * BLOCK + p]) / r[
                    atom, p
                ]
        mean, of_owner, by_distance = np.zeros(units.shape), np.zeros(units.shape), np.zeros(r.shape)
        for row, i in enumerate(near.atoms[live]):
            factors = own * ((1.0 if i == owner else 0.0) - shares[row])
            g = _of_cell(atoms, i, r, units, factors, by_distance, hessian)
            mean += shares[row] * g
            hessian -= (own * shares[row] * g) @ g.T
            of_owner = g if i == owner else of_owner
        of_owner -= mean
        hessian += (own * mean) @ mean.T + (own * of_owner) @ of_owner.T
        for direction, p in np.ndindex(3 * count, BLOCK):
            slopes[direction, start + p] = of_owner[direction, p]
        for atom, a, b in np.ndindex(count, 3, 3):  # The curvature of a distance is (1 − u uᵀ)/r.
            total, same = 0.0, 1.0 if a == b else 0.0
            for p in range(BLOCK):
                total += by_distance[atom, p] * (same - units[3 * atom + a, p] * units[3 * atom + b, p]) / r[atom, p]
            hessian[3 * atom + a, 3 * atom + b] += total
    return slopes, hessian


@compiled
def _of_cell(
    atoms: Atoms, i: int, r: Floats, units: Floats, factors: Floats, by_distance: Floats, hessian: Floats
) -> Floats:
    """Return g_i, (direction, point), and add Σ factors · h_i to the Hessian.

    With L = ln s(μ), h_i is the sum over j of L'' ∂μ ∂μᵀ + L' ∂²μ. From R μ = r_i − r_j,

        R ∂²μ = ∂²r_i − ∂²r_j − μ ∂²R − ∂R ∂μᵀ − ∂μ ∂Rᵀ

    The factors of ∂²r are only added to `by_distance`, (atom, point).
    """
    out, by_mu, weighted = np.zeros(units.shape), np.empty((6, BLOCK)), np.empty((6, BLOCK))
    mu, first, second, along, sums = np.empty(BLOCK), np.empty(BLOCK), np.empty(BLOCK), np.empty(6), np.empty(6)
    for j in range(len(r)):
        if j == i:
            continue
        (inverse, adjustment), total_mu = of_pair(atoms.centres, atoms.sizes, i, j), 0.0
        for p in range(BLOCK):
            mu[p] = (r[i, p] - r[j, p]) * inverse
            first[p], second[p] = _logarithmic_slopes(mu[p], adjustment)
        for p in range(BLOCK):
            by_distance[i, p] += factors[p] * first[p] * inverse
        for p in range(BLOCK):
            by_distance[j, p] -= factors[p] * first[p] * inverse
            total_mu += factors[p] * first[p] * mu[p]
        for a in range(6):  # The axes of atom i, and then those of j.
            sign, direction = (1.0, 3 * i + a) if a < 3 else (-1.0, 3 * j + a - 3)
            along[a] = slope_of_length = sign * (atoms.centres[i, a % 3] - atoms.centres[j, a % 3]) * inverse
            total = 0.0
            for p in range(BLOCK):
                slope = (sign * units[direction, p] - mu[p] * slope_of_length) * inverse
                by_mu[a, p], weighted[a, p] = slope, factors[p] * second[p] * slope
                total += factors[p] * first[p] * slope
            for p in range(BLOCK):
                out[direction, p] += first[p] * by_mu[a, p]
            sums[a] = total
        products = weighted @ by_mu.T
        for a, b in np.ndindex(6, 6):
            same = 1.0 if a == b else -1.0 if a % 3 == b % 3 else 0.0
            of_length = total_mu * (same - along[a] * along[b]) * inverse + along[a] * sums[b] + sums[a] * along[b]
            hessian[3 * (i if a < 3 else j) + a % 3, 3 * (i if b < 3 else j) + b % 3] += (
                products[a, b] - inverse * of_length
            )
    return out


@inlined
def _logarithmic_slopes(mu: float, adjustment: float) -> tuple[float, float]:
    """L' and L'' for Becke's step s. It follows y = 1 − x through the cubics, since s = y/2 may be tiny."""
    y, slope, curvature = (1.0 - mu) * (1.0 - adjustment * (1.0 + mu)), 2.0 * adjustment * mu - 1.0, 2.0 * adjustment
    for _ in range(3):
        rate = 1.5 * y * (2.0 - y)
        y, slope, curvature = y * y * (1.5 - 0.5 * y), rate * slope, rate * curvature + 3.0 * (1.0 - y) * slope * slope
    inverse = 1.0 / max(y, 1e-30)
    return slope * inverse, curvature * inverse - (slope * inverse) ** 2
