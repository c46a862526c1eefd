"""The separable kernels as Gaussians, whose channels are the four q."""

import math
from functools import lru_cache

import numpy as np

from ..._model.kernels import COUPLINGS
from ..._support.arrays import Floats, Ints
from ..._support.jit import compiled
from .expansion import Expansion, Resolution

_SPACING = 0.15  # Of √β, at a tolerance of 1e-7.


@lru_cache(maxsize=16)
def expansion(beta: float, tolerance: float, orders: tuple[int, ...] = (0, 1, 2)) -> Expansion:
    """The sum over the given n of u_n M_n, by u_n = β⁻³ ∫ tⁿ⁺³ exp(−t) exp(−ts/β) d ln t / (n + 2)!."""

    def transform(exponent: float) -> Floats:
        t = exponent * beta
        factors = [t ** (n + 3) * math.exp(-t) / (math.factorial(n + 2) * beta**3) * (n in orders) for n in range(3)]
        return np.tensordot(factors, COUPLINGS, 1)

    resolution = Resolution.of(tolerance)
    narrowest = (8.0 - math.log(tolerance)) / beta
    return Expansion(_Fields(), transform, _SPACING * math.sqrt(beta), resolution, 3.0 / beta, narrowest)


class _Fields:
    count = 4

    def charges(self, weights: Floats, fields: Floats, members: Ints) -> Floats:
        return _weighted(weights, fields, members)

    def add_potentials(self, potentials: Floats, fields: Floats, members: Ints, out: Floats) -> None:
        _add(potentials, members, out)


@compiled
def _weighted(weights: Floats, fields: Floats, members: Ints) -> Floats:
    out = np.empty((len(members), 4))
    for p, k in enumerate(members):
        for i in range(4):
            out[p, i] = weights[k] * fields[i, k]
    return out


@compiled
def _add(potentials: Floats, members: Ints, out: Floats) -> None:
    for p, k in enumerate(members):
        for i in range(4):
            out[i, k] += potentials[p, i]
