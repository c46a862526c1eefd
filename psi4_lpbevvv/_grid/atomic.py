"""The default atomic grids of the nonlocal term."""

from collections.abc import Callable

import numpy as np

from .._support.arrays import Floats
from .molecular import AtomicGrid

Sphere = Callable[[int], tuple[Floats, Floats]]
"""A Lebedev rule by its number of points: directions, (3, point), and weights that add up to 4π."""

RADIAL = (30, 35, 40, 45, 50)
ZONES = ((0.25,14),(0.5,26),(0.9,50),(5,194),(99,110))
SCALE = (1.0,1.2,1.4,1.5,1.5)
SIZE = (0.8,1.1,1.3,1.3,1.3)
ZS = (1,1,1,1,1)

def pruned_grid(number: int, sphere: Sphere) -> AtomicGrid:
    row = int(np.searchsorted((2,10,18,36), number))
    radii, radial_weights = _radial(RADIAL[row], SCALE[row])
    points, weights = [], []
    for r, w in zip(radii, radial_weights, strict=True):
        directions, angular_weights = sphere(next(n for limit, n in ZONES if r < limit*ZS[row]))
        points.append(r * directions)
        weights.append(w * angular_weights)
    return AtomicGrid(np.hstack(points), np.concatenate(weights), SIZE[row])


def _radial(count: int, scale: float) -> tuple[Floats, Floats]:
    """Treutler and Ahlrichs' mapping M4 of a Chebyshev rule; the weights include r²."""
    angle = np.pi * np.arange(1, count + 1) / (count + 1)
    x = np.cos(angle)
    power, logarithm = scale / np.log(2.0) * (1.0 + x) ** 0.6, np.log(2.0 / (1.0 - x))
    r, slope = power * logarithm, power * (0.6 * logarithm / (1.0 + x) + 1.0 / (1.0 - x))
    return r, np.pi / (count + 1) * np.sin(angle) * slope * r**2
