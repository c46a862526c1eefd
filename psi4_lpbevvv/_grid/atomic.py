"""Our own atomic grids: the default ones of the nonlocal term, and the coarse ones of the semilocal part.

η is small and round near a nucleus, so the inner spheres are coarse. It peaks sharply where the density has a
saddle, in bonds and between molecules, and that sets the number of points further out.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.spatial import KDTree

from .._support.arrays import Floats
from .elements import NOBLE_GASES, is_soft, period
from .molecular import AtomicGrid

Sphere = Callable[[int], tuple[Floats, Floats]]
"""A Lebedev rule by its number of points: directions, (3, point), and weights that add up to 4π."""

_RADIAL_POINTS = (40, 45, 55, 65, 75, 80, 80)  # For each period.
_RADIAL_SCALE = (1.0, 1.2, 1.4, 1.5, 1.5, 1.5, 1.5)
_CELL_SIZE = (0.8, 1.1, 1.3, 1.3, 1.3, 1.3, 1.3)
# Lebedev rules, each up to a radius in bohr.
_ZONES = ((0.4, 14), (0.7, 26), (1.0, 86), (2.5, 146), (4.5, 194), (6.0, 110), (np.inf, 50))
# A fit smooths over the gaps of a coarse outer sphere. Without one, the tail of an anion would feel them.
_UNFITTED_ZONES = (*_ZONES[:4], (np.inf, 194))
# The saddle between noble-gas atoms is a thin disc, and it carries much of their binding.
_NOBLE_ZONES = ((0.25, 14), (0.5, 26), (1.5, 110), (6.5, 590), (np.inf, 194))
_NOBLE_RADIAL_POINTS = 130
# The η of soft metals lies so far out that a coarse sphere has gaps as wide as the kernel.
_SOFT_ZONES = ((0.25, 14), (0.5, 26), (0.9, 50), (3.0, 194), (6.0, 302), (np.inf, 590))
_SOFT_SCALE = 2.0
_START_OF_A_TAIL, _TAIL_IN_SCALES, _RADIAL_POINTS_OF_A_TAIL = 2.5, 6.0, 30
_WIDEST_GAP = 1.6  # Between the points of a sphere in a tail, in bohr.
_LEBEDEV = (194, 302, 434, 590, 770, 974, 1202, 1454, 1730, 2030)
# Spheres that integrate a core as well as any finer ones do. Radii are halved from potassium on.
_CORE_ZONES = ((0.08, 6), (0.25, 14), (0.3, 26), (0.6, 50), (0.85, 86))
_CLOSEST_CORES = 1.2  # In bohr.
# The grid of an SCF's cheap steps.
_COARSE_RADIAL_POINTS = (24, 32, 40, 50, 55, 60, 60)
_COARSE_ZONES = ((0.12, 14), (0.3, 26), (0.6, 50), (5.0, 110), (np.inf, 50))


def pruned_grid(number: int, sphere: Sphere, fitted: bool, tail: float = 0.0) -> AtomicGrid:
    """The grid of the element with this atomic number, for a sum over a fit or over the points themselves.

    `tail` is the radius of a loosely bound electron's.
    """
    row = period(number)
    count, scale, zones = _RADIAL_POINTS[row], _RADIAL_SCALE[row], np.array(_ZONES if fitted else _UNFITTED_ZONES)
    if number in NOBLE_GASES:
        count, zones = _NOBLE_RADIAL_POINTS, np.array(_NOBLE_ZONES)
    elif is_soft(number):
        count, scale, zones = _RADIAL_POINTS[row] + 20, _SOFT_SCALE, np.array(_SOFT_ZONES)
    if tail:
        count, scale = count + _RADIAL_POINTS_OF_A_TAIL, max(scale, tail / _TAIL_IN_SCALES)
        radii = np.unique([*zones[:, 0], *np.linspace(_START_OF_A_TAIL, tail, 8)])
        usual = zones[np.searchsorted(zones[:, 0], radii), 1]
        needed = [points_needed(min(radius, tail)) if radius > _START_OF_A_TAIL else 0 for radius in radii]
        zones = np.column_stack([radii, np.maximum(usual, needed)])
    return _in_zones(count, scale, zones, sphere, _CELL_SIZE[row])


def points_needed(radius: float) -> int:
    """The Lebedev rule for a sphere in a tail."""
    return next((count for count in _LEBEDEV if count >= 4.0 * np.pi * (radius / _WIDEST_GAP) ** 2), _LEBEDEV[-1])


def coarse_grid(number: int, sphere: Sphere) -> AtomicGrid:
    """A grid that gives the change in the semilocal Fock matrix from step to step of an SCF to about a percent."""
    row = period(number)
    zones = np.array(_COARSE_ZONES)
    zones[:3, 0] *= 1.0 if row < 3 else 0.4  # The d shells of heavier elements lie close to the nucleus.
    return _in_zones(_COARSE_RADIAL_POINTS[row], _RADIAL_SCALE[row], zones, sphere, _CELL_SIZE[row])


def _in_zones(count: int, scale: float, zones: Floats, sphere: Sphere, cell_size: float) -> AtomicGrid:
    """`zones` has a row for each Lebedev rule: the radius up to which it serves, and its number of points."""
    points, weights = [], []
    for r, weight in zip(*radial_rule(count, scale), strict=True):
        directions, angular_weights = sphere(int(zones[np.searchsorted(zones[:, 0], r), 1]))
        points.append(r * directions)
        weights.append(weight * angular_weights)
    return AtomicGrid(np.hstack(points), np.concatenate(weights), cell_size)


def has_separate_cores(centres: Floats) -> bool:
    """Whether grids may be thinned. A sphere that passes near another centre does not have a round density."""
    return not KDTree(centres).query_pairs(_CLOSEST_CORES)


def thinned(
    grid: AtomicGrid, number: int, sphere: Sphere, zones: Sequence[tuple[float, int]] = _CORE_ZONES
) -> AtomicGrid:
    """A grid of whole spheres, with the points that crowd the nucleus merged onto coarser ones."""
    distances = np.linalg.norm(grid.points, axis=0)
    points, weights, untouched, inner = [], [], np.ones(len(distances), dtype=bool), 0.0
    for limit, count in zones:
        outer = limit * (1.0 if period(number) < 3 else 0.5)
        members = np.flatnonzero((distances >= inner) & (distances < outer))
        members = members[np.argsort(distances[members])]
        for shell in np.split(members, np.flatnonzero(np.diff(distances[members]) > 1e-9) + 1):
            if len(shell) > count:
                directions, angular_weights = sphere(count)
                points.append(distances[shell[0]] * directions)
                weights.append(grid.weights[shell].sum() / (4.0 * np.pi) * angular_weights)
                untouched[shell] = False
        inner = outer
    return AtomicGrid(
        np.hstack([*points, grid.points[:, untouched]]), np.concatenate([*weights, grid.weights[untouched]]), grid.size
    )


def small_sphere(count: int) -> tuple[Floats, Floats]:
    """A `Sphere` for the cores that needs no host."""
    return lebedev_rule({26: 7, 50: 11, 86: 15, 146: 19}[count])  # type: ignore[no-any-return]


def radial_rule(count: int, scale: float) -> tuple[Floats, Floats]:
    """Treutler and Ahlrichs' mapping M4 of a Chebyshev rule; the weights include r²."""
    angle = np.pi * np.arange(1, count + 1) / (count + 1)
    x = np.cos(angle)
    power, logarithm = scale / np.log(2.0) * (1.0 + x) ** 0.6, np.log(2.0 / (1.0 - x))
    r, slope = power * logarithm, power * (0.6 * logarithm / (1.0 + x) + 1.0 / (1.0 - x))
    return r, np.pi / (count + 1) * np.sin(angle) * slope * r**2
