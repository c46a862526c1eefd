"""The paper's special functions, which take the place of Boys functions for the kernels u_n.

U_mn(x, y) = ∫₀^∞ (y/(y + t))^(3/2) θᵐ tⁿ exp(−xθ − t) dt,   θ = yt/(y + t)
"""

import math

import numpy as np

from .._support.arrays import Floats
from .._support.exponential import exp_minus
from .._support.jit import compiled

# In ln t the integrand is analytic, so the trapezoidal rule converges geometrically whatever x and y are.
# The step holds the sharpest case, m + n = 19, to 1e-10; beyond t = 75 nothing is left of it.
_STEP = 1.0 / 6.0
_LARGEST_T = 75.0
NODES = 320
_T = _LARGEST_T * np.exp(-_STEP * np.arange(NODES))
_WEIGHT = _STEP * _T**3 * np.exp(-_T)


@compiled
def fill_umn(highest_m: int, x: float, y: float, work: Floats, out: Floats) -> None:
    """U_mn(x, y) for n = 2, 3, 4 and m up to highest_m, by the trapezoidal rule in ln t.

    `out` is (m, n − 2), and the scratch array `work` is (2, NODES). The nodes lie on one lattice for all x and y, so
    all integrals belong to one slightly altered kernel and the error cannot be amplified by an ill-conditioned fit.
    """
    smallest_t = 1.5e-4 * min(1.0 / (1.0 + x), math.sqrt(y))  # Below it lies 1e-11 of the integral of t².
    count = min(NODES, 16 * int(math.log(_LARGEST_T / smallest_t) / (16 * _STEP) + 1.0))
    for j in range(count):
        shrink = y / (y + _T[j])
        theta = shrink * _T[j]
        work[0, j] = _WEIGHT[j] * shrink * math.sqrt(shrink) * exp_minus(x * theta)
        work[1, j] = theta
    for m in range(highest_m + 1):
        u2 = u3 = u4 = 0.0
        for j in range(count):
            term = work[0, j]
            u2 += term
            u3 += term * _T[j]
            u4 += term * _T[j] * _T[j]
            work[0, j] = term * work[1, j]
        out[m, 0], out[m, 1], out[m, 2] = u2, u3, u4
