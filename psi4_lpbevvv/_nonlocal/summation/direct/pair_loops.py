"""The innermost loops of the sum over pairs: some points of one tile with all points of another.

With g = ωs + κ, a pair has the kernel K = 1 / (g₁ g₂ (g₁ + g₂)) and the charges wρ. A tile holds one block of
points. It is flat, so that LLVM can tell its rows apart and vectorise the loop over them. The rows are x, y and z;
the charge, κ and ω; and some scratch. Then come six rows for each trial: the changes in the charge, κ and ω, and the
three sums that the points collect. Potentials and forces have one trial, and use only its sums.

Each loop is cut into short ones over the scratch rows, which keeps it within the sixteen registers of AVX2.
"""

import math
from typing import NamedTuple

from ...._grid.blocks import BLOCK
from ...._support.arrays import Floats, Ints
from ...._support.jit import compiled, inlined

POTENTIALS, RESPONSE, FORCES = range(3)
FIELDS, FIXED_ROWS, SUMS, TRIAL_ROWS = 3, 13, 3, 6
_X, _Y, _Z, _CHARGE, _KAPPA, _OMEGA, _SQUARE, _FACTOR, *_LOGARITHMIC = range(0, FIXED_ROWS * BLOCK, BLOCK)
_SLOPE1, _SLOPE2, _CURVATURE11, _CURVATURE12, _CURVATURE22 = (
    _LOGARITHMIC  # Of ln K in g₁ and g₂, the slopes with their sign turned.
)
_D_CHARGE, _D_KAPPA, _D_OMEGA, _TRIAL_FIRST, _TRIAL_SECOND, _TRIAL_THIRD = range(0, TRIAL_ROWS * BLOCK, BLOCK)
_FIRST, _SECOND, _THIRD = (FIXED_ROWS * BLOCK + row for row in (_TRIAL_FIRST, _TRIAL_SECOND, _TRIAL_THIRD))
SWITCH_POWERS = range(2, 9)


class Switch(NamedTuple):
    """A factor on the kernel: a polynomial in u = 1 − s/reach with the SWITCH_POWERS, and zero beyond the reach."""

    squared_reach: float
    coefficients: tuple[float, ...]


NO_SWITCH = Switch(math.inf, (1.0,) + (0.0,) * (len(SWITCH_POWERS) - 1))


@compiled
def add_sums(wanted: int, switch: Switch, share: float, first: Floats, near: Ints, tile: Floats, out: Floats) -> None:
    """Pair the points `near` of the first tile with the other tile. Their sums go to `out`, (trial × 3, point).

    `first` and `tile` are flat tiles, (row × BLOCK,). The other tile collects the sums of its own points. Each pair
    counts with `share` times the switch.
    """
    if wanted == POTENTIALS:
        _potentials(switch, share, first, near, tile, out)
    elif wanted == RESPONSE:
        _response(switch, share, first, near, tile, out)
    else:
        _forces(switch, share, first, near, tile, out)


@inlined
def _factor(switch: Switch, share: float, s: float) -> float:
    """share · Σ_n c_n uⁿ, with u = max(1 − s/squared_reach, 0): the factor on a pair at squared distance s."""
    if switch.squared_reach == math.inf:  # LLVM takes this test out of the loops.
        return share
    u, c = max(1.0 - s * (1.0 / switch.squared_reach), 0.0), switch.coefficients
    u2 = u * u
    return share * u2 * (c[0] + u2 * (c[2] + u2 * (c[4] + u2 * c[6])) + u * (c[1] + u2 * (c[3] + u2 * c[5])))


@inlined
def _factor_slope(switch: Switch, share: float, s: float) -> float:
    """The derivative of _factor() in s."""
    u, c = max(1.0 - s * (1.0 / switch.squared_reach), 0.0), switch.coefficients
    high = 5.0 * c[3] + u * (6.0 * c[4] + u * (7.0 * c[5] + u * (8.0 * c[6])))
    return -share / switch.squared_reach * u * (2.0 * c[0] + u * (3.0 * c[1] + u * (4.0 * c[2] + u * high)))


@compiled
def _distances(switch: Switch, share: float, x: float, y: float, z: float, tile: Floats) -> None:
    """Write the squared distance s from a point to each point of a flat tile, and _factor(s), to its scratch rows."""
    for j in range(BLOCK):
        dx, dy, dz = x - tile[_X + j], y - tile[_Y + j], z - tile[_Z + j]
        s = dx * dx + dy * dy + dz * dz
        tile[_SQUARE + j], tile[_FACTOR + j] = s, _factor(switch, share, s)


@compiled
def _potentials(switch: Switch, share: float, first: Floats, near: Ints, tile: Floats, out: Floats) -> None:
    """Σ charge₂ K, and minus its derivatives in κ₁ and ω₁. The shapes are those of add_sums()."""
    for i in near:
        _distances(switch, share, first[_X + i], first[_Y + i], first[_Z + i], tile)
        charge, kappa, omega = first[_CHARGE + i], first[_KAPPA + i], first[_OMEGA + i]
        by_charge = by_kappa = by_omega = 0.0
        for j in range(BLOCK):
            s = tile[_SQUARE + j]
            g1, g2 = omega * s + kappa, tile[_OMEGA + j] * s + tile[_KAPPA + j]
            total, product = g1 + g2, g1 * g2
            kernel = 1.0 / (product * total)
            switched = kernel * tile[_FACTOR + j]
            twice = switched * kernel
            slope1, slope2 = tile[_CHARGE + j] * twice * (g2 * total + product), charge * twice * (g1 * total + product)
            by_charge += tile[_CHARGE + j] * switched
            by_kappa += slope1
            by_omega += slope1 * s
            tile[_FIRST + j] += charge * switched
            tile[_SECOND + j] += slope2
            tile[_THIRD + j] += slope2 * s
        out[0, i], out[1, i], out[2, i] = out[0, i] + by_charge, out[1, i] + by_kappa, out[2, i] + by_omega


