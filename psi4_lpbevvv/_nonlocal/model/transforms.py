"""The kernels' Fourier transforms in three dimensions, as functions of the length G of the wave vector.

All follow from that of 1/(s + μ), which is 2π² exp(−G√μ)/G, by derivatives or differences in μ.
"""

import math

import numpy as np

from ..._support.arrays import Floats
from ..._support.jit import compiled, inlined
from .kernels import PAIR_PREFACTOR


@inlined
def separable_transforms(x: float) -> tuple[tuple[float, float, float], tuple[float, float, float]]:
    """β^(3/2) times the transforms of the three u_n at x = G√β, and their derivatives in x, divided by x."""
    exponential = math.pi**2 * math.exp(-x)
    first, second, third = 1.0 + x, 3.0 + x * (3.0 + x), 15.0 + x * (15.0 + x * (6.0 + x))
    values = exponential * first / 4.0, exponential * second / 24.0, exponential * third / 192.0
    return values, (-exponential / 4.0, -exponential * first / 24.0, -exponential * second / 192.0)


@compiled
def pair_transform(wave_number: float, mu1: Floats, omega1: Floats, mu2: Floats, omega2: Floats) -> Floats:
    """The transform of the vv10 kernel without its factor η₁η₂, (first point, second point).

    The kernel has poles at −s = μ₁, μ₂ and their ω-weighted mean. With their roots p ≤ q ≤ r, the transform is a sum
    of two positive terms, the first and second divided differences of exp(−Gt) over t = p, q, r.

    μ and ω are (point,) for each of the two sets of points.
    """
    out = np.empty((len(mu1), len(mu2)))
    for i in range(len(mu1)):
        for j in range(len(mu2)):
            total = omega1[i] + omega2[j]
            p, r = math.sqrt(min(mu1[i], mu2[j])), math.sqrt(max(mu1[i], mu2[j]))
            q = math.sqrt((omega1[i] * mu1[i] + omega2[j] * mu2[j]) / total)
            near, far = wave_number * (q - p), wave_number * (r - q)
            first = _mean_exponential(near)
            if near + far < 1e-3:
                second = 0.5 - (2.0 * near + far) / 6.0 + (3.0 * near * (near + far) + far * far) / 24.0
            else:
                second = (first - math.exp(-min(near, 200.0)) * _mean_exponential(far)) / (near + far)
            poles = (first / (p + q) + wave_number * second) / ((q + r) * (p + r))
            strength = PAIR_PREFACTOR * math.sqrt(omega1[i] * omega2[j]) / total
            out[i, j] = strength * 2.0 * math.pi**2 * math.exp(-min(wave_number * p, 200.0)) * poles
    return out


@inlined
def _mean_exponential(x: float) -> float:
    """The mean of exp(−t) from 0 to x."""
    return -math.expm1(-x) / x if x > 1e-12 else 1.0
