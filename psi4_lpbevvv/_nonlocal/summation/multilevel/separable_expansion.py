"""The separable kernels as sums of Gaussians in the distance.

In go β and a tolerance, and out comes an expansion whose channels are the four q. Gaussians are wanted because they
factorise along x, y and z, which makes them cheap on a mesh. Each u_n is an integral over Gaussians of all exponents
a, and the trapezoidal rule in ln a turns that into a short sum.
"""

import math
from functools import lru_cache

import numpy as np

from ...._support.arrays import Floats
from ...model.kernels import COUPLINGS
from .channels import FIELDS_THEMSELVES
from .expansion import Expansion, Resolution, Scales

_SPACING = 0.15  # Of √β, at a tolerance of 1e-7.


@lru_cache(maxsize=16)
def expansion(beta: float, tolerance: float, orders: tuple[int, ...] = (0, 1, 2)) -> Expansion:
    """The sum over the given n of u_n M_n, by u_n = β⁻³ ∫ tⁿ⁺³ exp(−t) exp(−ts/β) d ln t / (n + 2)!."""
    resolution = Resolution.of(tolerance)

    def coupling(m: int) -> Floats:
        t = math.exp(m * resolution.step) * beta
        factors = [t ** (n + 3) * math.exp(-t) / (math.factorial(n + 2) * beta**3) for n in orders]
        return resolution.step * np.tensordot(factors, COUPLINGS[list(orders)], 1)

    scales = Scales(_SPACING * math.sqrt(beta) * resolution.stretch, 3.0 / beta, (8.0 - math.log(tolerance)) / beta)
    return Expansion([FIELDS_THEMSELVES], coupling, scales, resolution)