@compiled
def _response(switch: Switch, share: float, first: Floats, near: Ints, tile: Floats, out: Floats) -> None:
    """The changes in the three sums of _potentials(), for each trial. The shapes are those of add_sums().

    The trials share K and the first two derivatives of ln K in g₁ and g₂.
    """
    for i in near:
        _distances(switch, share, first[_X + i], first[_Y + i], first[_Z + i], tile)
        charge, kappa, omega = first[_CHARGE + i], first[_KAPPA + i], first[_OMEGA + i]
        for j in range(BLOCK):
            s = tile[_SQUARE + j]
            g1, g2 = omega * s + kappa, tile[_OMEGA + j] * s + tile[_KAPPA + j]
            total, product = g1 + g2, g1 * g2
            kernel = 1.0 / (product * total)
            over1, over2, over_total = kernel * total * g2, kernel * total * g1, kernel * product
            both = over_total * over_total
            tile[_FACTOR + j] *= kernel
            tile[_SLOPE1 + j], tile[_SLOPE2 + j] = over1 + over_total, over2 + over_total
            tile[_CURVATURE11 + j], tile[_CURVATURE12 + j], tile[_CURVATURE22 + j] = (
                over1 * over1 + both,
                both,
                over2 * over2 + both,
            )
        for trial in range(len(out) // 3):
            at = (FIXED_ROWS + trial * TRIAL_ROWS) * BLOCK
            changes = first[at + _D_CHARGE + i], first[at + _D_KAPPA + i], first[at + _D_OMEGA + i]
            for row, total in enumerate(_one_trial(charge, changes, tile, tile[at:])):
                out[3 * trial + row, i] += total


@compiled
def _one_trial(charge: float, changes: tuple[float, float, float], tile: Floats, trial: Floats) -> tuple[float, ...]:
    """The changes in one point's three sums. Those of the tile's points are added to the flat rows of the `trial`.

    `changes` are those in the point's charge, κ and ω, and δg = s δω + δκ. The first sum changes by Σ K
    (δcharge₂ + charge₂ δln K), and the others by minus its derivatives in κ₁ and ω₁.
    """
    d_charge, d_kappa, d_omega = changes
    by_charge = by_kappa = by_omega = 0.0
    for j in range(BLOCK):
        s, kernel = tile[_SQUARE + j], tile[_FACTOR + j]
        d_g1, d_g2 = d_omega * s + d_kappa, trial[_D_OMEGA + j] * s + trial[_D_KAPPA + j]
        decline = tile[_SLOPE1 + j] * d_g1 + tile[_SLOPE2 + j] * d_g2
        charged1, charged2 = tile[_CHARGE + j] * kernel, charge * kernel
        term1, term2 = trial[_D_CHARGE + j] * kernel - charged1 * decline, d_charge * kernel - charged2 * decline
        slope1 = term1 * tile[_SLOPE1 + j] - charged1 * (tile[_CURVATURE11 + j] * d_g1 + tile[_CURVATURE12 + j] * d_g2)
        slope2 = term2 * tile[_SLOPE2 + j] - charged2 * (tile[_CURVATURE12 + j] * d_g1 + tile[_CURVATURE22 + j] * d_g2)
        by_charge += term1
        by_kappa += slope1
        by_omega += slope1 * s
        trial[_TRIAL_FIRST + j] += term2
        trial[_TRIAL_SECOND + j] += slope2
        trial[_TRIAL_THIRD + j] += slope2 * s
    return by_charge, by_kappa, by_omega


@compiled
def _forces(switch: Switch, share: float, first: Floats, near: Ints, tile: Floats, out: Floats) -> None:
    """Half the derivative of Σ charge₁ charge₂ K in the position of point 1.

    The shapes are those of add_sums(), and the three sums are along x, y and z.
    """
    for i in near:
        x, y, z = first[_X + i], first[_Y + i], first[_Z + i]
        charge, kappa, omega = first[_CHARGE + i], first[_KAPPA + i], first[_OMEGA + i]
        fx = fy = fz = 0.0
        _distances(switch, share, x, y, z, tile)
        for j in range(BLOCK):
            s = tile[_SQUARE + j]
            g1, g2 = omega * s + kappa, tile[_OMEGA + j] * s + tile[_KAPPA + j]
            total, product = g1 + g2, g1 * g2
            kernel = 1.0 / (product * total)
            decline = kernel * (omega * (g2 * total + product) + tile[_OMEGA + j] * (g1 * total + product))
            slope = _factor_slope(switch, share, s) - decline * tile[_FACTOR + j]
            tile[_FACTOR + j] = slope * charge * tile[_CHARGE + j] * kernel
        for j in range(BLOCK):
            dx, dy, dz, slope = x - tile[_X + j], y - tile[_Y + j], z - tile[_Z + j], tile[_FACTOR + j]
            fx += slope * dx
            fy += slope * dy
            fz += slope * dz
            tile[_FIRST + j] -= slope * dx
            tile[_SECOND + j] -= slope * dy
            tile[_THIRD + j] -= slope * dz
        out[0, i], out[1, i], out[2, i] = out[0, i] + fx, out[1, i] + fy, out[2, i] + fz
